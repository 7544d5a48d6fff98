"""What every filter promises. A new filter joins by adding a line to FILTERS."""

import copy
import io
from dataclasses import replace
from functools import partial

import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, seeded, sequences
from torchinv.core.piecewise import Piecewise
from torchinv.resampling import OptimalTransport, Regularised, Soft, Systematic

RUNS, STEPS = 3, 6


def learned(cls, with_system=None, **options):
    def make(system):
        small = {
            "proposal": partial(ti.learned.GaussianProposal, width=4),
            "observation": partial(ti.learned.GaussianObservation, width=4),
        }
        known = {name: partial(part, system=system) for name, part in (with_system or {}).items()}
        return cls(2, 2, 1, memory_dim=3, latent_dim=1, **(small | options | known)).to(system.zeros().dtype)

    return make


def corrected(cls, **options):
    small = {
        "proposal": partial(ti.learned.CorrectedProposal, degree=2, width=4),
        "observation": partial(ti.learned.SensorObservation, corrected=True, width=4),
    }
    return partial(cls, **(small | options), memory_dim=3)


def model_free(cls, **options):
    small = {
        "proposal": partial(ti.learned.GaussianProposal, width=4),
        "observation": partial(ti.learned.GaussianObservation, width=4),
    } | options
    return lambda system: cls(None, 8, state_dim=2, measurement_dim=2, input_dim=1, memory_dim=3, **small).double()


