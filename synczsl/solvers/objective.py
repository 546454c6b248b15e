"""A regularised linear model's objective, gradient and duality gap, in one pass over the samples."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.solvers import products
from synczsl.solvers.active_set import ActiveSets, would_be_small
from synczsl.solvers.rows import Rows

MOST_KEPT_SCORES = 2**24


class Tangent(NamedTuple):
    """A loss ℓ at one block of scores Z (n, S). Sums over samples are (S,) if it is separable, else (1,)."""

    value: Tensor  # Σ ℓ(Z)
    smoothed: Tensor  # the differentiable surrogate that is minimised
    slack: Tensor  # Σ ℓ(Z) + ℓ*(G) − ⟨G, Z⟩ ≥ 0, which is zero when G is a true subgradient
    gradient: Tensor  # G (n, S), of the surrogate


class ConvexLoss(Protocol):
    """What the solver asks of a loss; `synczsl.model.losses.Loss` explains each part."""

    separable: bool
    smooth: bool
    stiffness: float

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent: ...


@runtime_checkable
class MulticlassHinge(Protocol):
    """A loss whose multipliers can be kept to a small active set of classes for each sample."""

    def with_margins(self, scores: Tensor, labels: Tensor) -> Tensor: ...

    def listed_tangent(self, active: ActiveSets, dual_step: float) -> Tangent: ...


class Scores(NamedTuple):
    """Z = X Wᵀ (this rank's samples, S), cached from one iteration to the next."""

    values: Tensor

    def stored(self) -> dict[str, Tensor]:
        return self._asdict()

    def moved(self, change: Tensor, stretch: Tensor) -> "Scores":
        """Z + stretch · ΔZ, where each class (S, 1) or all of them (1, 1) have a `stretch`."""
        return Scores(self.values.addcmul(change, stretch.T))


# With None, the scores are too many to keep, and each pass computes them.
Kept = Scores | ActiveSets | None


class Point(NamedTuple):
    """The objective at Θ. Each scalar term is (r, 1) when Θ's rows are independent problems, else (1, 1)."""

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
    """P(Θ) = mean_n ℓ(W x_n, y_n) + Σ_j λ_j/2 ‖θ_j‖², with W = basis Θ: the paper's equation 5.

    `penalties` are the λ_j, (r, 1). `basis` (S, r) has orthonormal columns; with None, Θ is W itself.
    The loss's gradients G (N, S) in the scores are the dual variables, or multipliers: for a multi-class
    hinge, each row is p − e_y with p on the simplex. Any G that a tangent gives is feasible, with the value
    D(G) = −mean ℓ*(G) − Σ_j ‖(basisᵀ GᵀX / N)_j‖² / 2λ_j = P − slack − residual.
    """

    rows: Rows
    loss: ConvexLoss
    penalties: Tensor
    basis: Tensor | None = None
    anchor: Tensor | None = None  # (n, S): the multipliers that a non-smooth loss is smoothed around

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        if self.loss.separable and self.basis is None:
            return torch.linalg.vecdot(left, right)[:, None]
        return (left.flatten() @ right.flatten()).view(1, 1)

    @property
    def keeps_scores(self) -> bool:
        return len(self.rows) * self._classes() <= MOST_KEPT_SCORES

    def scores(self, coefficients: Tensor) -> Tensor:
        """X Wᵀ (n, S), for this rank's n samples."""
        weights = self._weights(coefficients)
        blocks = [products.scores(self.rows.take(block)[0], weights) for block in self._blocks()]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def at(self, coefficients: Tensor, dual_step: float, kept: Kept = None) -> Point:
        """Evaluate the value, gradient and gap at Θ. Scores that were `kept` save one of two products."""
        if isinstance(kept, ActiveSets):
            tangent = cast(MulticlassHinge, self.loss).listed_tangent(kept, dual_step)
            sums, features = [torch.stack(tangent[:3])], self.rows.take(slice(None))[0]
            gradient = products.listed_sums(tangent.gradient, kept.classes, self._classes(), features)
        else:
            sums, gradient = [], coefficients.new_zeros(self._classes(), self.rows.width)
            for _, features, tangent in self._tangents(coefficients, dual_step, kept):
                sums.append(torch.stack(tangent[:3]))
                gradient += products.weighted_sums(tangent.gradient, features, mostly_zero=True)
        value, smoothed, slack = self._means(sums)
        gradient = ranks.total(gradient) / len(self.rows)
        pull = self.penalties * coefficients
        gradient = pull + (gradient if self.basis is None else self.basis.T @ gradient)
        penalty = self.dot(pull, coefficients) / 2
        residual = self.dot(gradient, gradient / self.penalties) / 2
        return Point(coefficients, gradient, value + penalty, smoothed + penalty, slack, residual)

    def value(self, coefficients: Tensor, kept: Kept = None) -> Tensor:
        """P(Θ) of a smooth loss. Where Θ's scores were `kept`, it needs no product at all."""
        (value,) = self._means([tangent.value[None] for *_, tangent in self._tangents(coefficients, 0, kept)])
        return value + self.dot(self.penalties * coefficients, coefficients) / 2

    def move_anchor(self, point: Point, dual_step: float, kept: Kept) -> Kept:
        """Replace the anchor by the gradient at `point`. Returns the scores, as active sets if those pay."""
        assert self.anchor is not None
        if isinstance(kept, ActiveSets):
            gradient = cast(MulticlassHinge, self.loss).listed_tangent(kept, dual_step).gradient
            self.anchor.scatter_(1, kept.classes, gradient)
            if kept.is_stale(point.slack):
                return ActiveSets.chosen(kept.augmented, self.rows.owned_labels, self.anchor)
            return kept._replace(anchor=gradient)
        for block, _, tangent in self._tangents(point.coefficients, dual_step, kept):
            self.anchor[block] = tangent.gradient
        is_in_one_piece = self.rows.index is None  # Active sets take all samples at once, uncopied.
        if (
            kept
            and is_in_one_piece
            and isinstance(self.loss, MulticlassHinge)
            and would_be_small(self.anchor)
        ):
            labels = self.rows.owned_labels
            return ActiveSets.chosen(self.loss.with_margins(kept.values, labels), labels, self.anchor)
        return kept

    def _classes(self) -> int:
        return len(self.penalties if self.basis is None else self.basis)

    def _weights(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.basis is None else self.basis @ coefficients

    def _blocks(self) -> Iterator[slice]:
        return self.rows.slices(self._classes())

    def _tangents(
        self, coefficients: Tensor, dual_step: float, kept: Kept
    ) -> Iterator[tuple[slice, Tensor, Tangent]]:
        """Each block, with its features and the loss's tangent there."""
        weights = cache(partial(self._weights, coefficients))  # Kept scores need none.
        for block in self._blocks():
            features, labels = self.rows.take(block)
            scores = kept.values[block] if isinstance(kept, Scores) else products.scores(features, weights())
            anchor = None if self.anchor is None else self.anchor[block]
            yield block, features, self.loss.tangent(scores, labels, anchor, dual_step)

    def _means(self, sums: list[Tensor]) -> Tensor:
        """Turn each block's k sums into k means over all samples, shaped like the terms of a `Point`."""
        means = ranks.total(torch.stack(sums).sum(0, dtype=torch.float64)) / len(self.rows)
        return (means if self.basis is None else means.sum(1, keepdim=True))[:, :, None]
