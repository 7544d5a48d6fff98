import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import factorial2

import torchinv as ti
from helpers import assert_close, double
from torchinv.core.point_rules import Cubature, CubatureQuadrature, GaussHermite, Unscented
from torchinv.core.space import Space
from torchinv.core.transforms import SecondOrder


def worst_error(rule, dim, degree):
    """Over all monomials of exactly this degree, against the standard normal's moments."""
    nodes, weights = rule.nodes(dim)
    monomials = [powers for powers in itertools.product(range(degree + 1), repeat=dim) if sum(powers) == degree]
    exact = [math.prod(0 if p % 2 else factorial2(max(p - 1, 0)) for p in powers) for powers in monomials]
    return max(abs(weights @ (nodes**powers).prod(1) - value) for powers, value in zip(monomials, exact, strict=True))


@pytest.mark.parametrize("dim", [2, 4])
@pytest.mark.parametrize(
    ("rule", "degree"),
    [
        (Unscented(1.0), 3),
        (Unscented(-1.0), 3),
        (Cubature(), 3),
        (CubatureQuadrature(3), 3),
        (GaussHermite(2), 3),
        (GaussHermite(3), 5),
        (GaussHermite(5), 9),
    ],
)
def test_each_rule_is_exact_up_to_its_degree_and_no_further(rule, degree, dim):
    assert max(worst_error(rule, dim, d) for d in range(degree + 1)) < 1e-9
    assert worst_error(rule, dim, degree + 1) > 0.1


def test_cubature_quadrature_is_exact_in_the_radius():
    nodes, weights = CubatureQuadrature(3).nodes(4)
    for power in range(6):
        chi_squared_moment = math.prod(4 + 2 * j for j in range(power))
        assert weights @ np.square(nodes).sum(1) ** power == pytest.approx(chi_squared_moment)


def test_second_order_and_quadrature_agree_on_a_quadratic():
    def quadratic(x):
        return torch.stack([x[..., 0] * x[..., 1] + x[..., 0], x[..., 1] ** 2, 3 * x[..., 0] ** 2 - x[..., 1]], -1)

    mean, cov = double([0.5, -1.0]), double([[2.0, 0.6], [0.6, 1.0]])
    taylor, points = (transform(quadratic, mean, cov, Space(3)) for transform in (SecondOrder(), GaussHermite(3)))
    assert_close(taylor.value, [0.6, 2.0, 7.75])
    for name in ("value", "slope", "noise_cov"):
        assert_close(getattr(taylor, name), getattr(points, name))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ti.QKF(ti.systems.Lorenz96()), r"3\^40 = 12,157,665,459,056,928,801 points.*CQKF, which has 240"),
        (lambda: ti.InverseQKF(ti.systems.Reentry(), order=4), "makes 16,777,216.*InverseCQKF"),
        (lambda: ti.DEKF(ti.systems.HeatConduction()), r"3\^100.*amplitude"),
        (lambda: ti.UKF(ti.systems.Linear3(), kappa=-3), "kappa must be a number above -3"),
    ],
)
def test_impossible_rules_are_refused_when_built(make, message):
    with pytest.raises(ti.InputError, match=message):
        make()
