"""The closed loop, in which f, h and the noises see the attacker's command: g(xhat) of the previous step."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.filter import AbstractForwardFilter
from torchinv.core.filter_base import Belief
from torchinv.core.step import Step, changed
from torchinv.model.channel import Channel
from torchinv.model.equation import asks_for_command, situated
from torchinv.model.starts import Starts


class Feedback(Starts):
    """The part of a `System` that turns the attacker's belief into its command."""

    closed_loop = False  # whether anything asks for the command
    is_steered = False  # whether the state's transition does, and so tells the defender about xhat
    hides_action = False  # whether g has no action noise, and makes only the command
    exogenous: tuple[int, ...] = ()
    _action: Channel | None

    def command(self, xhat: Tensor, cov: Tensor | None, at: Step) -> Tensor:
        """The command that acts in the step `at`, of an attacker whose belief at the step before was (xhat, cov)."""
        action = self._action
        assert action is not None
        if at.last_u is None and "u" in action.function.wanted:
            raise InputError("The command is g of the previous step, and g asks for u: pass Step(k, last_u=...).")
        t = None if at.t is None else at.t - (action.dt if at.dt is None else at.dt)
        return action._evaluate(xhat, action._seen(situated(at, k=at.k - 1, t=t, u=at.last_u, cov=cov)))

    def commanded(self, attacker: AbstractForwardFilter, belief: Belief, at: Step) -> Step:
        """`at` with the command of an `attacker` that has not yet taken this step."""
        assert self._action is not None
        cov = attacker.estimate(belief).cov if "cov" in self._action.function.wanted else None
        return changed(at, command=self.command(attacker.mean(belief), cov, at))

    def require_open_loop(self, user: str) -> None:
        if self.closed_loop:
            raise InputError(
                f"{user} does not support a closed loop, in which a function asks for the attacker's command. "
                "InverseKF and InversePF do, and so do the Kalman, sigma-point, ensemble and particle forward filters."
            )

    def probe(self) -> tuple[Tensor, Step]:
        """With one command for all the states, so that what is linear given the command looks so."""
        x, at = super().probe()
        if not self.closed_loop:
            return x, at
        return x, changed(at, command=self.probe_commands(x, at)[0, 0].expand(len(x), -1))

    @torch.no_grad()
    def probe_commands(self, x: Tensor, at: Step) -> Tensor:
        """Commands that differ, one for each of the probe's states, also where g looks only at `cov`."""
        sizes = torch.linspace(1, 2, x.shape[:-1].numel(), dtype=x.dtype, device=x.device).view(*x.shape[:-1], 1)
        return self.command(x, torch.diag_embed(sizes.expand_as(x)), at)

    def _close_loop(self) -> None:
        """Find out whether the loop is closed, before the channels are tried."""
        self.closed_loop, self.is_steered = asks_for_command(self), asks_for_command(self.dynamics)
        if not self.closed_loop:
            return
        if self._action is None:
            raise InputError("A function asks for command, which is g(xhat) of the previous step. Give the system a g.")
        if self._action.function.commanded or "dt" in self._action.function.wanted:
            raise InputError("In a closed loop, g makes the next step's command, and cannot ask for command or dt.")

    def _try_command(self) -> None:
        try:
            self.probe()
        except InputError:
            raise
        except (RuntimeError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"g failed on a batch of states: {error}\nIndex components as x[..., 0].") from error

    @torch.no_grad()
    def _checked_exogenous(self, components: Iterable[int]) -> tuple[int, ...]:
        given = list(components) if isinstance(components, Iterable) else [None]
        if not all(index in range(self.state_dim) for index in given):
            raise InputError(f"exogenous must list components from 0 to {self.state_dim - 1}, got {components!r}.")
        chosen = [index for index in range(self.state_dim) if index in given]
        if not chosen or not self.is_steered:
            return tuple(chosen)
        if not self.dynamics.is_plain:
            raise InputError("exogenous needs discrete time and additive process noise.")
        x, at = self.probe()
        commands = self.probe_commands(x, at)
        steps = [changed(at, command=command) for command in (commands, commands.flip(0, 1))]
        means = [self.dynamics.expected(x, step)[..., chosen] for step in steps]
        covs = [self.dynamics.noise_cov(x, step)[..., chosen, :][..., chosen] for step in steps]
        if len(chosen) == self.state_dim or not all(one.allclose(other) for one, other in (means, covs)):
            raise InputError(
                f"exogenous lists components that the command does not move, but it moves some of {chosen}."
            )
        return tuple(chosen)