MIXTURE = partial(ti.learned.MixtureProposal, width=4, modes=2, memory_dim=3, children=3)
KALMAN_TYPE = ["SOEKF", "DEKF", "OneStepEKF", "OneStepSOEKF", "UKF", "CKF", "QKF", "CQKF"]
UNKNOWN_INPUT = ["UnknownInputKF", "UnknownInputEKF", "InverseUnknownInputKF", "InverseUnknownInputEKF"]
FILTERS = {
    "KF": ti.KF,
    "EKF": ti.EKF,
    "PF": partial(ti.PF, particles=12),
    "PF-ess": partial(ti.PF, particles=12, resampler=Systematic(), ess_threshold=0.6),
    "PF-ot": partial(ti.PF, particles=12, resampler=OptimalTransport()),
    "EnKF": partial(ti.EnKF, members=12),
    **{name: getattr(ti, name) for name in KALMAN_TYPE},
    **{f"Inverse{name}": getattr(ti, f"Inverse{name}") for name in KALMAN_TYPE},
    "GSEKF": partial(ti.GSEKF, components=2),
    "GPF": partial(ti.GPF, particles=30),
    "GPF-reuse": partial(ti.GPF, particles=30, reuse_particles=True),
    "GSPF": partial(ti.GSPF, components=2, particles=30),
    "UKF-correntropy": partial(ti.UKF, correntropy=ti.Correntropy(2.0)),
    "CKF-mixture": partial(ti.CKF, correntropy=ti.MixtureCorrentropy()),
    "EnKF-correntropy": partial(ti.EnKF, members=12, correntropy=ti.Correntropy(2.0)),
    "EnKF-deterministic": partial(ti.EnKF, members=6, deterministic=True, inflation=1.1, localisation=2.0),
    "UKF-scaled": partial(ti.UKF, kappa=0, alpha=0.05, beta=2),
    "InverseUKF-scaled": partial(ti.InverseUKF, kappa=0, alpha=0.5, beta=2),
    "EKF-gated": partial(ti.EKF, gate=0.7),
    "OneStepEKF-gated": partial(ti.OneStepEKF, gate=0.7),
    "IMM": lambda system: ti.IMM([ti.EKF(system, gate=0.7), ti.UKF(system)], 0.8, process_scales=[1, 5]),
    "InversePF-IMM": lambda system: ti.InversePF(system, ti.IMM(ti.UKF(system), process_scales=[1, 5]), 12),
    "InverseEKF-correntropy": partial(ti.InverseEKF, correntropy=ti.Correntropy(2.0)),
    "InverseCKF-mixture": partial(ti.InverseCKF, correntropy=ti.MixtureCorrentropy()),
    "InverseGSEKF": partial(ti.InverseGSEKF, components=2),
    "InverseGPF": partial(ti.InverseGPF, particles=30),
    "InverseGPF-reuse": partial(ti.InverseGPF, particles=30, reuse_particles=True),
    "InverseGSPF": partial(ti.InverseGSPF, components=2, particles=30),
    "InversePF-guided": partial(ti.InversePF, particles=12, guided=True),
    "InversePF-EnKF-guided": lambda system: ti.InversePF(system, ti.EnKF(system, 6), 8, guided=True),
    "InversePF-auxiliary": partial(ti.InversePF, particles=12, auxiliary=True),
    "InversePF-regularised": partial(ti.InversePF, particles=30, resampler=Regularised()),
    "InverseEnKF-deterministic": partial(ti.InverseEnKF, members=6, deterministic=True, localisation=2.0),
    "InverseEnKF-correntropy": partial(ti.InverseEnKF, members=12, correntropy=ti.Correntropy(2.0)),
    "UKF-continuous": ti.UKF,
    "InverseUKF-continuous": ti.InverseUKF,
    "EKF-non-additive": ti.EKF,
    "InverseEKF-non-additive": ti.InverseEKF,
    **{name: getattr(ti, name) for name in UNKNOWN_INPUT},
    **{f"{name}-feedthrough": getattr(ti, name) for name in UNKNOWN_INPUT},
    "RKHSEKF": partial(ti.RKHSEKF, dictionary=ti.ALD(size=4)),
    "RKHSUKF": partial(ti.RKHSUKF, dictionary=ti.SlidingWindow(3), known=[], transition_bound=0.3),
    "RKHSEnKF": partial(ti.RKHSEnKF, members=10, dictionary=ti.ALD(size=4), known=["f"]),
    "InverseRKHSEKF": partial(ti.InverseRKHSEKF, dictionary=ti.SlidingWindow(3), known=["R"]),
    "InverseRKHSUKF": partial(ti.InverseRKHSUKF, dictionary=ti.ALD(size=4), known=[], use_state=False),
    "InverseRKHSEnKF": partial(ti.InverseRKHSEnKF, members=10, dictionary=ti.ALD(size=4)),
    "InverseKF": ti.InverseKF,
    "InverseEKF": ti.InverseEKF,
    "InversePF": partial(ti.InversePF, particles=12),
    "InversePF-soft": partial(ti.InversePF, particles=12, resampler=Soft(), ess_threshold=0.8),
    "InversePF-PF": lambda system: ti.InversePF(system, ti.PF(system, 5), 8),
    "InversePF-EnKF-ot": lambda system: ti.InversePF(system, ti.EnKF(system, 6), 8, resampler=OptimalTransport()),
    "InverseEnKF": partial(ti.InverseEnKF, members=12),
    "InverseEnKF-EKF": lambda system: ti.InverseEnKF(system, ti.EKF(system), 12),
    "DifferentiableInversePF": learned(ti.DifferentiableInversePF, particles=8),
    "DifferentiableInversePF-ot": learned(ti.DifferentiableInversePF, particles=8, resampler=OptimalTransport()),
    "DifferentiableInverseEnKF": learned(ti.DifferentiableInverseEnKF, members=8),
    "DifferentiableInversePF-flow": learned(
        ti.DifferentiableInversePF,
        particles=8,
        readout=True,
        pseudo_particles=1.0,
        remember_changes=True,
        proposal=partial(ti.learned.FlowProposal, width=4, depth=1, guided=True),
        observation=partial(ti.learned.FlowObservation, width=4, depth=1),
    ),
    "DifferentiableInversePF-joint": learned(
        ti.DifferentiableInversePF,
        particles=8,
        measurement_dim=2,
        proposal=partial(ti.learned.JointProposal, width=4, depth=1, guided=True),
        observation=partial(ti.learned.SimilarityObservation, width=4, depth=1),
    ),
    "DifferentiableInverseEnKF-assumed": learned(
        ti.DifferentiableInverseEnKF, {"proposal": partial(ti.learned.AssumedProposal, width=4)}, members=8
    ),
    "DifferentiableInversePF-memory": learned(ti.DifferentiableInversePF, particles=8, proposal=MIXTURE),
    "DifferentiableInverseEnKF-memory": learned(ti.DifferentiableInverseEnKF, members=8, guesses=2, proposal=MIXTURE),
    "InversePF-DifferentiablePF-memory": lambda system: ti.InversePF(
        system, model_free(ti.DifferentiablePF, proposal=MIXTURE)(system), 3
    ),
    "InverseGRU-guesses": lambda system: ti.InverseGRU(2, 2, 1, memory_dim=3, width=4, guesses=2).double().eval(),
    "DifferentiablePF": corrected(ti.DifferentiablePF, particles=8, latent_dim=1),
    "DifferentiableEnKF": corrected(ti.DifferentiableEnKF, members=8),
    "DifferentiablePF-free": model_free(ti.DifferentiablePF),
    "InversePF-DifferentiableEnKF": lambda system: ti.InversePF(system, model_free(ti.DifferentiableEnKF)(system), 4),
    "InverseGRU": lambda system: ti.InverseGRU(2, 2, 1, memory_dim=3, width=4, remember_changes=True).double(),
}
SLOW = {"UKF-scaled", "InverseUKF-scaled", "EKF-gated", "OneStepEKF-gated", "InversePF-IMM"}
LINEAR_ONLY = {"KF", "InverseKF", "UnknownInputKF", "InverseUnknownInputKF"}


