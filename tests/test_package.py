import ast
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchinv as ti
from helpers import assert_same, seeded

LAYERS = ["core", "model", "systems", "resampling", "forward", "inverse", "rkhs", "learned"]
LAYERS += ["metrics", "data", "training", "cli"]


def test_import_loads_no_heavy_library():
    heavy = "{'lightning', 'hydra', 'omegaconf', 'matplotlib', 'ot', 'pandas'}"
    code = f"import sys, torchinv; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_imports_point_only_to_earlier_layers():
    for rank, layer in enumerate(LAYERS):
        for file in (Path(ti.__file__).parent / layer).glob("*.py"):
            imports = [n.module for n in ast.walk(ast.parse(file.read_text())) if isinstance(n, ast.ImportFrom)]
            used = {name.split(".")[1] for name in imports if name.startswith("torchinv.")}
            assert used <= set(LAYERS[: rank + 1]), file


class NamedDevices(torch.overrides.TorchFunctionMode):
    """Fails when a tensor is made on the default device, which need not be that of the filter."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        factories = ("zeros", "ones", "full", "eye", "arange", "linspace", "rand", "randn", "tensor")
        result = function(*args, **(kwargs or {}))
        if any(function is getattr(torch, name) for name in factories) and result.ndim:  # A scalar suits any device.
            assert "device" in (kwargs or {}), function
        return result


def test_new_tensors_follow_the_device_of_the_filter():
    system = ti.systems.VanDerPol()
    data = ti.simulate(system, ti.EKF(system), runs=2, steps=3, seed=0)
    transport = ti.resampling.OptimalTransport()
    filters = [ti.InverseEKF(system), ti.InverseUKF(system), ti.InverseEnKF(system), ti.InversePF(system)]
    filters += [ti.DifferentiableInversePF(2, 1, resampler=transport), ti.DifferentiableInverseEnKF(2, 1)]
    for module in filters:
        expected = module(data.x, data.a, generator=seeded())
        with NamedDevices():
            assert_same(module(data.x, data.a, generator=seeded()), expected)


@pytest.mark.parametrize("weights_only", [True, False])
def test_runs_that_an_earlier_release_pickled_still_open(weights_only):
    system = ti.systems.Linear3()
    data = torch.load(Path(__file__).parent / "model/released_runs.pt", weights_only=weights_only)
    assert isinstance(data, ti.Trajectories)
    torch.testing.assert_close(ti.KF(system)(data.y).mean, data.xhat)
