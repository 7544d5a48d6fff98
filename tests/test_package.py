import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchinv as ti
from helpers import assert_same, seeded

LAYERS = ["core", "model", "systems", "resampling", "forward", "inverse", "rkhs", "learned"]
LAYERS += ["foresight", "hindsight", "live", "metrics", "data", "analysis", "plots", "training", "cli"]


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


def sources():
    root = Path(ti.__file__).parents[1]
    for file in (root / "torchinv").rglob("*.py"):
        name = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
        yield name, list(ast.walk(ast.parse(file.read_text("utf-8"))))


def imported(nodes, modules=()):
    """Wherever they stand, also within a function. `from package import module` counts as that module."""
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (name if (name := f"{node.module}.{a.name}") in modules else node.module for a in node.names)


def test_imports_form_no_circle():
    modules = dict(sources())
    graph = {name: set(imported(nodes, modules)) for name, nodes in modules.items()}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("torchinv.training.building") < order.index("torchinv") < order.index("torchinv.cli")


def test_no_config_object_goes_below_the_command_line():
    # These only keep a command's config in a checkpoint, and rebuild the filter from it.
    keepers = {f"torchinv.training.{name}" for name in ("building", "checkpoint", "migration", "outputs")}
    for name, nodes in sources():
        if name.startswith(("torchinv.cli", "torchinv.__main__")):
            continue
        assert not [one for one in imported(nodes) if one.startswith(("hydra", "omegaconf", "torchinv.cli"))], name
        words = {node.arg for node in nodes if isinstance(node, ast.arg)}
        words |= {node.attr for node in nodes if isinstance(node, ast.Attribute)}
        assert name in keepers or not [word for word in words if word.endswith(("config", "cfg"))], name


@pytest.mark.slow
def test_mistakes_are_found_before_the_slow_imports(tmp_path):
    (tmp_path / "log.csv").write_text("x0,b0\n1,2\n")
    code = f"""
import sys
from torchinv.cli import main
for words in ("train inverse.particles=0", "train data.path={tmp_path}", "evaluate data.path={tmp_path} system=growth"):
    try:
        main(words.split())
    except SystemExit as stop:
        print(stop.code)
print({{'lightning', 'matplotlib', 'tensorboard'}} & set(sys.modules))
"""
    particles, *columns, loaded = subprocess.check_output([sys.executable, "-c", code], text=True).splitlines()
    assert "particles must be" in particles
    assert ["has no column 'a0'" in line for line in columns] == [True, True]
    assert loaded == "set()"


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
