"""The whitened space in which a class is a point, which examples can move.

There a linear classifier is a Gaussian of unit spread around its class's predicted mean u. Moving that mean
by δ adds ⟨δ, x̃ − u⟩ − ‖δ‖² / 2 to the log-likelihood of a whitened row x̃, which is linear again.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


def whiten(deviations: Tensor, factor: Tensor) -> Tensor:
    """Each row d of `deviations` (n, D) as L⁻¹ d."""
    return torch.linalg.solve_triangular(factor, deviations.T, upper=False).T


def on_raw_rows(weights: Tensor, factor: Tensor) -> Tensor:
    """W L⁻¹: `weights` (C, D) that score whitened rows, as weights that score the deviations themselves."""
    return torch.linalg.solve_triangular(factor.T, weights.T, upper=True).T


class Trust(NamedTuple):
    """How many rows a predicted mean is worth, within the span of the seen classes' means and outside it."""

    within: float
    outside: float

    def plus(self, rows: float) -> "Trust":
        return Trust(self.within + rows, self.outside + rows)


class ClassSpace(NamedTuple):
    centre: Tensor  # (D,)
    factor: Tensor  # L (D, D), the Cholesky factor of the within-class covariance: x̃ = L⁻¹ (x − centre)
    span: Tensor  # (k, D), orthonormal: the directions in which the seen classes' means differ
    gain: Tensor  # the log-likelihood that one unit of the method's score stands for
    length: Tensor  # of every mean, where classifiers give only directions; else 0
    blank_score: Tensor  # that of a class whose mean is the centre, as is one's with no description

    def whiten(self, features: Tensor) -> Tensor:
        """Unit rows (n, D) → x̃ (n, D)."""
        return whiten(features - self.centre, self.factor)

    def unwhiten(self, rows: Tensor) -> Tensor:
        return rows @ self.factor.T + self.centre

    def means(self, weights: Tensor) -> Tensor:
        """u (C, D), of the classifiers with `weights` (C, D) on raw features."""
        whitened = weights.to(self.factor) @ self.factor
        return torch.where(self.length > 0, self.length * functional.normalize(whitened), whitened)

    def shifts(self, sums: Tensor, counts: Tensor, means: Tensor, trust: Trust) -> Tensor:
        """δ = n / (n + trust) · (the mean of a class's n rows − u), from `sums` (C, D) and `counts` (C,)."""
        counts = counts[:, None]
        residuals = sums - counts * means
        within = residuals @ self.span.T @ self.span
        return within / (counts + trust.within) + (residuals - within) / (counts + trust.outside)

    def change(self, shifts: Tensor, means: Tensor) -> tuple[Tensor, Tensor]:
        """What moving `means` by `shifts` adds to whitened rows' scores: weights (C, D), biases (C,)."""
        biases = -torch.linalg.vecdot(shifts, means + shifts / 2)
        return shifts / self.gain, biases / self.gain

    def on_raw_features(self, weights: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        """A classifier of whitened rows, as one of unit rows."""
        raw = on_raw_rows(weights, self.factor)
        return raw, biases - raw @ self.centre
