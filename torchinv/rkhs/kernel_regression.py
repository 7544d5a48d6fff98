"""A function as a sum of Gaussian kernels, fitted online from expected statistics (thesis section 6.1.1)."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchinv.core.errors import InputError, require_positive
from torchinv.core.linalg import identity_like, sandwich, whitener
from torchinv.core.module import Module, Numbers
from torchinv.core.shortcuts import surely
from torchinv.core.space import Space
from torchinv.rkhs.dictionaries import Dictionary

# A sliding window projects its whole past at every step, so any more ridge than this adds up to a bias.
PROJECTION_RIDGE = 1e-8


class KernelFit(NamedTuple):
    centres: Tensor  # (*batch, L, d)
    entered: Tensor  # (*batch), how many centres have ever entered
    gram: Tensor  # (*batch, m or 1, L, L), float64: the sum of E[phi phi'] over the steps that observed each output
    cross: Tensor  # (*batch, m, L), float64: the sum of E[target phi']
    coefficients: Tensor  # (*batch, m, L)


class KernelRegression(Module):
    """coefficients @ phi(input), with phi_l = exp(-|input - centre_l|^2 / width^2).

    `ridge` is added to the summed statistics, which start singular. `bound` caps the coefficients' Frobenius norm.
    Unless outputs can be `missing`, they share one Gram matrix.
    """

    width: Tensor

    def __init__(
        self,
        inputs: Space,
        outputs: int,
        dictionary: Dictionary,
        width: Numbers,
        ridge: float,
        bound: float | None,
        missing: bool,
    ) -> None:
        super().__init__()
        if not isinstance(dictionary, Dictionary):
            raise InputError(f"dictionary must be ALD(...) or SlidingWindow(...), got {dictionary!r}.")
        self.inputs, self.outputs, self.dictionary, self.missing = inputs, outputs, dictionary, missing
        self.hold("width", width)
        if self.width.ndim or self.width <= 0:
            raise InputError(f"kernel_width must be a positive number, got {width!r}.")
        self.ridge = require_positive("ridge", ridge)
        self.bound = None if bound is None else require_positive("A bound on the coefficients", bound)

    def init(self, batch: tuple[int, ...]) -> KernelFit:
        size = self.dictionary.size
        coefficients = self.zeros(*batch, self.outputs, size)
        gram = self.zeros(*batch, self.outputs if self.missing else 1, size, size).double()
        centres = self.zeros(*batch, size, self.inputs.dim)
        return KernelFit(centres, self.zeros(*batch), gram, coefficients.double(), coefficients)

    def features(self, fit: KernelFit, inputs: Tensor) -> Tensor:
        """phi (*batch, ..., L) for `inputs` (*batch, ..., d). Unused slots give zero."""
        gaps = inputs.reshape(*fit.entered.shape, -1, 1, self.inputs.dim) - fit.centres.unsqueeze(-3)
        if self.inputs.angles:  # chords, which keep the kernel smooth and positive definite on a circle
            is_angle = gaps.new_tensor([index in self.inputs.angles for index in range(self.inputs.dim)])
            gaps = torch.lerp(gaps, 2 * (gaps / 2).sin(), is_angle)
        kernels = torch.exp(-gaps.square().sum(-1) / self.width.square()) * self._used(fit).unsqueeze(-2)
        return kernels.reshape(*inputs.shape[:-1], -1)

    def forward(self, fit: KernelFit, inputs: Tensor) -> Tensor:
        features = self.features(fit, inputs).reshape(*fit.entered.shape, -1, self.dictionary.size)
        return (features @ fit.coefficients.to(features).mT).reshape(*inputs.shape[:-1], self.outputs)

    def offer(self, fit: KernelFit, candidate: Tensor) -> KernelFit:
        """Let the dictionary admit `candidate` (*batch, d), into a free slot or that of the oldest centre.

        The centre that leaves takes its statistics with it. The new one's are those of its projection on the old
        centres. Zeros would claim that its kernel had been zero at every earlier state.
        """
        precise = fit._replace(centres=fit.centres.double())
        between = self.features(precise, precise.centres) * self._used(fit).unsqueeze(-1)
        overlap = self.features(precise, candidate.double())
        projection = torch.linalg.solve_ex(between + PROJECTION_RIDGE * identity_like(between), overlap.unsqueeze(-1))
        weights = projection.result.squeeze(-1)
        admitted = self.dictionary.admits(fit.entered, 1 - (weights * overlap).sum(-1))
        if surely(~admitted):
            return fit
        slot = (self._slots(fit) == (fit.entered % self.dictionary.size).unsqueeze(-1)) & admitted.unsqueeze(-1)
        basis = torch.where(slot.unsqueeze(-1), weights.unsqueeze(-2), identity_like(between))
        centres = torch.where(slot.unsqueeze(-1), candidate.unsqueeze(-2), fit.centres)
        return KernelFit(
            centres,
            fit.entered + admitted,
            sandwich(basis.unsqueeze(-3), fit.gram),
            fit.cross @ basis.mT,
            fit.coefficients,
        )

    def absorb(self, fit: KernelFit, gram: Tensor, cross: Tensor, observed: Tensor | None) -> KernelFit:
        """The M-step, after adding one step's E[phi phi'] and E[target phi'] for the `observed` outputs."""
        gram = gram.unsqueeze(-3)
        if observed is not None:
            gram, cross = observed[..., None, None] * gram, observed.unsqueeze(-1) * cross
        gram, cross = fit.gram + gram, fit.cross + cross
        solved = whitener(gram + self.ridge * identity_like(gram)).divide(cross.unsqueeze(-2))
        coefficients = solved.squeeze(-2).to(fit.coefficients)
        if self.bound is not None:
            size = coefficients.square().sum((-2, -1), keepdim=True).clamp_min(self.bound**2).sqrt()
            coefficients = coefficients * (self.bound / size)
        return fit._replace(gram=gram, cross=cross, coefficients=coefficients)

    def _slots(self, fit: KernelFit) -> Tensor:
        return torch.arange(self.dictionary.size, device=fit.entered.device)

    def _used(self, fit: KernelFit) -> Tensor:
        return self._slots(fit) < fit.entered.unsqueeze(-1)
