"""A regularised linear model's objective, gradient and duality gap, in one pass over the rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.solvers import products
from synczsl.solvers.rows import Rows


class Tangent(NamedTuple):
    """A loss ℓ at one block of scores Z (n, S). Sums run over rows: (S,) if it is separable, else (1,)."""

    value: Tensor  # Σ ℓ(Z)
    smoothed: Tensor  # the differentiable stand-in that is descended
    slack: Tensor  # Σ ℓ(Z) + ℓ*(G) − ⟨G, Z⟩ ≥ 0, which is zero when G is a true subgradient
    gradient: Tensor  # G (n, S), of the stand-in


class ConvexLoss(Protocol):
    """What the solver asks of a loss; `synczsl.model.losses.Loss` explains each part."""

    separable: bool
    smooth: bool
    stiffness: float

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, sharpness: float) -> Tangent: ...


class Point(NamedTuple):
    """The objective at Θ. Each figure is (r, 1) when Θ's rows are independent problems, else (1, 1)."""

    coefficients: Tensor  # Θ (r, D)
    gradient: Tensor  # (r, D)
    value: Tensor
    smoothed: Tensor
    slack: Tensor  # the part of the gap that the smoothing leaves
    residual: Tensor  # the part that the gradient leaves: Σ_j ‖g_j‖² / 2λ_j

    def where(self, take: Tensor, other: "Point") -> "Point":
        return Point(*(torch.where(take, mine, theirs) for mine, theirs in zip(self, other, strict=True)))


@dataclass
class Objective:
    """P(Θ) = mean_n ℓ(W x_n, y_n) + Σ_j λ_j/2 ‖θ_j‖², with W = basis Θ.

    `penalties` are the λ_j, (r, 1). `basis` (S, r) has orthonormal columns; None is the identity.
    Any gradient G of the stand-in is dual feasible, with the dual value P − slack − residual.
    """

    rows: Rows
    loss: ConvexLoss
    penalties: Tensor
    basis: Tensor | None = None
    anchor: Tensor | None = None  # (own rows, S): the multipliers that a kinked loss is smoothed around

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        by_row = (left * right).sum(1, keepdim=True)
        return by_row if self.loss.separable and self.basis is None else by_row.sum(0, keepdim=True)

    def at(self, coefficients: Tensor, sharpness: float, *, move_anchor: bool = False) -> Point:
        """One pass over the rows. `move_anchor` first replaces the anchor by the gradient at Θ."""
        sums, gradient = [], coefficients.new_zeros(self._classes(), self.rows.width)
        for features, tangent in self._tangents(coefficients, sharpness, move_anchor):
            sums.append(torch.stack(tangent[:3]))
            gradient += products.weighted_sums(tangent.gradient, features, mostly_zero=True)
        value, smoothed, slack = self._means(sums)
        gradient = ranks.total(gradient) / len(self.rows)
        pull = self.penalties * coefficients
        gradient = pull + (gradient if self.basis is None else self.basis.T @ gradient)
        penalty = self.dot(pull, coefficients) / 2
        residual = self.dot(gradient, gradient / self.penalties) / 2
        return Point(coefficients, gradient, value + penalty, smoothed + penalty, slack, residual)

    def value(self, coefficients: Tensor) -> Tensor:
        """P(Θ) of a smooth loss, at half the cost of `at`."""
        (value,) = self._means([tangent.value[None] for _, tangent in self._tangents(coefficients, 0, False)])
        return value + self.dot(self.penalties * coefficients, coefficients) / 2

    def _classes(self) -> int:
        return len(self.penalties if self.basis is None else self.basis)

    def _tangents(
        self, coefficients: Tensor, sharpness: float, move: bool
    ) -> Iterator[tuple[Tensor, Tangent]]:
        weights = coefficients if self.basis is None else self.basis @ coefficients
        for block in self.rows.slices(len(weights)):
            features, labels = self.rows.take(block)
            scores = products.scores(features, weights)
            anchor = None if self.anchor is None else self.anchor[block]
            if anchor is not None and move:
                anchor.copy_(self.loss.tangent(scores, labels, anchor, sharpness).gradient)
            yield features, self.loss.tangent(scores, labels, anchor, sharpness)

    def _means(self, sums: list[Tensor]) -> Tensor:
        """Each block's k sums as k means over all rows, shaped like the figures of a `Point`."""
        means = ranks.total(torch.stack(sums).sum(0, dtype=torch.float64)) / len(self.rows)
        return (means if self.basis is None else means.sum(1, keepdim=True))[:, :, None]