def make_system(bend, name=""):
    """Uses the time, the step length, an input and a learnable number in every part."""

    def f(x, u, dt, k, pull):
        return x + dt * (u - pull * x.flip(-1) + bend * x.sin()) + 0.1 * k.cos()

    def f_of_noise(x, u, dt, k, pull, w):
        return f(x, u, dt, k, pull) + w * (1 + 0.2 * x.cos())

    def h(x, t):
        return x + bend * x.flip(-1).tanh() + 0.1 * t

    def g(xhat):
        return xhat + bend * xhat.sin()

    return ti.System(
        f_of_noise if "non-additive" in name else f,
        (lambda x, t, u: h(x, t) + u) if "feedthrough" in name else h,
        g if "RKHS" in name else lambda xhat, cov: g(xhat) + 0.2 * cov[..., 0],
        process_noise=nn.Parameter(torch.tensor([[0.3, 0.1], [0.1, 0.2]])),
        sensor_noise=nn.Parameter(torch.tensor(0.5)),
        action_noise=nn.Parameter(torch.tensor([0.4, 0.6])),
        prior=ti.Gaussian(nn.Parameter(torch.tensor([0.5, -0.5])), 1.0),
        constants={"pull": nn.Parameter(torch.tensor(0.3))},
        input_dim=1,
        substeps=1 if "continuous" in name else None,
        grid=ti.Grid([0, 1], [0, 1], [0, 1]),
    )


class Case:
    def __init__(self, name):
        self.name = name
        self.filter = self.build()
        u, dt = torch.randn(RUNS, STEPS, 1), 0.2 + torch.rand(RUNS, STEPS)
        system = make_system(0.0).double()
        self.data = ti.simulate(system, ti.KF(system), RUNS, STEPS, seed=1, u=u, dt=dt)
        self.observed = "y" if isinstance(self.filter, ti.ForwardFilter) else "a"
        if hasattr(self.filter, "fit_scaling"):
            self.filter.fit_scaling(self.data)

    def build(self):
        return FILTERS[self.name](
            make_system(0.0 if self.name.split("-")[0] in LINEAR_ONLY else 0.3, self.name).double()
        )

    def run(self, data=None, module=None, **options):
        data = data or self.data
        return (module or self.filter)(*sequences(self.filter, data), **data.context, generator=seeded(), **options)

    def with_observations(self, index, value):
        changed = getattr(self.data, self.observed).clone()
        changed[index] = value
        return replace(self.data, **{self.observed: changed})

    @property
    def is_random(self):
        generator = seeded()
        self.filter.init(1, generator)
        return not torch.equal(generator.get_state(), seeded().get_state())


@pytest.fixture(params=[pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FILTERS])
def case(request):
    return Case(request.param)


def test_shapes_and_valid_covariances(case):
    out = case.run()
    assert (out.mean.shape, out.cov.shape) == ((RUNS, STEPS, 2), (RUNS, STEPS, 2, 2))
    assert out.log_likelihood.shape == (RUNS,)
    assert out.finite.all()
    assert torch.equal(out.cov, out.cov.mT)
    assert torch.linalg.eigvalsh(out.cov).min() > -1e-12


