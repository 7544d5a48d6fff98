"""Describes a filter as plain data from which it can be built again, whatever way it was made."""

from collections import defaultdict
from collections.abc import Mapping
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.parametrize import type_before_parametrizations

from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.core.recipe import Foreign, arguments
from torchinv.model.learnable import ASSUMED, Departure, Place, assuming_part, attach
from torchinv.training.building import PUBLIC, as_dtype, build

Recipe = dict[str, Any]
"""The constructor calls as `_target_` mappings, the dtype, the learnable numbers, and settings that changed later."""


def recipe_of(module: Filter) -> Recipe:
    """It is tried out first, so that a recipe which would give another filter is never saved."""
    recipe = {
        "filter": _spec(module, {}, "the filter"),
        "dtype": str(module.zeros().dtype).removeprefix("torch."),
        "learnable": _learnable(module),
        "changed": {},
    }
    with torch.random.fork_rng(devices=[]):
        copy = cooked(recipe)
    parts, copies = _parts(module), _parts(copy)
    for path in sorted(parts.keys() | copies.keys()):
        if path not in parts or path not in copies or _outline(parts[path]) != _outline(copies[path]):
            raise InputError(f"its part '{path or type(module).__name__}' was changed after it was built")
        settings, built = _settings(parts[path]), _settings(copies[path])
        if changed := {name: settings[name] for name in built if settings.get(name, built[name]) != built[name]}:
            recipe["changed"][path] = changed
    return recipe


def cooked(recipe: Mapping[str, Any]) -> Filter:
    """The filter of a recipe, with fresh weights. It runs no code but torchinv's own."""
    module = build(recipe["filter"], trust=False)
    if not isinstance(module, Filter):
        raise InputError(f"The checkpoint holds no filter, but a {type(module).__name__}.")
    module.to(as_dtype(recipe["dtype"]))
    if any(mark["name"].startswith(ASSUMED) for mark in recipe["learnable"]) and (holder := assuming_part(module)):
        holder.assumed = deepcopy(holder.assumed, {id(parameter): parameter for parameter in holder.parameters()})
    for mark in recipe["learnable"]:
        places = dict.fromkeys(Place(module.get_submodule(path), name) for path, name in mark["places"])  # type: ignore[arg-type]
        # A constructor may have marked some itself.
        if unmarked := [place for place in places if place.attribute not in _stacks(place.owner)]:
            attach(Departure(mark["name"], mark["start"].to(module.zeros()), mark["positive"]), unmarked)
    for path, changed in recipe["changed"].items():
        part = module.get_submodule(path)
        vars(part).update({name: changed[name] for name in _settings(part) if name in changed})
    return module


def _spec(value: Any, shared: dict[int, int], name: str) -> Any:
    if isinstance(value, nn.Module | nn.Parameter):
        if id(value) in shared:
            return {"_same_": shared[id(value)]}
        number = shared[id(value)] = len(shared)
        if isinstance(value, nn.Parameter):
            return {"_id_": number, "_parameter_": value.detach().cpu(), "requires_grad": value.requires_grad}
        target = _public_name(type_before_parametrizations(value), name)
        return {"_id_": number, "_target_": target, **_spec(arguments(value), shared, name)}
    if isinstance(value, type):
        value = partial(value)
    if isinstance(value, partial):
        return {"_target_": _public_name(value.func, name), "_partial_": True, **_spec(value.keywords, shared, name)}
    if isinstance(value, Foreign):
        raise InputError(f"{name} is {value}, which is your own code")
    if isinstance(value, dict):
        return {key: _spec(item, shared, key) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_spec(item, shared, name) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value.cpu() if isinstance(value, Tensor) else value


def _public_name(target: Any, name: str) -> str:
    for path, public in PUBLIC.items():
        if public is target:
            return path
    raise InputError(f"{name} is a {target.__name__}, which is not one of torchinv's public classes")


def _parts(module: nn.Module) -> dict[str, nn.Module]:
    return dict(module.named_modules(remove_duplicate=False))


def _stacks(part: nn.Module) -> Mapping[str, Any]:
    return getattr(part, "parametrizations", {})


def _learnable(module: nn.Module) -> list[dict[str, Any]]:
    """Each parameter that `learnable` made, with all the places that are tied to it."""
    marks: dict[int, dict[str, Any]] = defaultdict(lambda: {"places": []})
    for path, part in _parts(module).items():
        for attribute, stack in _stacks(part).items():
            if isinstance(departure := stack[0], Departure):
                mark = marks[id(stack.original)]
                mark.update(name=departure.name, start=departure.start.cpu(), positive=departure.positive)
                mark["places"].append([path, attribute])
    return list(marks.values())


def _outline(part: nn.Module) -> tuple[Any, ...]:
    """What a recipe cannot put right, if it differs."""
    tensors = {name: t.shape for name, t in (part._parameters | part._buffers).items() if t is not None}
    replaced_methods = {name for name in vars(part) if callable(getattr(type(part), name, None)) and name[0] != "_"}
    hooks = len(part._forward_hooks) + len(part._forward_pre_hooks)
    return type_before_parametrizations(part), tensors, replaced_methods, hooks


def _settings(part: nn.Module) -> dict[str, Any]:
    public = {name: value for name, value in vars(part).items() if name[0] != "_" and name != "training"}
    plain = {name: value.item() if isinstance(value, np.generic) else value for name, value in public.items()}
    return {name: value for name, value in plain.items() if isinstance(value, bool | int | float | str | None)}
