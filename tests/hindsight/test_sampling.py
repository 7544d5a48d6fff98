"""The ensemble and particle smoothers, against the joint Gaussian of a whole run and against the truth."""

from functools import partial

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded, sequences
from torchinv.hindsight import smoother
from whole_run import estimates_given, linear_model, states_given

slow = partial(pytest.param, marks=pytest.mark.slow)
pytestmark = pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")


def cruising():
    """Only the speed has noise, so the transition has no density, for x or for xhat."""
    noises = {"process_noise": [0.0, 0.3], "sensor_noise": 2.0, "action_noise": 0.5}
    return random_walk(f=[[1, 1.0], [0, 0.9]], h=[[1.0, 0]], g=[[1.0, 0]], prior=ti.Gaussian([0.0, 0], 1.0), **noises)


def assuming_kf(kind, **options):
    return lambda system, count: kind(system, ti.KF(system), count, **options)


def rmse(out, truth):
    return float((out.mean - truth).square().mean().sqrt())


def coverage(out, truth, rows=slice(None)):
    return float(((out.mean - truth).abs() < 1.645 * out.std)[:, rows].float().mean())


@pytest.mark.parametrize(
    "kind",
    [
        *(ti.EnKF, ti.PF),
        *map(slow, (ti.GPF, *map(assuming_kf, (ti.InversePF, ti.InverseEnKF, ti.InverseGPF)))),
        slow(partial(ti.PF, resampler=ti.resampling.Soft(), ess_threshold=0.5)),
        slow(assuming_kf(ti.InversePF, guided=True, auxiliary=True)),
        slow(lambda system, count: ti.GSPF(system, 1, count)),
    ],
)
def test_converges_to_conditioning_on_the_whole_run(kind):
    system, steps = cruising(), 8
    data = ti.simulate(system, ti.KF(system), 1, steps, seed=0)
    data.y[0, 2], data.a[0, 2] = torch.nan, torch.nan
    module, model = kind(system, 2**14), linear_model(system, steps)
    given = sequences(module, data)
    for lag in (None, 1):
        rows = [part[0] for part in given]
        mean, cov = states_given(model, *rows, lag) if len(rows) == 1 else estimates_given(model, model.cov, *rows, lag)
        mean, std = torch.tensor(mean), torch.tensor(cov).diagonal(dim1=1, dim2=2).sqrt()
        out = module.smooth(*given, lag=lag, generator=seeded())
        assert ((out.mean[0] - mean) / std).square().mean().sqrt() < 0.05
        assert_close(out.std[0] / std, 1.0, 0.06)
    filtered = module(*given, generator=seeded())
    assert ((filtered.mean[0] - mean) / std).square().mean().sqrt() > 0.15
    assert_close(out.log_likelihood, filtered.log_likelihood)


def learned(kind, **options):
    return lambda system: kind(2, 1, memory_dim=4, **options).double().eval()


MIXTURE = partial(ti.learned.MixtureProposal, width=8, memory_dim=4)
KINDS = [
    partial(ti.PF, particles=21),
    learned(ti.DifferentiableInversePF, particles=20, proposal=MIXTURE),
    *map(slow, (ti.EnKF, ti.InverseEnKF, ti.InversePF, ti.DifferentiablePF, ti.DifferentiableEnKF)),
    slow(partial(ti.EnKF, members=4, inflation=1.1)),
    slow(partial(ti.PF, particles=20, resampler=ti.resampling.OptimalTransport())),
    slow(lambda system: ti.InversePF(system, ti.PF(system, 5), 20, resampler=ti.resampling.Regularised())),
    slow(learned(ti.DifferentiableInversePF, pseudo_particles=1.0, readout=True)),
    slow(learned(ti.DifferentiableInversePF, proposal=partial(ti.learned.FlowProposal, guided=True))),
    slow(learned(ti.DifferentiableInversePF, proposal=ti.learned.JointProposal, measurement_dim=1)),
    slow(lambda s: learned(ti.DifferentiableInversePF, proposal=partial(ti.learned.AssumedProposal, system=s))(s)),
    slow(learned(ti.DifferentiableInverseEnKF, members=20, proposal=MIXTURE)),
]


@pytest.mark.parametrize("kind", KINDS)
def test_each_row_sees_its_lag_and_no_more(kind, monkeypatch):
    monkeypatch.setattr(smoother, "MAX_BLOCK_ROWS", 2)
    system = cruising()
    module, lengths = kind(system).eval(), torch.tensor([7, 4])
    given = sequences(module, ti.simulate(system, ti.KF(system), 2, 7, seed=0))

    def run(method, rows=7, **options):
        data = (part[:, :rows] for part in given)
        return method(*data, lengths=lengths.clamp_max(rows), generator=seeded(), keep_particles=True, **options)

    filtered, lagged, shorter = run(module), run(module.smooth, lag=2), run(module.smooth, 4)
    assert lagged.finite.all()
    assert (lagged.mean - filtered.mean)[:, 1].abs().amax(-1).min() > 1e-6
    for name in ("mean", "cov", "particles"):
        assert_close(getattr(lagged, name)[:, 1], getattr(shorter, name)[:, 1])
        assert_close(getattr(lagged, name)[0, 6], getattr(filtered, name)[0, 6])
        assert_close(getattr(lagged, name)[1, 3:], getattr(filtered, name)[1, 3:])
    assert_close(lagged.log_likelihood, filtered.log_likelihood)


