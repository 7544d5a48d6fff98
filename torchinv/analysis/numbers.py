"""The numbers that a fit changes, as coordinates that start at zero and have no units."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError
from torchinv.core.filter_base import Filter
from torchinv.model.learnable import Marks, learnable, marks, restart, starting_values, unmark_parameters

MAX_COORDINATES = 200  # The curvature takes two passes over the data for each.


@dataclass(frozen=True)
class Number:
    """A scalar, a vector or a matrix. Its parameter is `origin` plus `unit` times the coordinates."""

    name: str
    parameter: nn.Parameter
    value_of: Callable[[Tensor], Tensor]  # from the parameter to the units of the setting
    free: Tensor  # which entries have a coordinate
    is_logarithm: Tensor  # of each coordinate
    origin: Tensor
    unit: float = 1.0

    @property
    def size(self) -> int:
        return len(self.is_logarithm)

    @property
    def entry_names(self) -> list[str]:
        if self.free.numel() == 1:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in self.free.nonzero().tolist()]

    def at(self, coordinates: Tensor) -> Tensor:
        return self.origin + self.unit * torch.zeros_like(self.origin).masked_scatter(self.free, coordinates)

    def entries(self, coordinates: Tensor) -> Tensor:
        """The value's free entries."""
        return self.value_of(self.at(coordinates))[self.free]


def chosen_numbers(module: Filter, learn: Marks | None) -> list[Number]:
    """Mark the numbers in `learn`. Without it, take those that are parameters already. All others are frozen."""
    given = unmark_parameters(module)  # A variance is safer on the log scale.
    starts = dict.fromkeys([*marks(module), *given]) if learn is None else starting_values(learn)
    for name in starts.keys() & marks(module).keys():
        restart(module, name, starts[name])
    if unmarked := {name: start for name, start in starts.items() if name not in marks(module)}:
        learnable(module, unmarked)
    numbers = [_marked(module, name) for name in starts]
    if learn is None:
        known = {id(number.parameter) for number in numbers}
        numbers += _plain((n, p) for n, p in module.named_parameters() if id(p) not in known and p.requires_grad)
    if not numbers:
        raise InputError("There is nothing to fit. Name the numbers, as in learn={'sensor_noise': 10.0}.")
    if (count := sum(number.size for number in numbers)) > MAX_COORDINATES:
        raise InputError(f"fit takes at most {MAX_COORDINATES} numbers, and got {count:,}. Use train for a network.")
    module.requires_grad_(False)
    for number in numbers:
        number.parameter.requires_grad_(True)
    return numbers


def _marked(module: Filter, name: str) -> Number:
    departure, change = marks(module)[name]
    free = is_logarithm = torch.ones_like(change, dtype=torch.bool)
    if not departure.positive:
        is_logarithm = ~free
    elif departure.is_transition:  # A row's largest entry follows from the others, and a zero stays zero.
        free = (departure.start > 0).scatter(-1, departure.start.argmax(-1, keepdim=True), False)
    elif change.ndim == 2:
        free, is_logarithm = free.tril(), free.tril().triu()
    else:
        free = departure.start > 0
    return Number(name, change, departure, free, is_logarithm[free], torch.zeros_like(change))


def _plain(parameters: Iterable[tuple[str, nn.Parameter]]) -> list[Number]:
    numbers = []
    for path, parameter in parameters:
        free, start = torch.ones_like(parameter, dtype=torch.bool), parameter.detach().clone()
        unit = float(start.abs().max()) or 1.0
        numbers.append(Number(path.removeprefix("system."), parameter, torch.clone, free, ~free[free], start, unit))
    return numbers
