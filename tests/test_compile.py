"""A compiled step is one graph, and gives what the plain one does."""

import copy

import pytest
import torch

import torchinv as ti
from helpers import assert_close, assert_same, seeded, sequences
from torchinv.resampling import OptimalTransport

FILTERS = {
    "EKF": ti.EKF,
    "UKF": ti.UKF,
    "EnKF": lambda system: ti.EnKF(system, 8),
    "PF-ot": lambda system: ti.PF(system, 8, resampler=OptimalTransport()),
    "InverseUKF": ti.InverseUKF,
    "InverseEnKF": lambda system: ti.InverseEnKF(system, members=8),
    "InversePF": lambda system: ti.InversePF(system, particles=8),
}


@pytest.fixture(autouse=True)
def _fresh_compiler():
    """It remembers which sizes have varied, also from one filter to the next."""
    torch.compiler.reset()
    yield
    torch.compiler.reset()


def runner(module, system, runs=3):
    data = ti.simulate(system, ti.EKF(system), runs=runs, steps=6, seed=0)
    return lambda module: module(*sequences(module, data), generator=seeded())


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_one_graph_serves_every_step(name):
    system, graphs = ti.systems.VanDerPol().double(), []
    module = FILTERS[name](system)
    run = runner(module, system)
    plain = run(module)
    module.compile(fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    assert_same(run(module), plain)
    assert_same(run(copy.deepcopy(module)), plain)
    assert len(graphs) == 1
    more = runner(module, system, runs=5)
    assert_same(more(module), more(copy.deepcopy(module)))


@pytest.mark.slow
def test_gradients_pass_through_a_compiled_step():
    noise = torch.nn.Parameter(torch.tensor(0.3))
    prior = ti.Gaussian([0.0, 1.0], 1.0)
    system = ti.System(lambda x: x.flip(-1).sin(), [[1.0, 0.5]], process_noise=noise, sensor_noise=0.2, prior=prior)
    module = ti.EKF(system.double())
    run = runner(module, system)
    plain = run(module)
    module.compile(fullgraph=True, backend="aot_eager")
    compiled = run(module)
    assert_same(compiled, plain)
    gradients = [torch.autograd.grad(out.log_likelihood.sum(), list(module.parameters())) for out in (compiled, plain)]
    assert_close(*(gradient[0] for gradient in gradients))
