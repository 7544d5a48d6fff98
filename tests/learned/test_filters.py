from dataclasses import replace

import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.core.tensors import tree_map
from torchinv.metrics import rmse

LEARNED = [ti.DifferentiableInversePF, ti.DifferentiableInverseEnKF]
WITH_BASELINE = [*LEARNED, ti.InverseGRU]


@pytest.fixture(scope="module")
def data():
    system = ti.systems.Linear3().double()
    return ti.simulate(system, ti.KF(system), 16, 8, seed=0)


def fitted(cls, data, **options):
    torch.manual_seed(0)
    return cls(data.x.shape[-1], data.a.shape[-1], **options).double().fit_scaling(data)


@pytest.mark.parametrize(
    ("cls", "size"), [(ti.DifferentiableInversePF, "particles"), (ti.DifferentiableInverseEnKF, "members")]
)
def test_with_true_models_for_networks_it_is_the_kalman_filter(cls, size):
    """Unfitted scaling is the identity, so with x = 0 a sample is xhat itself."""

    class Transition(nn.Module):
        def forward(self, particles, context, generator):
            return 0.8 * particles + torch.randn_like(particles)

    class Action(nn.Module):
        def forward(self, features, context):
            return 2 * features[..., :1], torch.full_like(features[..., :1], 1.5)

    parts = {"proposal": lambda sizes: Transition(), "observation": lambda sizes: Action()}
    inverse = cls(1, 1, latent_dim=0, **parts, **{size: 30_000}).double()
    system = random_walk(f=[[0.8]], h=[[2.0]], sensor_noise=1.5**2)
    a = ti.simulate(system, ti.KF(system), 3, 8, seed=0).y
    out, exact = inverse(torch.zeros_like(a), a), ti.KF(system)(a)
    assert_close(out.mean, exact.mean, atol=0.04)
    assert_close(out.cov, exact.cov, atol=0.04)
    assert_close(out.log_likelihood, exact.log_likelihood, atol=0.12)


@pytest.mark.parametrize("cls", WITH_BASELINE)
def test_results_do_not_depend_on_units_or_origins(cls, data):
    moved = replace(data, x=1000 * data.x + 5e4, xhat=1000 * data.xhat + 5e4, a=0.01 * data.a - 3)
    plain, scaled = (fitted(cls, d)(d.x, d.a, generator=seeded()) for d in (data, moved))
    assert_close(scaled.mean, 1000 * plain.mean + 5e4, atol=1e-5)
    assert_close(scaled.std, 1000 * plain.std, atol=1e-5)


@pytest.mark.parametrize("cls", WITH_BASELINE)
def test_results_do_not_depend_on_where_angles_wrap(cls, data):
    def turned(by):
        wrap = lambda angle: torch.remainder(0.1 * angle + by + torch.pi, 2 * torch.pi) - torch.pi  # noqa: E731
        d = replace(data, x=wrap(data.x), xhat=wrap(data.xhat), a=wrap(data.a))
        return fitted(cls, d, angles=[0, 1, 2], action_angles=[0])(d.x, d.a, generator=seeded())

    assert_close((turned(3.1).mean - turned(0.0).mean - 3.1).cos(), 1.0)
    assert_close(turned(3.1).cov, turned(0.0).cov)


@pytest.mark.parametrize("cls", LEARNED)
def test_the_squared_error_reaches_every_parameter(cls, data):
    inverse = fitted(cls, data)
    rmse(inverse(data.x, data.a).mean, data.xhat).backward()
    assert all(p.grad is not None and p.grad.norm() > 0 for p in inverse.parameters())


def test_step_length_counts_only_if_it_varied_in_training(data):
    def responds(training_dt):
        inverse = fitted(ti.DifferentiableInversePF, replace(data, dt=training_dt))
        short, long = (inverse(data.x, data.a, dt=dt, generator=seeded()).mean for dt in (0.1, 0.3))
        return not torch.equal(short, long)

    assert responds(0.1 + torch.rand(16, 8))
    assert not responds(torch.full((16, 8), 0.1))
    assert not responds(None)


