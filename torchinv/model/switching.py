"""The Markov chain by which a target switches between modes."""

import math

import torch
from torch import Tensor

from torchinv.core.errors import InputError
from torchinv.core.module import Module, Numbers, as_tensor
from torchinv.core.tensors import pad_dims

ROUNDING = 2e-3  # by which probabilities that were typed, such as three times 0.333, may miss a sum of one


class Switching(Module):
    """It works on logarithms, so that a mode too unlikely for the dtype can still come back."""

    transition: Tensor
    initial: Tensor

    def __init__(self, modes: int, transition: Numbers, initial: Numbers) -> None:
        super().__init__()
        self.hold("transition", checked_transition(transition, modes))
        initial = [1 / modes] * modes if initial is None else initial
        if not _are_probabilities(as_tensor("initial", initial), (modes,)):
            raise InputError(f"initial must be {modes} probabilities that sum to 1, got {initial!r}.")
        self.hold("initial", initial)

    def log_initial(self, like: Tensor) -> Tensor:
        return _log_shares(self.precisely("initial", like))

    def switched(self, log_weights: Tensor, still: Tensor | None) -> tuple[Tensor, Tensor]:
        """The modes' log-probabilities after a step, and [j, i], that of having come to j from i.

        A mode that nothing leads to comes from itself, and so does every mode of a run that stands `still`.
        """
        log_moves = _log_shares(self.precisely("transition", log_weights)).mT
        staying = torch.eye(len(log_moves), dtype=log_moves.dtype, device=log_moves.device).log()
        if still is not None:
            log_moves = torch.where(pad_dims(still, log_weights.ndim + 1), staying, log_moves)
        joint = log_weights.unsqueeze(-2) + log_moves
        is_unreached = joint.isneginf().all(-1)
        joint = torch.where(is_unreached.unsqueeze(-1), staying, joint)
        return torch.where(is_unreached, -math.inf, joint.logsumexp(-1)), joint.log_softmax(-1)


def checked_transition(transition: Numbers, modes: int) -> Numbers:
    """The matrix, where a number stands for the probability of staying."""
    matrix = given = as_tensor("transition", transition)
    if given.ndim == 0 and not given.requires_grad and 0 <= (stay := given.item()) <= 1:
        leave = (1 - stay) / max(modes - 1, 1)
        return [[stay if i == j else leave for j in range(modes)] for i in range(modes)] if modes > 1 else [[1.0]]
    if not _are_probabilities(matrix, (modes, modes)):
        is_flipped = matrix.ndim == 2 and _are_probabilities(matrix.mT, (modes, modes))
        raise InputError(
            f"transition must be a probability of staying, or a {modes} x {modes} matrix of probabilities whose rows "
            f"each sum to 1, got {transition!r}.{' Its columns do: transpose it.' * is_flipped}"
        )
    return transition


def _are_probabilities(values: Tensor, shape: tuple[int, ...]) -> bool:
    return values.shape == shape and bool((values >= 0).all() and ((values.sum(-1) - 1).abs() <= ROUNDING).all())


def _log_shares(values: Tensor) -> Tensor:
    """Normalised, since training may have moved them, and with no gradient where one is zero."""
    is_zero = values == 0
    return torch.where(is_zero, -math.inf, torch.where(is_zero, 1.0, values).abs().log()).log_softmax(-1)
