"""What several test files share."""

import pytest
import torch

import torchinv as ti
from torchinv.cli import main

QUICK = (
    "pretrain.steps=0",
    "trainer.max_epochs=2",
    "trainer.log_every_n_steps=1",
    "data.batches_per_epoch=2",
    "data.batch_size=4",
    "data.train_runs=16",
    "data.val_runs=12",
    "data.test_runs=12",
    "data.steps=8",
)


def cli(*arguments):
    main([str(argument) for argument in arguments])


def cli_error(*arguments):
    """The message with which a command fails. Exiting with a string gives status 1."""
    with pytest.raises(SystemExit) as stop:
        cli(*arguments)
    message = stop.value.code
    assert message.startswith("error: ")
    assert len(message.splitlines()) <= 3
    return message


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def double(values):
    return torch.tensor(values, dtype=torch.float64)


def assert_close(actual, expected, atol=1e-9, rtol=0.0):
    actual = torch.as_tensor(actual).detach()
    expected = expected.detach() if isinstance(expected, torch.Tensor) else double(expected)
    torch.testing.assert_close(actual, expected.to(actual.dtype).expand_as(actual), atol=atol, rtol=rtol)


def random_walk(**overrides):
    """A scalar linear system in float64, for closed forms."""
    defaults = {
        "f": [[1.0]],
        "h": [[1.0]],
        "g": [[1.0]],
        "process_noise": 1.0,
        "sensor_noise": 1.0,
        "action_noise": 1.0,
        "prior": ti.Gaussian([0.0], 1.0),
    }
    return ti.System(**(defaults | overrides)).double()


def sequences(module, data):
    """What a call of `module` takes of these runs."""
    return (data.y,) if isinstance(module, ti.ForwardFilter) else (data.x, data.a)


def assert_same(estimate, expected, atol=1e-9):
    for name in ("mean", "cov", "log_likelihood"):
        assert_close(getattr(estimate, name), getattr(expected, name), atol)
