"""Forecast intervals of 90% hold the truth that often, over ten steps after twenty."""

import pytest
import torch

import torchinv as ti
from helpers import seeded, sequences

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::torchinv.CollapseWarning")]
PAST, STEPS, REACH = 20, 30, 1.6449


@torch.no_grad()
def coverage(module, data, keep_particles=False):
    """Of the state and of the observation by `std`, and then of the state by the particles' quantiles."""
    is_forward = isinstance(module, ti.ForwardFilter)
    history = [rows[:, :PAST] for rows in sequences(module, data)]
    ahead = STEPS - PAST if is_forward else data.x[:, PAST:]
    out = module.forecast(*history, ahead, generator=seeded(), keep_particles=keep_particles)
    state, observation = (rows[:, PAST:] for rows in ((data.x, data.y) if is_forward else (data.xhat, data.a)))
    inside = [
        (state - out.mean).abs() < REACH * out.std,
        (observation - out.prediction).abs() < REACH * out.prediction_cov.diagonal(0, -2, -1).sqrt(),
    ]
    if keep_particles:
        rank = ((out.particles < state.unsqueeze(2)) * out.log_weights.exp().unsqueeze(-1)).sum(2)
        inside.append((rank - 0.5).abs() < 0.45)
    shares = [round(float(part.double().mean()), 3) for part in inside]
    print(type(module).__name__, shares)
    return shares


def growth(runs, seed):
    system = ti.systems.Growth()
    return system, ti.simulate(system, ti.EnKF(system, 25), runs, STEPS, seed=seed)


def test_growth():
    system, data = growth(200, 0)
    for module in (ti.PF(system, 500), ti.InversePF(system, ti.EnKF(system, 25), 100)):
        *by_std, by_quantiles = coverage(module, data, keep_particles=True)
        assert by_std == pytest.approx([0.9, 0.9], abs=0.04)  # Neither is Gaussian.
        assert by_quantiles == pytest.approx(0.9, abs=0.025)
    assert coverage(ti.UKF(system), data)[0] < 0.8  # which the manual warns of


def test_coordinated_turn():
    system = ti.systems.CoordinatedTurn()
    data = ti.simulate(system, ti.UKF(system), 200, STEPS, seed=0)
    for module in (ti.UKF(system), ti.InverseUKF(system)):
        assert coverage(module, data) == pytest.approx([0.9, 0.9], abs=0.025)


def test_a_closed_loop_with_a_limit_on_the_command():
    system = ti.System(
        lambda x, command: 1.05 * x + command,
        [[1.0]],
        lambda xhat: -2 * (0.4 * xhat).tanh(),
        process_noise=0.5,
        sensor_noise=1.0,
        prior=ti.Gaussian([0.0], 1.0),
    )
    data = ti.simulate(system, ti.KF(system), 200, STEPS, seed=0)
    for module in (ti.KF(system), ti.EnKF(system, 50)):
        assert coverage(module, data) == pytest.approx([0.9, 0.9], abs=0.03)


def test_the_default_learned_filter_after_a_brief_training():
    (_, training), (_, validation), (_, data) = growth(400, 1), growth(100, 2), growth(100, 0)
    inverse = ti.DifferentiableInversePF(1, 1, proposal=ti.learned.MixtureProposal).fit_scaling(training)
    optimiser = torch.optim.Adam(inverse.parameters(), 0.01)
    for _ in range(200):
        optimiser.zero_grad()
        sum(inverse.part_losses(training[torch.randint(400, (32,))]).values()).backward()
        optimiser.step()
    with torch.no_grad():
        inverse.eval().calibrate(inverse(validation.x, validation.a), validation)
    assert inverse.stretch < 1  # which must not carry over to the forecast
    assert coverage(inverse, data) == pytest.approx([0.9, 0.9], abs=0.04)
