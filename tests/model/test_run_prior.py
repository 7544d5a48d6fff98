"""A run under a `RunPrior` gets what it would under the plain Gaussian with its own numbers."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

import torchinv as ti
from helpers import assert_close, double, random_walk, seeded
from torchinv.training import prediction
from torchinv.training.building import build

X, A, U = torch.randn(3, 3, 10, 2, generator=seeded(), dtype=torch.float64)
U = U.abs() + 0.1
FORWARD = {
    **{name: getattr(ti, name) for name in ("KF", "UKF", "OneStepEKF", "RKHSEKF", "RKHSEnKF")},
    "DEKF": partial(ti.DEKF, amplitude=0.5),
    "GSEKF": partial(ti.GSEKF, components=3),
    "PF": partial(ti.PF, particles=3),
    "GSPF": partial(ti.GSPF, components=2, particles=20),
    "EnKF": partial(ti.EnKF, members=8),
    "DifferentiablePF": partial(ti.DifferentiablePF, particles=4),
}
INVERSE = {
    **{name: getattr(ti, name) for name in ("InverseKF", "InverseUKF", "InverseOneStepEKF", "InverseRKHSEKF")},
    "InverseGSEKF": partial(ti.InverseGSEKF, components=2),
    "InversePF": lambda system: ti.InversePF(system, ti.EnKF(system, 4), 3),
    "InverseGSPF": partial(ti.InverseGSPF, components=2, particles=20),
    "InverseEnKF": partial(ti.InverseEnKF, members=8),
}

pytestmark = pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")


def plane(prior, **options):
    f, eye = [[0.9, 0.2], [0.0, 0.8]], np.eye(2)
    noises = {"process_noise": 0.5, "sensor_noise": 2.0, "action_noise": 1.0}
    return ti.System(f, eye, eye, **noises, prior=prior, **{"input_dim": 2} | options).double()


def run(make, system, *data):
    torch.manual_seed(0)
    return make(system)(*data, u=U, generator=seeded())


QUICK = ("KF", "PF", "EnKF", "InverseKF", "InversePF")


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n not in QUICK)) for n in FORWARD | INVERSE]
)
def test_every_family(name):
    make, data, first = (FORWARD[name], [X], "y") if name in FORWARD else (INVERSE[name], [X, A], "x")
    out = run(make, plane(ti.RunPrior([f"{first}1", 0.3], "u")), *data)
    expected = run(make, plane(ti.Gaussian([X[1, 0, 1].item(), 0.3], U[1, 0])), *data)
    for field in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(out, field)[1], getattr(expected, field)[1], 1e-8)


def test_the_first_step_in_closed_form_and_its_gradient():
    def first_mean(y):
        return ti.KF(random_walk(prior=ti.RunPrior(lambda y: 2 * y, lambda y: y[..., None] ** 2)))(y).mean[:, 0]

    y = X[:, :2, :1].clone().requires_grad_()
    start = y[:, 0].detach()
    assert_close(first_mean(y), 2 * start - start * (start**2 + 1) / (start**2 + 2))
    assert torch.autograd.gradcheck(first_mean, y)


@pytest.mark.parametrize("name", ["InverseKF", "InversePF"])
def test_the_assumed_filter_may_start_from_a_measurement_that_the_defender_lacks(name):
    options = {"inverse_prior": ti.RunPrior("x", 3.0)}
    out = run(INVERSE[name], plane(ti.RunPrior("y", [1.0, 2.0]), **options), X, A)
    assert_close(out.mean, run(INVERSE[name], plane(ti.Gaussian(0.0, [1.0, 2.0]), **options), X, A).mean)


def test_a_missing_value_takes_the_other_prior():
    y, cov = X.clone(), [[2.0, 1.0], [1.0, 2.0]]
    y[1, 0, 0] = torch.nan
    with pytest.raises(ti.InputError, match=r"missing value in the first row \(run 1 "):
        run(ti.KF, plane(ti.RunPrior("y", cov)), y)
    out = run(ti.KF, plane(ti.RunPrior("y", cov, otherwise=ti.Gaussian([5.0, 6.0], 9.0))), y)
    assert_close(out.mean[0], run(ti.KF, plane(ti.Gaussian(y[0, 0], cov)), y).mean[0])
    assert_close(out.mean[1], run(ti.KF, plane(ti.Gaussian([5.0, y[1, 0, 1].item()], [9.0, 2.0])), y).mean[1])
    with pytest.raises(ti.InputError, match="too wide"):
        run(ti.KF, plane(ti.RunPrior("y", cov, otherwise=ti.Gaussian(0.0, np.inf))), y)


def test_a_component_can_be_unknown():
    out = run(ti.KF, plane(ti.RunPrior(["u0", 0.0], [1.0, np.inf])), X)
    expected = run(ti.KF, plane(ti.Gaussian([U[2, 0, 0].item(), 0.0], [1.0, np.inf])), X)
    assert_close(out.mean[2], expected.mean[2], 1e-7)
    assert_close(out.log_likelihood[2], expected.log_likelihood[2], 1e-7)


def test_given_priors_stay_with_their_runs():
    u = U.clone()
    u[:, 1:] = torch.nan
    data, tracker = ti.Trajectories(y=X, u=u, lengths=[10, 4, 7]), ti.KF(plane(ti.RunPrior("u", [1.0, 1.0])))
    some = data[[2, 0]]
    assert_close(tracker(some.y, **some.context).mean, tracker(data.y, **data.context).mean[[2, 0]])
    assert tracker.float()(X.float(), u=U.float()).mean.dtype == torch.float32


def test_online():
    tracker = ti.PF(random_walk(prior=ti.RunPrior("y", 0.0)), 3)
    with pytest.raises(ti.InputError, match=r"with RunPrior.first_row\(y="):
        tracker.init()
    with ti.RunPrior.first_row(y=4.0):
        assert_close(tracker.mean(tracker.init()), 4.0)
    with ti.RunPrior.first_row(y=np.array([[1.0], [2.0]])):
        assert_close(tracker.mean(tracker.init(2)), [[1.0], [2.0]])
        with pytest.raises(ti.InputError, match="Call init with that shape"):
            tracker.init(5)


def test_simulation():
    system = plane(ti.RunPrior("u", [0.0, 0.0]), actual_noise={"process": 0.0})
    data = ti.simulate(system, ti.KF(system), 3, 10, seed=0, u=U)
    assert_close(data.x[:, 0], U[:, 0] @ double([[0.9, 0.2], [0.0, 0.8]]).T)
    system = random_walk(prior=ti.RunPrior("y", 1.0), initial=[3.0])
    data = ti.simulate(system, ti.DEKF(system), 3, 4, seed=0)
    assert_close(data.xhat, ti.DEKF(system)(data.y).mean)
    with pytest.raises(ti.InputError, match="initial="):
        ti.simulate(system := random_walk(prior=ti.RunPrior("y", 1.0)), ti.KF(system), 3)


def test_it_can_be_configured_learned_saved_and_streamed(tmp_path, monkeypatch):
    monkeypatch.setattr(prediction, "MAX_STEPS", 4)
    spec = {"_target_": "torchinv.RunPrior", "mean": ["x0"], "cov": 2.0}
    inverse = ti.InverseKF(random_walk(inverse_prior=build(spec, trust=False)))
    ti.save(ti.learnable(inverse, {"inverse_prior.cov": 3.0}), tmp_path / "own.ckpt")
    table = pd.DataFrame({"run": np.arange(30) // 10, "x0": X[..., 0].flatten(), "a0": A[..., 0].flatten()})
    table.to_csv(tmp_path / "log.csv", index=False)
    ti.predict(ti.load(tmp_path / "own.ckpt"), tmp_path / "log.csv", tmp_path / "out.csv")
    expected = ti.InverseKF(random_walk(), prior=ti.Gaussian(X[2, 0, :1], 3.0))(X[2:, :, :1], A[2:, :, :1])
    assert_close(pd.read_csv(tmp_path / "out.csv")["mean0"].to_numpy()[20:].copy(), expected.mean.flatten())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ti.RunPrior(X[:, 0], 1.0), "first row of u"),
        (lambda: ti.RunPrior("y", torch.ones(3, 2, 2)), "first row of u"),
        (lambda: ti.RunPrior(["y0", "speed"], 1.0), "Got 'speed'"),
        (lambda: ti.RunPrior(lambda row: row, 1.0), "must name some of"),
        (lambda: ti.RunPrior(["y0"], [1.0, 1.0]), "2 components, expected 1"),
        (lambda: run(ti.KF, plane(ti.RunPrior(["y0", "y2"], 1.0)), X), "asks for y2"),
        (lambda: run(ti.KF, plane(ti.RunPrior(lambda y: y[0], 1.0, dim=2)), X), r"must have shape \(3, 2\)"),
        (lambda: run(ti.KF, plane(ti.RunPrior([0.0, 0.0], lambda u: -u)), X), "semi-definite"),
        (lambda: run(ti.KF, plane(ti.RunPrior("x", 1.0, dim=2)), X), "forward filter sees only y and u"),
        (lambda: run(ti.InverseKF, plane(ti.RunPrior("y", 1.0, dim=2)), X, A), "Give the system an inverse_prior"),
        (lambda: plane(ti.Mixture([1.0], [ti.RunPrior("y", 1.0, dim=2)])), "no part of a distribution"),
        (lambda: ti.KF(random_walk(sensor_noise=ti.RunPrior("y", 1.0)))(X[..., :1]), "RunPrior"),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(ti.InputError, match=message):
        make()