def test_stepping_equals_the_whole_sequence(case):
    whole, generator, data = case.run(), seeded(), case.data
    belief = case.filter.init(RUNS, generator)
    for j in range(STEPS):
        at = ti.Step(j + 1, dt=data.dt[:, j], t=data.dt[:, : j + 1].sum(1), u=data.u[:, j], generator=generator)
        belief = case.filter.step(belief, *(s[:, j] for s in sequences(case.filter, data)), at)
        assert_close(case.filter.estimate(belief).mean, whole.mean[:, j])
    assert_close(case.filter.estimate(belief).log_likelihood, whole.log_likelihood)


@pytest.mark.slow
def test_covariances_can_be_skipped(case):
    full, lean = case.run(), case.run(keep_cov=False)
    assert lean.cov is None
    assert torch.equal(lean.mean, full.mean)
    assert torch.equal(lean.log_likelihood, full.log_likelihood)


@pytest.mark.slow
def test_recomputing_changes_no_gradient(case):
    def gradients(**options):
        out = case.run(**options)
        loss = out.mean.square().sum() + out.log_likelihood.sum()
        return torch.autograd.grad(loss, list(case.filter.parameters()), materialize_grads=True)

    for recomputed, stored in zip(gradients(recompute=4), gradients(), strict=True):
        assert_close(recomputed, stored)


@pytest.mark.slow
def test_pieces_equal_the_whole_sequence(case):
    data, filtered = case.data, Piecewise(case.filter, seeded())
    pieces = [
        filtered(*(part[:, rows] for part in sequences(case.filter, data)), u=data.u[:, rows], dt=data.dt[:, rows])
        for rows in (slice(2), slice(2, None))
    ]
    assert_close(torch.cat([piece.mean for piece in pieces], 1), case.run().mean)


def test_one_unbatched_track_equals_a_batch_of_one(case):
    data, generator = case.data[0], seeded()
    belief, t = case.filter.init(generator=generator), 0.0
    for j, dt in enumerate(data.dt[0].tolist()):
        t += dt
        at = ti.Step(j + 1, dt=dt, t=t, u=data.u[0, j], generator=generator)
        belief = case.filter.step(belief, *(s[0, j] for s in sequences(case.filter, data)), at)
    assert_close(case.filter.estimate(belief).mean, case.run(data).mean[0, -1])


def test_runs_do_not_affect_each_other(case):
    if getattr(case.filter, "ess_threshold", 1) < 1:
        case.filter.ess_threshold = 1.0  # otherwise one run's data decide which random numbers the next gets
    changed, plain = case.run(case.with_observations((0, slice(None), 0), 1.5)), case.run()
    assert not torch.allclose(changed.mean[0], plain.mean[0])
    assert_close(changed.mean[1:], plain.mean[1:], atol=1e-7)


@pytest.mark.slow
def test_a_step_refuses_data_of_another_batch_shape(case):
    at = ti.Step(1, u=case.data.u[:, 0])
    with pytest.raises(ti.InputError, match=r"batch shape \(3,\)"):
        case.filter.step(case.filter.init(RUNS), *(s[:, :1] for s in sequences(case.filter, case.data)), at)


@pytest.mark.slow
def test_estimates_are_causal(case):
    changed = case.run(case.with_observations((slice(None), -1), 2.0))
    assert_close(changed.mean[:, :-1], case.run().mean[:, :-1])


def test_missing_components_give_finite_values_and_gradients(case):
    data = case.with_observations(torch.rand(RUNS, STEPS, 2) < 0.4, torch.nan)
    out = case.run(data)
    (out.mean.sum() + out.cov.sum() + out.log_likelihood.sum()).backward()
    assert out.finite.all()
    gradients = [p.grad for p in case.filter.parameters() if p.grad is not None]
    assert gradients
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_nothing_observed_has_likelihood_one(case):
    assert_close(case.run(case.with_observations(..., torch.nan)).log_likelihood, 0.0)


