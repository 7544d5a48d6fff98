"""A batch of runs, simulated or logged."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from numbers import Integral
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map  # the documented way to extend DataLoader

from torchinv.core.complex import to_complex
from torchinv.core.sequences import within
from torchinv.core.showing import with_shapes
from torchinv.model.batching import as_batch, padded
from torchinv.model.tags import Tag, Tags, checked_tags, joined, of_runs, required

NOT_GIVEN: Any = None  # becomes a tensor with no components
NO_TAGS = Tags()


@dataclass(frozen=True, kw_only=True)
class Trajectories:
    """Tensors of shape (runs, steps, dim). Row j belongs to step j + 1. Indexing selects runs.

    Each can be given as an array, or as a list with one (steps, dim) array or table for each run. Runs of different
    lengths are padded. For a forward filter, `y` is enough. A `DataLoader` over these gives batches of this class.

    Attributes:
        x: True states.
        a: Actions. NaN marks a component that was not observed.
        xhat: The attacker's estimates. NaN marks an unlabelled step.
        y: The attacker's measurements.
        u: Known inputs.
        dt: Time from the previous row to each row, (runs, steps).
        lengths: Rows in each run, (runs,). None if no run is padded.
        redrawn: How many diverged runs the simulation replaced.
        tags: For each name, such as "subject", one number or text per run. `read_logs` finds them in the log.
    """

    x: Tensor = NOT_GIVEN
    a: Tensor = NOT_GIVEN
    xhat: Tensor | None = None
    y: Tensor | None = None
    u: Tensor | None = None
    dt: Tensor | None = None
    lengths: Tensor | None = None
    redrawn: int = 0
    tags: Mapping[str, Sequence[Tag]] = NO_TAGS

    def __post_init__(self) -> None:
        given = {name: v for name, v in vars(self).items() if v is not None and name not in ("redrawn", "tags")}
        if not ({"x", "a"} <= given.keys() and all(isinstance(value, Tensor) for value in given.values())):
            vars(self).update(as_batch(given))
        if self.tags is not NO_TAGS:
            vars(self)["tags"] = checked_tags(self.tags, len(self))

    def __repr__(self) -> str:
        return with_shapes(self, tags=list(self.tags))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, runs: int | slice | list[int] | Tensor) -> "Trajectories":
        index = [int(runs)] if isinstance(runs, Integral) else runs
        chosen = self._map(lambda tensor: tensor[index])
        if not self.tags:
            return chosen
        return replace(chosen, tags=of_runs(self.tags, torch.arange(len(self), device=self.x.device)[index].tolist()))

    def tag(self, name: str) -> Sequence[Tag]:
        """`tags[name]`, with an error that says what a tag is."""
        return required(self.tags, name, "The runs")

    def to(self, *args: Any, **kwargs: Any) -> "Trajectories":
        """Change dtype or device, like `Tensor.to`."""
        x = self.x.to(*args, **kwargs)
        return self._map(lambda tensor: tensor.to(x) if tensor.is_floating_point() else tensor.to(x.device))

    def as_complex(self) -> "Trajectories":
        """The runs of a `ComplexSystem`, with each pair of components as one complex number."""
        values: dict[str, Any] = {name: getattr(self, name) for name in ("x", "a", "xhat", "y")}
        changed: dict[str, Any] = {name: to_complex(value) for name, value in values.items() if value is not None}
        return replace(self, **changed)

    @property
    def context(self) -> dict[str, Any]:
        """The keyword arguments that go with these runs: `inverse(data.x, data.a, **data.context)`."""
        return {"u": self.u, "dt": self.dt, "lengths": self.lengths}

    @property
    def active(self) -> Tensor:
        """(runs, steps): False for padding."""
        if self.lengths is None:
            return self.x.new_ones(self.x.shape[:2], dtype=torch.bool)
        return within(self.lengths, self.x.shape[1])

    def _map(self, function: Callable[[Tensor], Tensor]) -> "Trajectories":
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed: dict[str, Any] = {name: function(v) for name, v in values.items() if isinstance(v, Tensor)}
        return replace(self, **changed)


def _collated(batch: Sequence[Trajectories], **_: Any) -> Trajectories:
    names = [name for name, value in vars(batch[0]).items() if isinstance(value, Tensor) and name != "lengths"]
    lengths = torch.cat([part.active.sum(1) for part in batch])
    tensors: dict[str, Any] = {
        name: padded([run for part in batch for run in getattr(part, name)], int(lengths.max())) for name in names
    }
    tags = joined([part.tags for part in batch])
    return Trajectories(**tensors, lengths=lengths if lengths.min() < lengths.max() else None, tags=tags)


default_collate_fn_map[Trajectories] = _collated
