"""Every proposal, observation model, resampler and loss of the configs, in every combination."""

from functools import cache
from pathlib import Path

import pytest
import torch
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

import torchinv as ti
from torchinv.training.building import build
from torchinv.training.losses import Loss

CONFIGS = Path(__file__).parents[2] / "configs"
LATENT, STATES, MEASUREMENTS = 1, 2, 1


def choices(group):
    return sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))


@cache
def spec(group, choice):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("common", [f"{group}={choice}"])[group], resolve=True)


@pytest.fixture(scope="module")
def data():
    system = ti.systems.VanDerPol(action_noise=1.0)
    return ti.simulate(system, ti.EKF(system), 4, 3, seed=0)


def make(cls, proposal, observation, data, **options):
    proposal, _, guided = proposal.partition("+")
    offers = {"system": ti.systems.VanDerPol(action_noise=1.0)}
    return cls(
        STATES,
        1,
        memory_dim=4,
        latent_dim=LATENT,
        guesses=0,  # which not every loss trains
        measurement_dim=MEASUREMENTS * (proposal == "joint"),
        proposal=build(spec("proposal", proposal) | {"width": 8} | ({"guided": True} if guided else {}), offers),
        observation=build(spec("observation", observation), offers),
        **options,
    ).fit_scaling(data)


def expected_refusal(proposal, observation, loss):
    if loss["action_nll"] and observation in ("score", "similarity"):
        return "not normalised"
    return "needs a proposal with a density" if loss["components"] and proposal == "assumed" else None


def check_every_loss(inverse, proposal, observation, data):
    estimate, parameters = inverse(data.x, data.a), dict(inverse.named_parameters())
    for name in choices("loss"):
        loss = Loss(**spec("loss", name))
        if reason := expected_refusal(proposal, observation, spec("loss", name)):
            with pytest.raises(ti.InputError, match=reason):
                loss.require_suitable(inverse)
            continue
        loss.require_suitable(inverse)
        value = loss(inverse, estimate, data, torch.ones(STATES))["loss"]
        gradients = torch.autograd.grad(value, list(parameters.values()), retain_graph=True, materialize_grads=True)
        assert value.isfinite()
        idle = [key for key, g in zip(parameters, gradients, strict=True) if not 0 < g.norm() < torch.inf]
        # A mixture's latent coordinates serve only the observation model, and a known one has no use for them.
        is_unread = proposal.startswith("mixture") and observation == "known"
        assert [key for key in idle if not (is_unread and key.startswith("proposal.latent."))] == [], name


@pytest.mark.slow
@pytest.mark.parametrize("observation", choices("observation"))
@pytest.mark.parametrize("proposal", [*choices("proposal"), "flow+guided", "joint+guided", "mixture+guided"])
def test_particle_filter(proposal, observation, data):
    for name in choices("resampler") if "+" not in proposal else ["soft"]:
        size = {"dim": STATES + LATENT + MEASUREMENTS * (proposal == "joint")} if name == "transformer" else {}
        resampler = build(spec("resampler", name) | size)
        inverse = make(ti.DifferentiableInversePF, proposal, observation, data, particles=5, resampler=resampler)
        check_every_loss(inverse, proposal, observation, data)


@pytest.mark.parametrize("observation", choices("observation"))
@pytest.mark.parametrize("proposal", choices("proposal"))
def test_ensemble_filter(proposal, observation, data):
    if proposal == "guided" or observation not in ("gaussian", "known"):
        with pytest.raises(ti.InputError, match="needs weights" if proposal == "guided" else "A Kalman gain needs"):
            make(ti.DifferentiableInverseEnKF, proposal, observation, data)
    else:
        inverse = make(ti.DifferentiableInverseEnKF, proposal, observation, data, members=5)
        check_every_loss(inverse, proposal, observation, data)
