import warnings

import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, seeded
from loops import BELIEVED, GUESS, TRUE, adaptive_radar, brute_force, linear_loop


def runs_of(system, steps=17, runs=3, varying=False):
    context = {}
    if varying:
        context = {"u": 1 + torch.rand(runs, steps, 1).double(), "dt": 0.5 + torch.rand(runs, steps).double()}
        context["dt"][0, 3] = 0
    data = ti.simulate(system, ti.KF(system), runs, steps, seed=0, **context)
    data.a[0, 2], data.a[1, 4, 0] = torch.nan, torch.nan
    return data


@pytest.fixture(params=["at once", "in steps"])
def either_way(request, monkeypatch):
    """Each way is held to itself, so that a silent change to the other shows."""
    if request.param == "in steps":
        monkeypatch.setattr(ti.InverseKF, "_can_scan", lambda *_: False)
    else:
        monkeypatch.setattr(ti.InverseKF, "_step_in_loop", None)


@pytest.mark.usefixtures("either_way")
@pytest.mark.filterwarnings("ignore:The step lengths vary")
@pytest.mark.parametrize(
    ("varying", "believed", "exogenous", "acts"),
    [(False, TRUE, False, True), (False, BELIEVED, True, False), (True, BELIEVED, True, True)],
)
def test_inverse_kf_is_the_conditional_of_the_joint_gaussian(varying, believed, exogenous, acts):
    system = linear_loop(varying=varying, exogenous=[0] * exogenous)
    data, lengths = runs_of(system, varying=varying), [17, 6, 1]
    assumed = None if believed is TRUE else ti.KF(linear_loop(believed, varying))
    out = ti.InverseKF(system, assumed)(data.x, data.a if acts else None, u=data.u, dt=data.dt, lengths=lengths)
    a = data.a if acts else data.a * torch.nan
    for run, length in enumerate(lengths):
        x, seen, u, dt = (None if v is None else v[run, :length].numpy() for v in (data.x, a, data.u, data.dt))
        mean, cov, log_likelihood = brute_force(x, seen, believed, u, dt, exogenous)
        assert_close(out.mean[run, :length], mean)
        assert_close(out.mean[run, length - 1 :], mean[-1])
        assert_close(out.cov[run, :length], cov)
        assert_close(out.log_likelihood[run], log_likelihood)


@pytest.mark.parametrize("prior", [1.0, pytest.param(torch.inf, marks=pytest.mark.slow)])
@pytest.mark.parametrize("truncate", [None, 1])
def test_all_rows_at_once_give_the_results_and_gradients_of_the_steps(prior, truncate, monkeypatch):
    system = ti.systems.Pursuit(1.0, 0.5, gain=0.5).double()
    x = ti.simulate(system, ti.KF(system), 3, 60 if prior > 1 else 18, seed=0).x.requires_grad_()
    inverse = ti.InverseKF(system, prior=ti.Gaussian([0.0, 0.0], prior))
    ti.learnable(inverse, ["sensor_noise", "cursor_noise", "motor_noise", "gain"])

    def run():
        out = inverse(x, None, truncate=truncate, lengths=[x.shape[1], 2, 15])
        return out, torch.autograd.grad(out.log_likelihood.sum() + out.mean[0].sum(), [x, *inverse.parameters()])

    out, gradients = run()
    monkeypatch.setattr(ti.InverseKF, "_can_scan", lambda *_: False)
    expected, expected_gradients = run()
    for one, other in zip(
        [out.mean, out.cov, out.log_likelihood, *gradients],
        [expected.mean, expected.cov, expected.log_likelihood, *expected_gradients],
        strict=True,
    ):
        assert_close(one, other, 1e-5, 1e-5)