@pytest.mark.slow
def test_padding_is_ignored(case):
    lengths = torch.tensor([STEPS, 2, 4])
    padding = ~replace(case.data, lengths=lengths).active

    def padded_with(value):
        fields = {name: getattr(case.data, name).clone() for name in ("x", "y", "a", "u", "dt")}
        for tensor in fields.values():
            tensor[padding] = value
        return case.run(ti.Trajectories(**fields, lengths=lengths))

    out = padded_with(torch.nan)
    assert_close(out.mean, padded_with(7.0).mean)
    assert_close(out.mean[1, 2:], out.mean[1, 1])
    assert_close(out.mean[:, :2], case.run().mean[:, :2])
    first_two = ti.Trajectories(**{name: getattr(case.data, name)[:, :2] for name in ("x", "y", "a", "u", "dt")})
    assert_close(out.log_likelihood[1], case.run(first_two).log_likelihood[1])
    out.mean.sum().backward()
    assert all(p.grad.isfinite().all() for p in case.filter.parameters() if p.grad is not None)


def test_float32(case):
    single = copy.deepcopy(case.filter).float()
    out = case.run(case.data.to(torch.float32), single)
    assert {out.mean.dtype, out.cov.dtype, out.log_likelihood.dtype} == {torch.float32}
    assert out.finite.all()
    if not case.is_random:
        assert_close(out.mean, case.run().mean, atol=1e-4)
    with pytest.raises(ti.InputError, match=r"float64.*\.double\(\)"):
        case.run(module=single)


@pytest.mark.slow
def test_state_dict_carries_everything(case):
    with torch.no_grad():
        for parameter in case.filter.parameters():
            parameter.mul_(1.1)
    file, fresh = io.BytesIO(), case.build()
    torch.save(case.filter.state_dict(), file)
    file.seek(0)
    assert not torch.allclose(case.run(module=fresh).mean, case.run().mean)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    assert_close(case.run(module=fresh).mean, case.run().mean)


@pytest.mark.slow
def test_randomness_comes_from_the_generator_or_the_global_seed(case):
    state = torch.get_rng_state()
    explicit = case.run()
    assert torch.equal(torch.get_rng_state(), state)
    torch.manual_seed(0)
    assert_close(case.filter(*sequences(case.filter, case.data), **case.data.context).mean, explicit.mean)


@pytest.mark.slow
def test_inference_mode_changes_nothing(case):
    expected = case.run()
    with torch.inference_mode():
        assert_close(case.run(case.data[[0, 1, 2]], copy.deepcopy(case.filter)).mean, expected.mean)


# A mixture's modes get the gradient of the mean over draws, which tests/learned/test_mixture.py checks.
@pytest.mark.slow
@pytest.mark.parametrize("case", [name for name in FILTERS if not name.endswith("-memory")], indirect=True)
def test_gradients_match_finite_differences(case):
    """With the random numbers fixed, every filter is smooth between the jumps of its discrete choices."""
    weights = torch.randn(RUNS, STEPS, 2, dtype=torch.float64)

    def objective():
        out = case.run()
        return (out.mean * weights).sum() + out.cov.sum() + out.log_likelihood.sum()

    parameters = list(case.filter.parameters())
    gradients = torch.autograd.grad(objective(), parameters, materialize_grads=True)
    for parameter, gradient in zip(parameters, gradients, strict=True):
        direction, values = torch.randn_like(parameter), []
        with torch.no_grad():
            start = parameter.clone()
            for sign in (1, -1):
                parameter.copy_(start + sign * 1e-6 * direction)
                values.append(objective())
            parameter.copy_(start)
        assert_close((gradient * direction).sum(), (values[0] - values[1]) / 2e-6, atol=1e-4, rtol=1e-4)


def test_an_outlier_of_a_thousand_deviations_gives_no_nan(case):
    data = case.with_observations((0, 2), 1000.0).to(torch.float32)
    out = case.run(data, copy.deepcopy(case.filter).float())
    assert out.finite.all()
    assert out.log_likelihood.isfinite().all()


def test_a_repr_fits_on_one_screen(case):
    lines = repr(case.filter).splitlines()
    assert lines[0].startswith(f"{type(case.filter).__name__}(")
    assert len(lines) <= 20
