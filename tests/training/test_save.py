from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torchinv as ti
from helpers import assert_same, random_walk, seeded


def linear(**changes):
    noises = {"process_noise": 0.1, "sensor_noise": np.diag([1.0, 2.0]), "action_noise": ti.Laplace(0.0, 0.3)}
    options = noises | {"prior": ti.Gaussian(torch.zeros(2), 1.0)} | changes
    return ti.System(np.array([[0.9, 0.1], [0.0, 0.8]]), [[1, 0], [0, 1]], [[1.0, 1.0]], **options)


def marked_system():
    system = ti.learnable(ti.systems.Growth(decay=0.4), {"growth": 20.0})
    return ti.learnable(ti.InversePF(system, ti.EnKF(system, 6), 5), ["assumed.process_noise", "assumed.inflation"])


def marked_through_another_filter():
    system = ti.systems.Linear3()
    inverse = ti.InverseKF(system)
    ti.learnable(ti.KF(system), ["sensor_noise"])
    return inverse


def changed_later():
    inverse = ti.InversePF(linear(), particles=4, resampler=ti.resampling.Soft(0.5, ti.resampling.Stratified()))
    inverse.particles, inverse.resampler.mixing = 9, 0.9
    return inverse


def with_known_parts():
    system = ti.systems.Growth()
    parts = {
        "proposal": partial(ti.learned.AssumedProposal, system=system, assumed=ti.EKF(system), width=4),
        "observation": partial(ti.learned.KnownObservation, system=system),
    }
    return ti.learnable(ti.DifferentiableInversePF(1, 1, particles=5, **parts), ["assumed.decay"])


FILTERS = {
    "arrays": lambda: ti.KF(linear()),
    "double": lambda: ti.InverseUKF(ti.systems.VanDerPol(substeps=2)).double(),
    "parameter": lambda: ti.InverseKF(random_walk(sensor_noise=nn.Parameter(torch.tensor(2.0)))),
    "options": lambda: ti.EKF(linear(), correntropy=ti.Correntropy(3.0), prior=ti.Gaussian([1, 2], [1, 3])),
    "rkhs": lambda: ti.RKHSEKF(ti.systems.Growth(), dictionary=ti.SlidingWindow(3)),
    "gru": lambda: ti.InverseGRU(2, 1, angles=range(1), memory_dim=np.int64(4)),
    "class as a part": lambda: ti.DifferentiableInverseEnKF(1, 1, members=5, proposal=ti.learned.FlowProposal),
    **{make.__name__: make for make in (marked_system, marked_through_another_filter, changed_later, with_known_parts)},
}


def parts(module):
    return [key for key, _ in module.named_modules() if "parametrizations" not in key]


def estimates(module):
    is_inverse = isinstance(module, ti.InverseFilter)
    sizes = (module.space.dim, module.action_dim) if is_inverse else (module.measurement_dim,)
    return module(*(torch.randn(2, 4, n, generator=seeded()).to(module.zeros()) for n in sizes), generator=seeded())


@pytest.mark.parametrize("name", FILTERS)
def test_a_saved_filter_comes_back_whole_and_can_be_saved_again(name, tmp_path):
    module = loaded = FILTERS[name]().eval()
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.05
    for _ in range(2):
        ti.save(loaded, tmp_path / "own.ckpt")
        loaded = ti.load(tmp_path / "own.ckpt")
        assert_same(estimates(loaded), estimates(module), atol=0)
        # Shared parts appear once in these lists, so they show what is tied.
        assert [key for key, _ in loaded.named_parameters()] == [key for key, _ in module.named_parameters()]
        assert parts(loaded) == parts(module)


@pytest.mark.parametrize("name", [name for name in ti.systems.__all__ if name != "System"])
def test_every_built_in_system(name, tmp_path):
    module = ti.EnKF(getattr(ti.systems, name)(), 5)
    ti.save(module, tmp_path / "own.ckpt")
    torch.testing.assert_close(ti.load(tmp_path / "own.ckpt").state_dict(), module.state_dict())


@pytest.mark.parametrize("name", [name for name in ti.__all__ if name.endswith(("KF", "PF")) and "Diff" not in name])
def test_every_known_model_filter(name, tmp_path):
    system = ti.systems.Linear3Input() if "UnknownInput" in name else ti.systems.Linear3()
    module = getattr(ti, name)(system)
    ti.save(module, tmp_path / "own.ckpt")
    assert repr(ti.load(tmp_path / "own.ckpt")) == repr(module)


class Mine(ti.EKF):
    pass


def replaced():
    inverse = ti.InversePF(linear())
    inverse.resampler = ti.resampling.Soft()
    return inverse


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ti.EKF(random_walk(f=lambda x: x.sin())), "f is <lambda>, which is your own code"),
        (lambda: ti.EKF(random_walk(h=nn.Linear(1, 1))), "h is a Linear"),
        (lambda: ti.InversePF(system := linear(), Mine(system)), "assumed is a Mine"),
        (replaced, "'resampler' was changed"),
    ],
)
def test_other_filters_are_refused_with_advice(make, cause, tmp_path):
    with pytest.raises(ti.InputError, match=f"{cause}.*state_dict"):
        ti.save(make(), tmp_path / "own.ckpt")
    assert not list(tmp_path.iterdir())


def test_a_recipe_cannot_name_other_code(tmp_path):
    ti.save(ti.KF(linear()), tmp_path / "own.ckpt")
    content = torch.load(tmp_path / "own.ckpt", weights_only=True)
    content["torchinv"]["recipe"]["filter"]["prior"] = {"_target_": "os.mkdir", "path": str(tmp_path / "ran")}
    torch.save(content, tmp_path / "own.ckpt")
    with pytest.raises(ti.InputError, match="not one of torchinv's model classes"):
        ti.load(tmp_path / "own.ckpt")
    assert not (tmp_path / "ran").exists()
