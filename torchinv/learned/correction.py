"""A learned function of the state that is added to a known one, and fades where it has seen no data."""

import math
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchinv.core.errors import InputError, require_count
from torchinv.core.module import Module
from torchinv.core.space import Space
from torchinv.core.step import Step
from torchinv.core.tensors import repeat_for
from torchinv.learned.networks import ConditionalMLP
from torchinv.learned.scaling import Standardiser

USUAL_DEGREE, USUAL_TERMS, MAX_TERMS = 3, 100, 2000
REACH = 6.0  # standard deviations, beyond which an input counts as no larger, so that no power overflows
RIDGE = 1e-6  # of the whitening. Runs that stay near one path tell some terms apart only this faintly.
MAX_FITTED_ROWS = 2**16
# The novelty at which each part counts half. A network extrapolates less far than a polynomial.
NETWORK_RANGE, POLYNOMIAL_RANGE = 30.0, 1000.0
MAX_LOG_FACTOR = 7.0


class Corrected(NamedTuple):
    shift: Tensor  # (..., outputs), in the units of the data
    factors: Tensor  # (..., factors), positive, and near one before training
    novelty: Tensor  # (..., 1), one on average over the training states, and zero until they are known


class Correction(Module):
    """A polynomial plus an MLP of the state and the known input. Both start near zero.

    The polynomial's terms are whitened over the training states, so that gradient descent fits even those that the
    data hardly tell apart. Their mean square is then a state's leverage in that regression, here called its novelty.
    """

    unit: Tensor  # the typical size of what there is to correct
    whitening: Tensor
    powers: Tensor

    def __init__(
        self,
        space: Space,
        input_dim: int,
        unit: Tensor,
        factors: int,
        latent_dim: int,
        degree: int | None,
        width: int,
        depth: int,
    ) -> None:
        super().__init__()
        self.space, self.input_dim, self.outputs = space, input_dim, [len(unit), factors]
        inputs = space.dim + len(space.angles) + input_dim
        if degree is None:
            degree = next(d for d in range(USUAL_DEGREE, 0, -1) if d == 1 or math.comb(inputs + d, d) <= USUAL_TERMS)
        if (terms := math.comb(inputs + require_count("degree", degree), degree)) > MAX_TERMS:
            raise InputError(f"degree={degree} gives {terms:,} terms of {inputs} inputs. At most {MAX_TERMS:,} fit.")
        self.inputs = Standardiser("x and u", Space(inputs))
        # Each term is a product of `degree` inputs, among which the last is the constant 1.
        powers = torch.tensor(list(combinations_with_replacement(range(inputs + 1), degree)))
        self.register_buffer("powers", powers.mT.contiguous(), persistent=False)
        self.register_buffer("whitening", torch.zeros(terms, terms))
        self.register_buffer("unit", unit.detach().to(self.whitening, copy=True))
        self.polynomial = nn.Parameter(torch.zeros(terms, len(unit)))
        self.network = ConditionalMLP(inputs + latent_dim, 0, sum(self.outputs), width, depth).quiet()

    def fit(self, x: Tensor, u: Tensor, misses: Tensor) -> None:
        """From states (rows, n), their inputs, and the known function's errors (any rows, outputs), with NaN."""
        size = misses.double().square().nanmean(0).sqrt()
        self.unit.copy_(torch.where(size.isfinite() & (size > 0), size, self.unit))
        raw = self._raw(x, u)
        self.inputs.fit(raw)
        terms = self._terms(self.inputs(raw[:: math.ceil(len(raw) / MAX_FITTED_ROWS)]).double())
        size = terms.square().mean(0).sqrt()
        size = torch.where(size > 0, size, 1.0)
        values, vectors = torch.linalg.eigh((terms / size).mT @ (terms / size) / len(terms))
        self.whitening.copy_((vectors * (values + RIDGE).rsqrt()) @ vectors.mT / size.unsqueeze(-1))

    def forward(self, x: Tensor, latent: Tensor, at: Step) -> Corrected:
        scaled = self.inputs(self._raw(x, x[..., :0] if at.u is None else repeat_for(at.u.to(x), x)))
        terms = self._terms(scaled) @ self.whitening
        novelty = terms.square().mean(-1, keepdim=True)
        output = self.network(torch.cat([scaled.asinh(), latent], -1), latent)
        shift, raw = output.split(self.outputs, -1)
        shift = shift / (1 + novelty / NETWORK_RANGE) + terms @ self.polynomial / (1 + novelty / POLYNOMIAL_RANGE)
        log_factors = MAX_LOG_FACTOR * (raw / (1 + novelty / POLYNOMIAL_RANGE) / MAX_LOG_FACTOR).tanh()
        return Corrected(self.unit * shift, log_factors.exp(), novelty)

    def _raw(self, x: Tensor, u: Tensor) -> Tensor:
        if angles := list(self.space.angles):
            others = [index for index in range(self.space.dim) if index not in angles]
            x = torch.cat([x[..., others], x[..., angles].sin(), x[..., angles].cos()], -1)
        return torch.cat([x, u], -1) if self.input_dim else x

    def _terms(self, scaled: Tensor) -> Tensor:
        inputs = torch.cat([scaled.clamp(-REACH, REACH), torch.ones_like(scaled[..., :1])], -1)
        # Products with matrices of zeros and ones, which are faster than indexing in both passes.
        picks = (torch.arange(inputs.shape[-1], device=inputs.device)[:, None] == self.powers[:, None]).to(inputs)
        terms = inputs @ picks[0]
        for pick in picks[1:]:
            terms = terms * (inputs @ pick)
        return terms
