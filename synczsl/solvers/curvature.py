"""Estimates of the inverse Hessian: from the features' spectrum, then refined by L-BFGS."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.solvers import products
from synczsl.solvers.rows import Rows

RANK = 64
MEMORY = 10

Dot = Callable[[Tensor, Tensor], Tensor]


class Spectrum(NamedTuple):
    """The leading eigenvalues (k,), largest first, and eigenvectors (k, D) of C = XᵀX / N."""

    values: Tensor
    vectors: Tensor

    def inverse(self, penalties: Tensor, weight: float) -> Callable[[Tensor], Tensor]:
        """The map g_j ↦ (λ_j + weight · C)⁻¹ g_j, taking C to be flat past its k-th eigenvalue."""
        gains = 1 / (penalties + weight * self.values)
        flat, corrections = gains[:, -1:], gains - gains[:, -1:]
        return lambda gradient: (flat * gradient).addmm_(
            gradient @ self.vectors.T * corrections, self.vectors
        )


def leading_spectrum(rows: Rows) -> Spectrum:
    """Estimate the spectrum by two passes of subspace iteration. Errors only slow the solver down."""

    def times_covariance(vectors: Tensor) -> Tensor:
        total = rows.rounded.total(
            lambda x, _: products.weighted_sums(products.scores(x, vectors), x), len(vectors)
        )
        return total / len(rows)

    shape = min(RANK, rows.width), rows.width
    sketch = torch.randn(shape, generator=torch.Generator().manual_seed(0), device="cpu").to(rows.features)
    subspace = torch.linalg.qr(times_covariance(sketch).T).Q.T.contiguous()
    _, values, vectors = torch.linalg.svd(times_covariance(subspace), full_matrices=False)
    return Spectrum(values, vectors.contiguous())


class Pair(NamedTuple):
    """A step s, the change y that it made in the gradient, and 1 / ⟨s, y⟩ (0 where that is not positive)."""

    step: Tensor
    change: Tensor
    scale: Tensor


def remember(pairs: list[Pair], step: Tensor, change: Tensor, dot: Dot) -> list[Pair]:
    curvature = dot(step, change)
    usable = curvature > torch.finfo(curvature.dtype).tiny ** 0.5
    return [*pairs, Pair(step, change, torch.where(usable, 1 / curvature, 0))][-MEMORY:]


def newton_step(gradient: Tensor, pairs: list[Pair], inverse: Callable[[Tensor], Tensor], dot: Dot) -> Tensor:
    """−H⁻¹ g by the two-loop recursion of L-BFGS, which starts from `inverse` scaled to the last pair."""
    step, shares = -gradient, []
    for pair in reversed(pairs):
        shares.append(pair.scale * dot(pair.step, step))
        step.addcmul_(shares[-1], pair.change, value=-1)
    step = inverse(step)
    if pairs:
        ratio = pairs[-1].scale * dot(pairs[-1].change, inverse(pairs[-1].change))
        step /= torch.where(ratio > 0, ratio, 1)
    for pair in pairs:
        step.addcmul_(shares.pop() - pair.scale * dot(pair.change, step), pair.step)
    return step