def test_a_constant_input_does_no_harm(data):
    data = replace(data, u=torch.full((16, 8, 1), 0.1, dtype=torch.float64))
    inverse = fitted(ti.DifferentiableInversePF, data, input_dim=1)
    assert inverse.memory.u.std.item() == 1
    assert inverse(data.x, data.a, u=data.u).finite.all()


def test_training_mode_uses_its_own_particle_count():
    inverse = ti.DifferentiableInversePF(1, 1, particles=40, training_particles=5)
    assert inverse.init(2).cloud.log_weights.shape == (2, 5)
    assert inverse.eval().init(2).cloud.log_weights.shape == (2, 40)


def test_refusals(data):
    with pytest.raises(ti.InputError, match="x has 3 components, the filter expects 2"):
        ti.DifferentiableInversePF(2, 1).fit_scaling(data)
    with pytest.raises(ti.InputError, match="missing from every training row"):
        ti.DifferentiableInversePF(3, 1).fit_scaling(replace(data, a=data.a * torch.nan))
    with pytest.raises(ti.InputError, match="must build a network"):
        ti.DifferentiableInversePF(3, 1, proposal=nn.Linear(1, 1))


@pytest.mark.parametrize("cls", WITH_BASELINE)
def test_gaps_and_cut_gradients_are_the_same_online(cls, data):
    inverse, generator = fitted(cls, data, remember_changes=True), seeded()
    a = data.a.masked_fill(torch.rand(16, 8, 1) < 0.4, torch.nan)
    belief, total = inverse.init(16, generator), 0.0
    for j in range(8):
        before = inverse.estimate(belief).log_likelihood
        belief = inverse.step(belief, data.x[:, j], a[:, j], ti.Step(j + 1, generator=generator))
        now = inverse.estimate(belief)
        total = total + now.mean.sum() + (now.log_likelihood - before).sum()
        belief = tree_map(torch.Tensor.detach, belief) if j % 3 == 2 else belief
    out = inverse(data.x, a, generator=seeded(), truncate=3)
    whole, weight = out.mean.sum() + out.log_likelihood.sum(), inverse.memory.cell.weight_hh
    assert_close(whole, total)
    assert_close(*(torch.autograd.grad(value, weight)[0] for value in (whole, total)))


@pytest.mark.parametrize("cls", WITH_BASELINE)
def test_calibration_sets_the_coverage_and_leaves_the_mean(cls, data):
    inverse = fitted(cls, data).eval()
    before = inverse(data.x, data.a, generator=seeded())
    after = inverse.calibrate(before, data, 0.25)(data.x, data.a, generator=seeded())
    assert ti.metrics.coverage(before.mean, before.cov, data.xhat, 0.25) < 0.23
    assert_close(ti.metrics.coverage(after.mean, after.cov, data.xhat, 0.25), 0.25, atol=0.01)
    assert torch.equal(after.mean, before.mean)
    with pytest.raises(ti.InputError, match="Cannot calibrate components"):
        inverse.calibrate(before, replace(data, xhat=data.xhat * torch.nan))


def test_weights_saved_without_a_calibration_still_load(data):
    inverse = fitted(ti.DifferentiableInversePF, data)
    weights = {name: value for name, value in inverse.state_dict().items() if name != "stretch"}
    inverse.stretch.fill_(2.0)
    inverse.load_state_dict(weights)
    assert_close(inverse.stretch, 1.0)


def test_a_collapsed_cloud_with_a_pseudo_particle_claims_the_typical_offset(data):
    inverse = fitted(ti.DifferentiableInversePF, data, particles=3, pseudo_particles=1.0)
    belief = inverse.init()
    collapsed = belief.cloud._replace(log_weights=torch.tensor([0.0, -800.0, -800.0]).double())
    assert_close(inverse.estimate(belief._replace(cloud=collapsed)).std, (data.xhat - data.x).std((0, 1), correction=0))
