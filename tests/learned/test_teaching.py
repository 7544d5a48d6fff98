from dataclasses import replace
from functools import partial

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.learned import FlowProposal, GaussianProposal, JointProposal, teaching


@pytest.fixture(scope="module")
def system():
    return random_walk(f=[[0.9]], sensor_noise=4.0)


@pytest.fixture(scope="module")
def data(system):
    return ti.simulate(system, ti.KF(system), 1200, 8, seed=0)


def make(data, **options):
    torch.manual_seed(0)
    return ti.DifferentiableInversePF(1, 1, memory_dim=8, **options).double().fit_scaling(data)


@pytest.mark.slow
@pytest.mark.parametrize("cls", [GaussianProposal, JointProposal, FlowProposal])
def test_parts_trained_on_their_own_make_the_inverse_kalman_filter(cls, system, data):
    options = {"proposal": partial(cls, width=16, guided=True), "measurement_dim": int(cls is JointProposal)}
    inverse, train, test = make(data, latent_dim=0, **options), data[:1000], data[1000:]
    optimizer = torch.optim.Adam(inverse.parameters(), 2e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for batch in torch.randint(1000, (200, 64)):
        optimizer.zero_grad()
        inverse.part_losses(train[batch])["components"].backward()
        optimizer.step()
        schedule.step()
    with torch.no_grad():
        out, exact = inverse(test.x, test.a), ti.InverseKF(system)(test.x, test.a)
    assert ti.metrics.rmse(out.mean, test.xhat) < 1.06 * ti.metrics.rmse(exact.mean, test.xhat)
    assert 0.8 < ti.metrics.anees(out.mean, out.cov, test.xhat) < 1.25
    if cls is JointProposal:
        assert ti.metrics.rmse(out.measurement_mean, test.y) < 0.92 * ti.metrics.rmse(test.x, test.y)


@pytest.mark.parametrize("cls", [GaussianProposal, FlowProposal])
def test_all_rows_at_once_equal_the_loop(cls, data, monkeypatch):
    data = replace(data[:6], lengths=torch.tensor([8, 3, 8, 1, 5, 8]))
    inverse = make(data, latent_dim=0, readout=True, proposal=partial(cls, guided=True))

    def loss_and_gradient():
        loss = inverse.part_losses(data, generator=seeded())["components"]
        gradients = torch.autograd.grad(loss, list(inverse.parameters()), materialize_grads=True)
        return torch.cat([loss[None], *(gradient.flatten() for gradient in gradients)])

    fast, steps = loss_and_gradient(), [ti.Step(k + 1) for k in range(8)]
    monkeypatch.setattr(teaching, "all_at_once", partial(teaching.row_by_row, steps=steps, truncate=None))
    assert_close(loss_and_gradient(), fast)


@pytest.mark.parametrize("cls", [GaussianProposal, JointProposal, FlowProposal])
def test_gradients_with_gaps_in_labels_and_actions(cls, data):
    gaps = {
        name: getattr(data[:4], name).masked_fill(torch.rand(4, 8, 1) < 0.3, torch.nan) for name in ("a", "y", "xhat")
    }
    data = replace(data[:4], **gaps)
    inverse = make(data, measurement_dim=1, latent_dim=1, proposal=partial(cls, width=4))
    parameter = inverse.memory.cell.bias_hh
    (gradient,) = torch.autograd.grad(inverse.part_losses(data, generator=seeded())["components"], parameter)
    direction, values = torch.randn_like(parameter), []
    with torch.no_grad():
        for step in (1e-6, -2e-6):
            parameter.add_(step * direction)
            values.append(inverse.part_losses(data, generator=seeded())["components"])
    assert_close(gradient @ direction, (values[0] - values[1]) / 2e-6, atol=1e-6)


def test_unlabelled_runs_do_not_count(data):
    inverse, data = make(data), data[:6]
    hidden = replace(data, xhat=data.xhat.masked_fill(torch.arange(6)[:, None, None] >= 2, torch.nan))
    assert_close(
        inverse.part_losses(hidden, generator=seeded())["components"],
        inverse.part_losses(data[:2], generator=seeded())["components"],
    )
    assert inverse.part_losses(hidden[2:])["components"] == 0


def test_the_readout_loss_is_the_scaled_error_of_the_origin(data):
    inverse = make(data, readout=True)
    with torch.no_grad():
        inverse.readout[-1].weight.zero_()
        inverse.readout[-1].bias.fill_(0.5)
    assert_close(inverse.part_losses(data)["readout"], 1.25)
