import math

import pytest
import torch

import torchinv as ti
from helpers import assert_close, double


def test_a_high_order_gives_the_matrix_exponential():
    x = double([3.0, -4.0, 20.0])
    rates = double([[-10, 10, 0], [28 - 20, -1, 0], [-4, 0, -8 / 3]])
    step = {order: ti.systems.LorenzTaylor(order=order).double().dynamics.expected(x, ti.Step(1)) for order in (1, 12)}
    assert_close(step[1], x + 0.02 * rates @ x)
    assert_close(step[12], torch.linalg.matrix_exp(0.02 * rates) @ x)


def test_a_tilt_turns_the_sensor_about_each_axis():
    turn = ti.systems.LorenzTaylor(tilt=0.01).double().sensor.expected(torch.eye(3).double(), ti.Step(1)).T
    assert_close(turn, torch.eye(3) + math.radians(0.01) * double([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]), atol=1e-7)


@pytest.mark.parametrize("settings", [{"order": 0}, {"order": 2.5}, {"tilt": "a"}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ti.InputError, match=next(iter(settings))):
        ti.systems.LorenzTaylor(**settings)