@pytest.mark.parametrize("kind", [ti.PF, ti.EnKF])
def test_later_rows_without_data_change_nothing(kind):
    y = torch.randn(2, 6, 1, dtype=torch.float64)
    y[:, 3:] = torch.nan
    module = kind(cruising())
    out, filtered = module.smooth(y, generator=seeded()), module(y, generator=seeded())
    assert_close(out.mean[:, 2:], filtered.mean[:, 2:])
    assert_close(out.cov[:, 2:], filtered.cov[:, 2:])


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ti.PF, assuming_kf(ti.InversePF)])
def test_early_rows_of_a_long_run_keep_many_particles(kind):
    system = ti.systems.Linear3()
    data, module = ti.simulate(system, ti.KF(system), 40, 120, seed=0), kind(system, 200)
    out = module.smooth(*sequences(module, data), keep_particles=True)
    first = module(*(part[:, :1] for part in sequences(module, data)))
    assert out.ess[:, 0].median() > first.ess.median() / 3 > 10  # Ancestors alone would give one.
    assert all(len(points.unique(dim=0)) == 200 for points in out.particles[:, 0])
    assert 0.85 < coverage(out, data.x if kind is ti.PF else data.xhat, slice(10)) < 0.95


@pytest.mark.slow
def test_a_small_ensemble_stays_as_honest_as_its_filter_on_a_long_run():
    system = ti.systems.Linear3()
    data, module = ti.simulate(system, ti.KF(system), 60, 200, seed=0), ti.EnKF(system, 12)
    out, filtered = module.smooth(data.y, generator=seeded()), module(data.y, generator=seeded())
    assert coverage(out, data.x, slice(20)) > coverage(filtered, data.x, slice(20)) - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"localisation": 8.0, "inflation": 1.05}, {"inflation": 1.15, "members": 40}])
def test_an_ensemble_with_no_more_members_than_states(options):
    system = ti.systems.Lorenz96()
    module = ti.EnKF(system, **{"members": 20, "deterministic": True} | options)
    data = ti.simulate(system, module, 2, 60, seed=0)
    out = module.smooth(data.y, generator=seeded())
    assert rmse(out, data.x) < 0.85 * rmse(module(data.y, generator=seeded()), data.x)
    assert coverage(out, data.x) > 0.85


@pytest.mark.slow
def test_lowers_the_error_on_growth():
    system = ti.systems.Growth()
    attacker = ti.EnKF(system, 20)
    data = ti.simulate(system, attacker, 100, 50, seed=0)
    for module, truth, share in ((ti.PF(system), data.x, 0.75), (ti.InversePF(system, attacker), data.xhat, 0.95)):
        given = sequences(module, data)
        out = module.smooth(*given, generator=seeded())
        assert rmse(out, truth) < share * rmse(module(*given, generator=seeded()), truth)
        assert coverage(out, truth) > 0.83


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ti.DifferentiablePF, ti.DifferentiableEnKF])
def test_a_learned_filter_that_starts_from_the_true_model_is_close_to_the_exact_smoother(kind):
    system = random_walk(process_noise=0.2)
    data = ti.simulate(system, ti.KF(system), 3, 10, seed=0)
    with torch.no_grad():
        out, exact = kind(system, 4000).eval().smooth(data.y), ti.KF(system).smooth(data.y)
    assert_close((out.mean - exact.mean) / exact.std, 0.0, 0.2)
    assert_close(out.std / exact.std, 1.0, 0.1)


@pytest.mark.parametrize("kind", [ti.PF, ti.EnKF, slow(ti.GPF)])
def test_angles_cross_the_cut(kind):
    start = {"prior": ti.Gaussian([3.1], 0.01), "process_noise": 0.02, "sensor_noise": 0.05}
    line, circle = random_walk(**start), random_walk(**start, angles=[0], sensor_angles=[0])
    y = ti.simulate(line, ti.KF(line), 3, 6, seed=0).y
    exact, out = ti.KF(line).smooth(y), kind(circle, 2000).smooth(circle.space.wrap(y))
    assert_close(circle.space.wrap(out.mean - exact.mean) / exact.std, 0.0, 0.3)
    assert_close(out.std / exact.std, 1.0, 0.15)


@pytest.mark.parametrize("kind", [ti.EnKF, partial(ti.PF, ess_threshold=0.0)])
def test_gradients(kind):
    module, y = kind(cruising(), 13), torch.randn(1, 3, 1, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda y: module.smooth(y, generator=seeded()).mean, y, fast_mode=True)


def test_lost_particles_have_no_weight():
    module = ti.PF(random_walk(f=lambda x: (x + 1.5).sqrt()))
    out = module.smooth(torch.ones(2, 4, 1), keep_particles=True)
    assert out.log_weights.isneginf().any()
    assert out.finite.all()


@pytest.mark.filterwarnings("default")
def test_a_collapsed_filter_is_reported():
    system = random_walk(sensor_noise=1e-6)
    with pytest.warns(ti.CollapseWarning, match="PF is probably overconfident"):
        ti.PF(system, 20).smooth(ti.simulate(system, ti.KF(system), 2, 12, seed=0).y)
