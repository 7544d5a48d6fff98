"""What no observation says anything about: directions that h ignores, and the motion between equal time stamps."""

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.metrics import rmse

MAKERS = [ti.RKHSEKF, ti.RKHSUKF, ti.RKHSEnKF]


def plane(h, **overrides):
    options = {"process_noise": 0.3, "sensor_noise": 0.5, "prior": ti.Gaussian([0.0, 0.0], 1.0), "g": h}
    return random_walk(f=[[0.8, 0.4], [-0.4, 0.8]], h=h, **(options | overrides))


@pytest.mark.slow
@pytest.mark.parametrize("h", [[1.0, 0.0], [1.0, 0.5]], ids=["axis", "slanted"])
@pytest.mark.parametrize("make", [*MAKERS, lambda s, **options: ti.RKHSEnKF(s, 5, **options)])
@torch.no_grad()
def test_the_estimate_does_not_drift_along_a_direction_that_h_ignores(make, h):
    system = plane([h])
    data = ti.simulate(system, ti.KF(system), 12, 150, seed=0)
    out = make(system, dictionary=ti.ALD(size=10))(data.y, generator=seeded())
    seen, ignored = data.x.new_tensor([h]).T, data.x.new_tensor([[-h[1]], [h[0]]])
    assert rmse(out.mean @ seen, data.x @ seen) < 1.2 * rmse(data.xhat @ seen, data.x @ seen)
    along = out.mean @ ignored
    assert_close(along, along[:, :1], atol=1e-6)
    # With Q at its first guess of 1, that direction is a random walk.
    assert_close((ignored.T @ out.cov[:, -1] @ ignored).mean(), 151 * ignored.square().sum(), rtol=0.5)


@pytest.mark.parametrize("make", MAKERS)
@torch.no_grad()
def test_a_component_is_tracked_once_its_sensor_starts(make):
    system = plane([[1.0, 0.0], [0.0, 1.0]])
    data = ti.simulate(system, ti.KF(system), 12, 120, seed=0)
    y = data.y.clone()
    y[:, :40, 1] = torch.nan
    mean = make(system, dictionary=ti.ALD(size=20))(y, generator=seeded()).mean
    assert rmse(mean[:, 60:], data.x[:, 60:]) < 1.25 * rmse(data.xhat[:, 60:], data.x[:, 60:])


@pytest.mark.parametrize("make", MAKERS)
@torch.no_grad()
def test_a_repeated_time_is_a_second_look_at_the_same_state(make):
    system = random_walk(f=lambda x: -2 * x.sin(), sensor_noise=0.5)
    y = ti.simulate(system, ti.EKF(system), 2, 9, seed=0).y
    module, generator = make(system, **({"members": 20_000} if make is ti.RKHSEnKF else {})), seeded()
    before = module.init(2, generator)
    for k in range(8):
        before = module.step(before, y[:, k], ti.Step(k + 1, generator=generator))
    after = module.step(before, y[:, 8], ti.Step(9, dt=y.new_tensor([0.0, 1.0]), generator=generator))
    old, new = module.estimate(before), module.estimate(after)
    gain, tolerance = old.cov[0] / (old.cov[0] + 0.5), 0.03 if make is ti.RKHSEnKF else 1e-9
    assert_close(new.mean[0], old.mean[0] + gain[0] * (y[0, 8] - old.mean[0]), atol=tolerance)
    assert_close(new.cov[0], 0.5 * gain, atol=tolerance)
    assert_close(after.transition.fit.coefficients[0], before.transition.fit.coefficients[0])
    assert after.transition.steps.tolist() == [8, 9]


@pytest.mark.filterwarnings("ignore:.*(uneven|dt)")
@pytest.mark.parametrize("make", MAKERS)
@torch.no_grad()
def test_repeated_times_do_not_shrink_the_learned_q(make):
    system = random_walk(f=[[0.8]])
    x = ti.simulate(system, ti.KF(system), 12, 100, seed=0).x.repeat_interleave(2, 1)
    y, dt = x + torch.randn(x.shape, generator=seeded()), x.new_tensor([1.0, 0.0]).repeat(100)
    mean = make(system, dictionary=ti.ALD(size=10))(y, dt=dt, generator=seeded(1)).mean
    exact = ti.KF(random_walk(f=[[0.8]], sensor_noise=0.5))((y[:, ::2] + y[:, 1::2]) / 2).mean
    assert rmse(mean[:, 101::2], x[:, 101::2]) < 1.1 * rmse(exact[:, 50:], x[:, 101::2])


@pytest.mark.filterwarnings("ignore:.*(uneven|dt)")
@pytest.mark.parametrize("make", [ti.InverseRKHSEKF, ti.InverseRKHSUKF, ti.InverseRKHSEnKF])
@torch.no_grad()
def test_the_inverse_takes_a_repeated_time_as_another_update_by_the_attacker(make):
    system = random_walk(f=[[0.8]])
    data = ti.simulate(system, ti.KF(system), 2, 6, seed=0)
    repeated = make(system)(data.x, data.a, dt=[1.0, 0.0] * 3, generator=seeded())
    assert_close(repeated.mean, make(system)(data.x, data.a, generator=seeded()).mean)
