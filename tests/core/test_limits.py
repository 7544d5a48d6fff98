import pytest

import torchinv as ti
from helpers import random_walk
from torchinv.core import limits

HUGE = 10**12  # Anything that allocated before it checked would fail in another way.


@pytest.mark.parametrize(
    ("require", "limit"),
    [(limits.require_states, 20_000), (limits.require_dim, 100_000), (limits.require_samples, 10_000_000)],
)
def test_a_limit_is_the_last_size_allowed(require, limit):
    assert require("size", limit) == limit
    with pytest.raises(ti.InputError, match=f"size is {limit + 1:,}, and the limit is {limit:,}"):
        require("size", limit + 1)
    for wrong in (0, 2.0, True, "3", None):
        with pytest.raises(ti.InputError, match="size must be a whole number of at least 1"):
            require("size", wrong)


def test_a_size_in_bytes_is_refused_with_advice():
    limits.require_bytes("It takes", 8 * 10**9, 8 * 10**9, "Split it.")
    with pytest.raises(ti.InputError, match=r"It takes 8\.5 GB, and the limit is 8 GB\. Split it\."):
        limits.require_bytes("It takes", 85 * 10**8, 8 * 10**9, "Split it.")


@pytest.mark.parametrize(
    ("cls", "name"),
    [
        *((cls, "particles") for cls in (ti.PF, ti.GPF, ti.GSPF, ti.InversePF, ti.InverseGPF, ti.InverseGSPF)),
        *((cls, "members") for cls in (ti.EnKF, ti.InverseEnKF, ti.RKHSEnKF, ti.InverseRKHSEnKF)),
        *((cls, "components") for cls in (ti.GSEKF, ti.GSPF, ti.InverseGSEKF, ti.InverseGSPF)),
    ],
)
def test_a_filter_refuses_a_huge_count(cls, name):
    with pytest.raises(ti.InputError, match=f"{name} is {HUGE:,}, and the limit is"):
        cls(random_walk(), **{name: HUGE})


@pytest.mark.parametrize(
    ("cls", "name"),
    [
        *((ti.InverseGRU, name) for name in ("state_dim", "action_dim", "input_dim", "memory_dim", "width")),
        *((ti.DifferentiableInversePF, name) for name in ("state_dim", "particles", "latent_dim")),
        (ti.DifferentiableInverseEnKF, "members"),
    ],
)
def test_a_learned_filter_refuses_a_huge_size(cls, name):
    with pytest.raises(ti.InputError, match=f"{name} is {HUGE:,}, and the limit is"):
        cls(**({"state_dim": 2, "action_dim": 1} | {name: HUGE}))


@pytest.mark.parametrize(
    ("make", "name"),
    [(ti.systems.Lorenz96, "states"), (ti.systems.HeatConduction, "cells"), (random_walk, "input_dim")],
)
def test_a_system_refuses_a_huge_size(make, name):
    with pytest.raises(ti.InputError, match=f"{name} is {HUGE:,}, and the limit is"):
        make(**{name: HUGE})


def test_a_huge_simulation_is_refused_with_its_size():
    system = random_walk()
    with pytest.raises(ti.InputError, match=r"1,000,000 runs of 1,000,000 steps take 24,000\.0 GB.*Simulate fewer"):
        ti.simulate(system, ti.KF(system), 10**6, 10**6)
