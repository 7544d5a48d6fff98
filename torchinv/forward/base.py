"""The base of forward filters that know the system."""

from torchinv.core.errors import InputError
from torchinv.core.filter import ForwardFilter
from torchinv.systems.distributions import Distribution
from torchinv.systems.system import System


def require_system(system: System) -> System:
    if not isinstance(system, System):
        raise InputError(f"The first argument must be a system such as systems.Growth(), got {system!r:.60}.")
    return system


class ModelForwardFilter(ForwardFilter):
    """A forward filter for `system` that starts from `prior`, by default the system's."""

    def __init__(self, system: System, *, prior: Distribution | None = None) -> None:
        super().__init__(require_system(system).space, system.sensor.space.dim, system.input_dim)
        self.system = system
        self.prior = system.prior if prior is None else system.checked_prior("prior", prior).to(system.zeros())
