"""The whitened feature space in which each class is a prototype, which examples can move.

There a linear classifier is a unit-variance Gaussian around its class's prototype u. Moving u by δ adds
⟨δ, x̃ − u⟩ − ‖δ‖² / 2 to the log-likelihood of a whitened sample x̃, which is linear again.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


def whiten(deviations: Tensor, factor: Tensor) -> Tensor:
    """L⁻¹ d for each d of `deviations` (n, D), where `factor` is L (D, D)."""
    return torch.linalg.solve_triangular(factor, deviations.T, upper=False).T


def on_raw_rows(weights: Tensor, factor: Tensor) -> Tensor:
    """W L⁻¹: turns `weights` (C, D) for whitened features into weights for centred, unwhitened ones."""
    return torch.linalg.solve_triangular(factor.T, weights.T, upper=True).T


class PriorCounts(NamedTuple):
    """How many examples a predicted prototype is worth: within the seen classes' span, and outside it."""

    within: float
    outside: float

    def plus(self, count: float) -> "PriorCounts":
        return PriorCounts(self.within + count, self.outside + count)


class PrototypeSpace(NamedTuple):
    """The whitening, and how a method's classifiers map to prototypes. The fields' names are stored keys."""

    centre: Tensor  # (D,)
    factor: Tensor  # L (D, D), the Cholesky factor of the within-class covariance: x̃ = L⁻¹ (x − centre)
    span: Tensor  # (k, D), orthonormal: the directions in which the seen classes' means differ
    gain: Tensor  # the log-likelihood that one unit of the method's score stands for
    length: Tensor  # of every prototype, where classifiers give only directions; else 0
    blank_score: Tensor  # the score of a class with no description, whose prototype is the centre

    def whiten(self, features: Tensor) -> Tensor:
        """Unit features (n, D) → x̃ (n, D)."""
        return whiten(features - self.centre, self.factor)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return whitened @ self.factor.T + self.centre

    def prototypes(self, weights: Tensor) -> Tensor:
        """u (C, D) of the classifiers whose `weights` (C, D) score unit features."""
        whitened = weights.to(self.factor) @ self.factor
        return torch.where(
            self.length > 0, self.length * functional.normalize(whitened), self.gain * whitened
        )

    def shifts(self, sums: Tensor, counts: Tensor, prototypes: Tensor, prior: PriorCounts) -> Tensor:
        """δ = n / (n + prior) · (the mean of a class's n examples − u), from `sums` (C, D), `counts` (C,)."""
        counts = counts[:, None]
        residuals = sums - counts * prototypes
        within = residuals @ self.span.T @ self.span
        return within / (counts + prior.within) + (residuals - within) / (counts + prior.outside)

    def change(self, shifts: Tensor, prototypes: Tensor) -> tuple[Tensor, Tensor]:
        """What moving `prototypes` by `shifts` adds to the scores of x̃: weights (C, D) and biases (C,)."""
        biases = -torch.linalg.vecdot(shifts, prototypes + shifts / 2)
        return shifts / self.gain, biases / self.gain

    def on_raw_features(self, weights: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a linear classifier of whitened features into one of unit features."""
        raw = on_raw_rows(weights, self.factor)
        return raw, biases - raw @ self.centre
