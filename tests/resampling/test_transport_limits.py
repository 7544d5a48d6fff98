"""Transport resampling at the edges of its range. test_transport.py has the ordinary cases."""

import pytest
import torch

import torchinv as ti
from helpers import assert_close, random_walk, seeded
from torchinv.resampling import OptimalTransport, sinkhorn
from torchinv.resampling.transport import MAX_PARTICLES

converging = pytest.mark.filterwarnings("error::torchinv.ConvergenceWarning")
DTYPES = [torch.float32, torch.float64]


def problem(runs=2, count=20, dtype=torch.float64):
    return torch.randn(runs, count, 2, dtype=dtype), torch.randn(runs, count, dtype=dtype)


def solved(positions, logits, *settings, **options):
    """The new positions, and the gradients to the old ones and to the logits."""
    inputs = positions.clone().requires_grad_(), logits.clone().requires_grad_()
    out = OptimalTransport(*settings, **options)(inputs[0], inputs[1].log_softmax(-1)).positions(inputs[0])
    return out, *torch.autograd.grad(out.sin().sum(), inputs)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("lost", [1e30, torch.inf, torch.nan])
@converging
def test_where_a_weightless_particle_lies_does_not_matter(dtype, lost):
    positions, logits = problem(dtype=dtype)
    logits[:, :5] = -torch.inf
    expected = solved(positions, logits)
    positions[:, :5] = lost
    results = solved(positions, logits)
    torch.testing.assert_close(results, expected, atol=0, rtol=0)
    assert all(gradient[:, :5].eq(0).all() for gradient in results[1:])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("count", [1, 2, 20])
@converging
def test_identical_particles_stay_where_they_are(dtype, count):
    positions, logits = problem(count=count, dtype=dtype)
    out, to_positions, to_logits = solved(torch.full_like(positions, 3.0), logits)
    assert_close(out, 3.0)
    assert_close(to_positions.sum(1), count * torch.tensor(3.0, dtype=dtype).cos(), atol=1e-4)
    assert_close(to_logits, 0.0)


@pytest.mark.filterwarnings("ignore::torchinv.ConvergenceWarning")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("epsilon", [0.05, 1e-3, 1e-6])
@pytest.mark.parametrize("hard", ["plain", "zero weights", "one weight", "twins"])
def test_a_small_epsilon_stays_finite_and_within_the_cloud_even_if_cut_short(dtype, epsilon, hard):
    positions, logits = problem(dtype=dtype)
    if hard == "twins":
        positions[:, :10] = positions[:, 10:]
    elif hard != "plain":
        logits[:, 1 if hard == "one weight" else 10 :] = -torch.inf
    out, *gradients = solved(positions, logits, epsilon, max_iterations=50)
    assert_close(out, out.clamp(positions.amin(1, keepdim=True), positions.amax(1, keepdim=True)), atol=1e-5)
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("epsilon", [0.1, 1e-3], ids=["scaling form", "log form"])
def test_both_passes_warn_when_cut_short(epsilon):
    with pytest.warns(ti.ConvergenceWarning, match="in 2 iterations. Raise epsilon") as caught:
        solved(*problem(), epsilon, max_iterations=2)
    forward, backward = (str(w.message) for w in caught if w.category is ti.ConvergenceWarning)
    assert "did not reach its tolerance" in forward
    assert "gradient" in backward


@converging
def test_chunks_change_nothing(monkeypatch):
    positions, logits = problem(runs=5)
    whole = solved(positions, logits, tolerance=1e-13)
    monkeypatch.setattr(sinkhorn, "CHUNK_ENTRIES", 2 * 20**2)
    torch.testing.assert_close(solved(positions, logits, tolerance=1e-13), whole, atol=1e-8, rtol=0)


@converging
def test_the_log_form_has_the_gradients_of_the_scaling_form(monkeypatch):
    positions, logits = problem()
    logits[:, :5] = -torch.inf
    scaling = solved(positions, logits, tolerance=1e-13)
    monkeypatch.setitem(sinkhorn.SCALING_FORM_LIMITS, torch.float64, 0.0)
    torch.testing.assert_close(solved(positions, logits, tolerance=1e-13), scaling, atol=1e-8, rtol=0)


def saved_bytes(count, epsilon, iterations):
    sizes = []

    def pack(tensor):
        sizes.append(tensor.numel() * tensor.element_size())
        return tensor

    positions, logits = (part.requires_grad_() for part in problem(count=count))
    resampler = OptimalTransport(epsilon, tolerance=1e-300, max_iterations=iterations)
    hooks = torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor)
    with hooks, pytest.warns(ti.ConvergenceWarning, match=f"in {iterations} iterations"):  # so it took them all
        resampler(positions, logits.log_softmax(-1))
    return sum(sizes)


@pytest.mark.parametrize("epsilon", [0.1, 1e-3], ids=["scaling form", "log form"])
def test_what_backward_keeps_grows_with_neither_iterations_nor_pairs(epsilon):
    size = saved_bytes(20, epsilon, 2)
    assert saved_bytes(20, epsilon, 100) == size > 0
    assert saved_bytes(200, epsilon, 2) <= 10 * size


@pytest.mark.parametrize(
    "make",
    [
        lambda count: ti.PF(random_walk(), count, resampler=OptimalTransport()),
        lambda count: ti.InversePF(random_walk(), particles=count, resampler=OptimalTransport()),
        lambda count: ti.DifferentiableInversePF(1, 1, particles=count, resampler=OptimalTransport()),
        lambda count: ti.DifferentiableInversePF(1, 1, training_particles=count, resampler=OptimalTransport()),
    ],
    ids=["PF", "InversePF", "learned", "learned in training"],
)
def test_a_filter_with_too_many_particles_is_refused_when_built(make):
    assert isinstance(make(MAX_PARTICLES).resampler, OptimalTransport)
    with pytest.raises(ti.InputError, match=r"10,001 particles would need up to 4\.0 GB.*limit is 10,000 particles"):
        make(MAX_PARTICLES + 1)


def test_a_direct_call_is_refused_before_any_arithmetic():
    with pytest.raises(ti.InputError, match=r"1,000,000 particles would need up to 40,000\.0 GB"):
        OptimalTransport()(torch.empty(10**6, 2, device="meta"), torch.empty(10**6, device="meta"), seeded())
