"""RMSE figures from an independent NumPy transcription of the thesis.

They are Monte Carlo results themselves, so each comparison allows for the error of both sides. Van der
Pol's errors are heavy-tailed, and 100 runs underestimate their own spread, so the tests take at least 400.
"""

from functools import partial

import pytest
import torch

import torchinv as ti

Growth, Linear3, VanDerPol = ti.systems.Growth, ti.systems.Linear3, ti.systems.VanDerPol
PrintedEnKF = partial(ti.EnKF, sampled_gain=True)
ROWS = {
    # system, attacker, runs, particles, members, then forward, I-EKF, I-PF and I-EnKF as printed
    "Linear3, KF": (Linear3, ti.KF, 400, 100, 500, ["1.61", "0.75", "0.75", "0.84"]),
    "Growth, EnKF": (Growth, partial(PrintedEnKF, members=25), 1000, 50, 50, ["6.0", "14.0", "10.4", "3.3 3.8"]),
    "Growth, PF": (Growth, partial(ti.PF, particles=25), 1000, 50, 50, ["6.7", "14.7", "9.9", "5.0"]),
    "VanDerPol, EKF": (VanDerPol, ti.EKF, 100, 200, 50, ["0.63", "0.105", "0.145", "0.146"]),
    "VanDerPol, EnKF": (VanDerPol, partial(PrintedEnKF, members=30), 100, 200, 50, ["0.76", "0.28", "0.37", "0.150"]),
}


def assert_within_error(name, mean, truth, printed, reference_runs):
    per_run = (mean - truth).square().sum(-1).mean(1)
    rmse = per_run.mean().sqrt()
    standard_error = per_run.std() / len(per_run) ** 0.5 / (2 * rmse)
    rounding = 0.5 * 10 ** -len(printed.rpartition(".")[2])
    margin = 3 * standard_error * (1 + len(per_run) / reference_runs) ** 0.5 + rounding
    bounds = [float(value) for value in printed.split()]
    print(f"{name}: {rmse:.3f} +- {standard_error:.3f}, reference {printed}")
    assert min(bounds) - margin <= rmse <= max(bounds) + margin, name


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Redrew")
@pytest.mark.parametrize("row", ROWS)
@torch.no_grad()
def test_row(row):
    make_system, attacker, runs, particles, members, figures = ROWS[row]
    system = make_system()
    data = ti.simulate(system, attacker(system), max(runs, 400), seed=0)
    assert_within_error(f"{row}, forward", data.xhat, data.x, figures[0], runs)
    assumed = ti.EKF(system, prior=system.inverse_prior)
    inverses = (
        ti.InverseEKF(system, assumed),
        ti.InversePF(system, assumed, particles),
        ti.InverseEnKF(system, None, members, sampled_gain=True),
    )
    for inverse, figure in zip(inverses, figures[1:], strict=True):
        assert_within_error(f"{row}, {type(inverse).__name__}", inverse(data.x, data.a).mean, data.xhat, figure, runs)