@pytest.mark.slow
def test_functions_of_the_step_number_and_noisy_means_are_the_same_both_ways(monkeypatch):
    system = linear_loop(
        f=lambda x, command, k: 0.5 * x + k.cos() * command[..., :1],
        g=lambda xhat, k, t: k.sin() * xhat[..., :2] + t,
        action_noise=ti.Gaussian([1.0, -2.0], 0.5),
    )
    data = runs_of(system)
    with monkeypatch.context() as patch:
        patch.setattr(ti.InverseKF, "_step_in_loop", None)
        out = ti.InverseKF(system)(data.x, data.a)
    monkeypatch.setattr(ti.InverseKF, "_can_scan", lambda *_: False)
    assert_same(out, ti.InverseKF(system)(data.x, data.a))


def test_a_start_from_the_first_row_does_not_depend_on_the_origin():
    system = ti.systems.Pursuit().double()
    x = ti.simulate(system, ti.KF(system), 2, 16, seed=0).x
    inverse = ti.InverseKF(system, ti.KF(system, steady=True), prior=ti.RunPrior("x", 10.0))
    near, far = inverse(x, None), inverse(x + 900, None)
    assert_close(far.mean - 900, near.mean)
    assert_close(far.log_likelihood, near.log_likelihood)


@pytest.mark.slow
def test_the_gradient_is_that_of_finite_differences():
    system = ti.systems.Pursuit(action_noise=0.5).double()
    data = ti.simulate(system, ti.KF(system), 2, 16, seed=0)

    def log_likelihood(numbers):
        return ti.InverseKF(ti.systems.Pursuit(*numbers, action_noise=0.5))(data.x, data.a).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, torch.tensor([9.0, 4.0, 0.3, 0.2]).double().requires_grad_())


def test_online_steps_need_no_action():
    system = ti.systems.Pursuit()
    x, inverse = ti.simulate(system, ti.KF(system), 1, 16, seed=0).x, ti.InverseKF(system)
    belief, whole = inverse.init(), inverse(x, x[..., :0])
    for k, row in enumerate(x[0].numpy(), 1):
        belief = inverse.step(belief, row, None, ti.Step(k))
    assert whole.mean.dtype == torch.float32
    assert_close(inverse.estimate(belief).mean, whole.mean[0, -1], 1e-4)
    assert_close(belief.log_likelihood, whole.log_likelihood[0], 1e-4)
    with pytest.raises(ti.InputError, match="no action_noise"):
        inverse(x, x[..., :1])


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_a_command_without_effect_gives_the_open_loop():
    shared = {"g": [[1.0, 1.0]], "process_noise": 0.5, "sensor_noise": 2.0, "action_noise": 0.3, "substeps": 3}
    shared |= {"f": lambda x: x.flip(-1) * x.new_tensor([1.0, -0.5]), "prior": ti.Gaussian([1.0, 0.0], 1.0), "dt": 0.5}
    plain = ti.System(h=lambda x: x[..., :1], **shared).double()
    looped = ti.System(h=lambda x, command: x[..., :1] + 3 * command, **shared).double()  # The attacker subtracts it.
    data = ti.simulate(plain, ti.KF(plain), 2, 16, seed=0)
    assert_same(ti.InverseKF(looped)(data.x, data.a), ti.InverseKF(plain)(data.x, data.a))


@pytest.mark.parametrize(
    ("varying", "acts", "options"),
    [
        (False, False, {}),
        (True, True, {"ess_threshold": 0.5}),
        pytest.param(False, True, {"guided": True, "auxiliary": True}, marks=pytest.mark.slow),
    ],
)
@pytest.mark.filterwarnings("ignore:The step lengths vary")
def test_inverse_pf_approaches_inverse_kf(varying, acts, options):
    system = linear_loop(varying=varying, exogenous=[0] * acts, initial_estimate=ti.Gaussian(GUESS, 0.7))
    data, assumed = runs_of(system, 6, 2, varying), ti.KF(linear_loop(BELIEVED, varying))
    given = data.x, data.a if acts else None
    exact = ti.InverseKF(system, assumed)(*given, **data.context)
    out = ti.InversePF(system, assumed, 8000, **options)(*given, **data.context, generator=seeded())
    assert ((out.mean - exact.mean) / exact.std).abs().max() < 0.15
    assert_close(out.std, exact.std, 0, 0.1)
    assert_close(out.log_likelihood, exact.log_likelihood, 0.25)


