"""Every attacker, defender and assumed filter that the configs offer, on every system."""

import contextlib
import warnings

import hydra
import pytest
import torch
from omegaconf import OmegaConf

import torchinv as ti
from torchinv.cli.launch import CONFIGS
from torchinv.training.building import build

LINEAR_ONLY = ("kf", "unknown_input_kf")
NEED_TRAINING = ("dpf", "denkf", "trained")  # tests/cli/test_learned_forward.py has them


def choices(group, without=()):
    return sorted({file.stem for file in (CONFIGS / group).glob("*.yaml")} - set(without))


@pytest.fixture(scope="module")
def specs():
    def spec(group, name):
        with hydra.initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return OmegaConf.to_container(hydra.compose("common", [f"{group}={name}"])[group], resolve=True)

    return {
        group: {name: spec(group, name) for name in choices(group)}
        for group in ("system", "forward", "inverse", "assumed")
    }


@pytest.mark.slow
def test_every_forward_choice_can_be_assumed(specs):
    ready = {name: spec for name, spec in specs["forward"].items() if name not in ("dpf", "denkf")}  # once trained
    assert specs["assumed"] == ready | {"default": {}}


@pytest.mark.slow
def test_every_filter_has_a_config(specs):
    configured = {spec["_target_"] for group in ("forward", "inverse") for spec in specs[group].values() if spec}
    classes = [getattr(ti, name) for name in ti.__all__ if isinstance(getattr(ti, name), type)]
    filters = [cls for cls in classes if issubclass(cls, ti.ForwardFilter | ti.InverseFilter)]
    assert {f"torchinv.{cls.__name__}" for cls in filters if not cls.__abstractmethods__} == configured - {
        "torchinv.load"
    }


@pytest.fixture(scope="module")
def against_every_attacker(specs):
    """One batch with a run of each attacker, which a defender cannot tell from separate batches."""
    oscillator = ti.systems.VanDerPol()
    system = ti.systems.VanDerPol(
        f=lambda x, u: oscillator.dynamics.expected(x, ti.Step(1)) + u, input_dim=1, inputs=torch.sin
    )
    names = choices("forward", without=LINEAR_ONLY + NEED_TRAINING)
    attackers = [build(specs["forward"][name], {"system": system}) for name in names]
    runs = [ti.simulate(system, attacker, 1, 3, seed=0) for attacker in attackers]
    return system, torch.cat([data.x for data in runs]), torch.cat([data.a for data in runs])


@pytest.mark.slow
@pytest.mark.parametrize("inverse", choices("inverse", without=["dpf", "denkf", "gru", "none"]))
@torch.no_grad()
def test_each_triple_runs_or_is_refused_with_the_reason(specs, against_every_attacker, inverse):
    system, x, a = against_every_attacker
    takes_any = inverse.endswith(("pf", "enkf"))
    small = {key: 8 for key in ("particles", "members") if key in specs["inverse"][inverse]}
    for name in choices("assumed", without=NEED_TRAINING):
        assumed = specs["assumed"][name]
        if name in LINEAR_ONLY or (inverse, name) == ("unknown_input_ikf", "default"):
            refusal = "KF needs .*linear"
        elif inverse.startswith("rkhs") and name != "default":
            refusal = "takes no assumed filter"
        elif inverse.startswith("unknown_input") and not name.startswith(("default", "unknown_input")):
            refusal = "can assume an UnknownInputKF"
        elif inverse == "idekf" and name not in ("default", "dekf"):
            refusal = "InverseDEKF assumes a DEKF"
        elif inverse.startswith("one_step") and not name.startswith(("default", "one_step")):
            refusal = "can assume a OneStepEKF"
        elif (inverse, name) == ("iqkf", "gsekf"):
            refusal = "43,046,721 points"
        elif (name.endswith(("pf", "enkf", "imm")) or name.startswith("rkhs")) and not takes_any:
            refusal = "can assume a KF, EKF.*can assume any forward filter"
        else:
            refusal = "KF needs a linear f" if inverse.endswith("ikf") else None
        with pytest.raises(ti.InputError, match=refusal) if refusal else contextlib.nullcontext():
            out = build(specs["inverse"][inverse] | small | {"assumed": assumed}, {"system": system})(x, a)
            assert out.finite.all(), name
            assert out.log_likelihood.isfinite().all(), name


@pytest.mark.slow
@pytest.mark.parametrize("name", choices("system", without=["none"]))
@torch.no_grad()
def test_each_system_works_with_each_family(specs, name):
    system = build(specs["system"][name])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if name.startswith("fm_"):  # Its phase moves by about 10 rad a step.
            warnings.filterwarnings("ignore", ".*sigma points wrap", ti.AccuracyWarning)
        for attacker in (ti.EKF(system), ti.UKF(system), ti.PF(system), ti.EnKF(system)):
            data = ti.simulate(system, attacker, 2, 4, seed=0)
        small = [ti.InverseUKF, ti.InverseSOEKF] if system.state_dim < 10 else []
        families = [ti.InverseKF] if system.closed_loop else [ti.InverseEKF, ti.InverseEnKF, *small]
        for inverse in (ti.InversePF(system, particles=5), *(family(system) for family in families)):
            assert inverse(data.x, data.a, **data.context).finite.all()
