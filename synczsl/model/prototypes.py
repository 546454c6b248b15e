"""The whitened feature space in which each class is a prototype, which examples can move.

There a linear classifier is a unit-variance Gaussian around its class's prototype u. Moving u by δ adds
⟨δ, x̃ − u⟩ − ‖δ‖² / 2 to the log-likelihood of a whitened sample x̃, which is linear again.

A model stores the `PrototypeSpace`, the `UpdateSettings` that tuning chose, and the `PrototypeUpdates` that
updates.py has made since.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.solvers import products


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

    @classmethod
    def unwhitened(cls, width: int, device: torch.device) -> "PrototypeSpace":
        """The features' own space, for a model that has had no samples to whiten by."""
        axes = torch.eye(width, device=device)
        one, zero = axes.new_ones(()), axes.new_zeros(())
        return cls(torch.zeros_like(axes[0]), axes, axes[:0], gain=one, length=zero, blank_score=zero)

    def whiten(self, features: Tensor) -> Tensor:
        """Unit features (n, D) → x̃ (n, D)."""
        return whiten(features - self.centre, self.factor)

    def unwhiten(self, whitened: Tensor) -> Tensor:
        return whitened @ self.factor.T + self.centre

    def prototypes(self, weights: Tensor) -> Tensor:
        """u (C, D) of the classifiers whose `weights` (C, D) score unit features."""
        whitened = weights.to(self.factor) @ self.factor
        at_fixed_length = self.length * functional.normalize(whitened)
        return torch.where(self.length > 0, at_fixed_length, self.gain * whitened)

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

    def rescored(self, scores: Tensor, whitened: Tensor, shifts: Tensor, prototypes: Tensor) -> Tensor:
        """The `scores` (n, C) of `whitened` samples (n, D), once `prototypes` have moved by `shifts`."""
        weights, biases = self.change(shifts, prototypes)
        return scores + products.scores(whitened, weights) + biases

    def on_raw_features(self, weights: Tensor, biases: Tensor) -> tuple[Tensor, Tensor]:
        """Turn a linear classifier of whitened features into one of unit features."""
        raw = on_raw_rows(weights, self.factor)
        return raw, biases - raw @ self.centre


class TransductiveSettings(NamedTuple):
    """The settings of transductive inference."""

    prior: PriorCounts
    prior_growth: float  # added to the prior counts, in units of the batch's samples for each class
    class_prior_weight: float  # how far the class priors follow the batch's class shares, from 0 to 1
    least_spread: float = 0.0  # a batch whose predictions are less evenly spread is skipped


class UpdateSettings(NamedTuple):
    """Chosen on held-out seen classes. The defaults serve where there were too few of those."""

    described: PriorCounts = PriorCounts(8, 32)  # for a few-shot update of a class with a description
    undescribed: PriorCounts = PriorCounts(1, 8)
    # None if every setting that was tried did harm.
    transductive: TransductiveSettings | None = TransductiveSettings(PriorCounts(5, 60), 3, 0)
    balanced: TransductiveSettings = TransductiveSettings(PriorCounts(5, 60), 0.3, 0)  # for even batches

    @classmethod
    def from_plain(cls, plain: list) -> "UpdateSettings":
        """Rebuild them from JSON, which makes a list of every tuple."""
        described, undescribed, transductive, balanced = plain
        uneven = None if transductive is None else _transductive(*transductive)
        return cls(_prior(described), _prior(undescribed), uneven, _transductive(*balanced))


def _prior(plain: list[float]) -> PriorCounts:
    prior = PriorCounts(*map(float, plain))
    if not min(prior) > 0:
        raise ValueError(f"prior counts of {plain} are impossible")
    return prior


def _transductive(prior: list[float], *numbers: float) -> TransductiveSettings:
    return TransductiveSettings(_prior(prior), *map(float, numbers))


class PrototypeUpdates(NamedTuple):
    """Each of C classes' support set and transductive shift. The fields' names are stored keys."""

    described: Tensor  # (C,) bool: false for a class that is known from its support set alone
    counts: Tensor  # (C,): the support set's size
    sums: Tensor  # (C, D): the sum of its whitened features
    shifts: Tensor  # (C, D): how far transductive inference has moved the prototype since
    boosts: Tensor  # (C,): the log class prior that it estimated, in units of the score

    @classmethod
    def blank(cls, classes: int, width: int, device: torch.device) -> "PrototypeUpdates":
        numbers, vectors = torch.zeros(classes, device=device), torch.zeros(classes, width, device=device)
        return cls(torch.ones_like(numbers, dtype=torch.bool), numbers, vectors, vectors, numbers)

    def at(self, places: list[int | None]) -> "PrototypeUpdates":
        """Those of the classes at `places`, with a blank one for each None."""
        blank = PrototypeUpdates.blank(1, self.sums.shape[1], self.sums.device)
        chosen = [-1 if place is None else place for place in places]
        return PrototypeUpdates(*(torch.cat(pair)[chosen] for pair in zip(self, blank, strict=True)))