def test_inverse_pf_is_calibrated_against_an_adaptive_radar():
    system = adaptive_radar()
    data = ti.simulate(system, ti.KF(system), 100, 10, seed=0)
    out = ti.InversePF(system, ti.KF(system), 200)(data.x, data.a, generator=seeded(), keep_particles=True)
    # The truth's rank among the particles is uniform.
    ranks = (out.log_weights.exp().unsqueeze(-1) * (out.particles < data.xhat.unsqueeze(-2))).sum(-2)
    for share in (0.1, 0.5, 0.9):
        assert_close((ranks < share).double().mean((0, 1)), share, 0.06)
    errors = (out.mean - data.xhat).square().mean((0, 1))
    assert_close(errors / out.std.square().mean((0, 1)), 1.0, 0.2)


def test_too_few_particles_for_the_steps_of_x_give_a_warning():
    system = ti.systems.Pursuit(motor_noise=1e-6, gain=0.5)
    x = ti.simulate(system, ti.KF(system), 4, 12, seed=0).x
    with pytest.warns(ti.CollapseWarning):
        ti.InversePF(system, particles=20)(x, None)


@pytest.mark.parametrize(
    "change",
    [
        {"sensor_noise": lambda command: command.exp().diag_embed()},
        {"action_noise": lambda command: command.exp().diag_embed()},
        {"sensor_noise": lambda x: x[..., :2].exp().diag_embed()},
        {"process_noise": ti.StudentT(0.0, 1.0, df=5)},
        {"f": lambda x, command: x * command[..., :1]},
        {"f": lambda x, command: 0.5 * x + command[..., :1].clamp(-50, 50)},
        {"g": lambda xhat: xhat[..., :2].tanh()},
        {"angles": [0]},
    ],
)
def test_inverse_kf_leaves_what_is_not_linear_and_gaussian_to_inverse_pf(change):
    system = linear_loop(**change)
    with pytest.raises(ti.InputError, match="InversePF"):
        ti.InverseKF(system)
    data = ti.simulate(system, ti.EKF(system), 2, 3, seed=0)
    assert ti.InversePF(system)(data.x, data.a).log_likelihood.isfinite().all()


def test_everything_else_refuses_a_closed_loop():
    system = linear_loop()
    data = runs_of(system, 5)
    inverse = [
        name for name in ti.__all__ if name.startswith("Inverse") and name[7:] not in ("KF", "PF", "GRU", "Filter")
    ]
    forward = ["OneStepEKF", "UnknownInputEKF", "RKHSEKF", "DifferentiablePF", "DifferentiableEnKF"]
    calls = [lambda name=name: getattr(ti, name)(system) for name in inverse + forward]
    calls += [lambda: ti.metrics.rcrlb(system, data), lambda: ti.metrics.inverse_rcrlb(system, ti.KF(system), data)]
    plain = linear_loop(f=TRUE.F, h=TRUE.H)
    calls += [lambda: ti.InverseEKF(plain, ti.KF(system))]
    with pytest.raises(ti.InputError, match="no steady state in a closed loop"):
        ti.steady_state(ti.InverseKF(system))
    assert len(inverse) > 15
    for call in calls:
        with warnings.catch_warnings(action="ignore"), pytest.raises(ti.InputError, match="InverseKF and InversePF"):
            call()


def test_a_saved_filter_loads(tmp_path):
    system = ti.systems.Pursuit(gain=0.3)
    x, inverse = ti.simulate(system, ti.KF(system), 2, 6, seed=0).x, ti.InverseKF(system)
    ti.save(ti.learnable(inverse, {"sensor_noise": 30.0}), tmp_path / "hand.ckpt")
    assert_same(ti.load(tmp_path / "hand.ckpt")(x, None), inverse(x, None), 1e-6)
