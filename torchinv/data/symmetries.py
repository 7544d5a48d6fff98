"""Mirror images of runs, as extra training data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.data.columns import Columns
from torchinv.model.trajectories import Trajectories

ROLES = ("x", "a", "u", "y")


class Symmetry:
    """Swaps and negates columns, in a way that turns a possible run into another. xhat follows x.

    `rule` maps a column's name to that of the column which replaces it, with a leading minus to negate it.
    """

    def __init__(self, rule: Mapping[str, str], columns: Columns, data: Trajectories) -> None:
        if not isinstance(rule, Mapping) or not all(isinstance(part, str) for pair in rule.items() for part in pair):
            raise InputError(f"data.symmetries must be a list of mappings such as {{x0: -x0, a0: -a0}}, got {rule!r}.")
        self.changes: dict[str, tuple[list[int], Tensor]] = {}
        known: list[str] = []
        for role in (role for role in ROLES if getattr(data, role) is not None):
            names = columns.names(role) or [f"{role}{index}" for index in range(getattr(data, role).shape[-1])]
            sources = [rule.get(name, name) for name in names]
            if sorted(source.removeprefix("-") for source in sources) != sorted(names):
                raise InputError(f"A symmetry must use each column of {role} once, but turns {names} into {sources}.")
            signs = torch.tensor([-1 if source.startswith("-") else 1 for source in sources])
            self.changes[role] = [names.index(source.removeprefix("-")) for source in sources], signs
            known += names
        if unknown := sorted(rule.keys() - set(known)):
            raise InputError(f"A symmetry names '{unknown[0]}', but the columns are: {', '.join(known)}.")
        if data.xhat is not None:
            self.changes["xhat"] = self.changes["x"]

    def at_random(self, data: Trajectories) -> Trajectories:
        """Apply it to each run with probability one half."""
        chosen = torch.rand(len(data), 1, 1) < 0.5
        changed: dict[str, Any] = {
            role: torch.where(chosen, getattr(data, role)[..., order] * signs, getattr(data, role))
            for role, (order, signs) in self.changes.items()
        }
        return replace(data, **changed)
