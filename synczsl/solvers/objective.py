"""A regularised linear model's objective, gradient and duality gap, in one pass over the samples.

    P(Θ) = mean_n ℓ(W x_n, y_n) + Σ_j λ_j/2 ‖θ_j‖²,    W = basis Θ

First comes what the solver asks of a loss ℓ (`Tangent`), then the two forms in which scores are kept between
iterations (`Scores` and `ActiveSets`), and last the `Objective`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple, Protocol, cast, runtime_checkable

import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.solvers import products
from synczsl.solvers.rows import Rows

MOST_KEPT_SCORES = 2**24
FEWEST_SCORES = 2**17  # Under this an active set saves less than it costs.
SPARE_PLACES = 4  # for the classes that are nearest to having a multiplier
STALE = 0.3  # the share of the slack that may come from missing classes
STORED_CLASSES = "rivals"  # what checkpoints call `ActiveSets.classes`


class Tangent(NamedTuple):
    """A loss ℓ at one block of scores Z (n, S). Sums over samples are (S,) if it is separable, else (1,)."""

    value: Tensor  # Σ ℓ(Z)
    smoothed: Tensor  # the differentiable surrogate that is minimised
    slack: Tensor  # Σ ℓ(Z) + ℓ*(G) − ⟨G, Z⟩ ≥ 0, which is zero when G is a true subgradient
    gradient: Tensor  # G (n, S), of the surrogate

    @classmethod
    def exact(cls, value: Tensor, gradient: Tensor) -> "Tangent":
        """Of a smooth loss, which is its own surrogate and leaves no slack."""
        return cls(value, value, torch.zeros_like(value), gradient)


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

    def listed_tangent(self, active: "ActiveSets", dual_step: float) -> Tangent: ...


class Scores(NamedTuple):
    """Z = X Wᵀ (this rank's samples, S), cached from one iteration to the next."""

    values: Tensor

    def stored(self) -> dict[str, Tensor]:
        return self._asdict()

    def moved(self, change: Tensor, stretch: Tensor) -> "Scores":
        """Z + stretch · ΔZ, where each class (S, 1) or all of them (1, 1) have a `stretch`."""
        return Scores(self.values.addcmul(change, stretch.T))


class ActiveSets(NamedTuple):
    """The scores of n samples, and for each its k active classes, of which the first is its true class.

    Under a multi-class hinge, a sample's multipliers are zero for all but about three classes. The duality
    gap stays valid: the restricted multipliers are dual feasible, and the loss is still taken over every
    class, so a class that is missing shows in the gap.
    """

    augmented: Tensor  # z + Δ (n, S): the scores with their margins
    classes: Tensor  # (n, k)
    anchor: Tensor  # (n, k): the multipliers of those
    violations: Tensor  # z + Δ − z_y of those, (n, k)
    losses: Tensor  # (n,): the largest violation by any class

    @classmethod
    def of(cls, augmented: Tensor, classes: Tensor, anchor: Tensor) -> "ActiveSets":
        listed = _picked(augmented, classes)
        true_scores = listed[:, :1]
        return cls(augmented, classes, anchor, listed - true_scores, augmented.amax(1) - true_scores[:, 0])

    @classmethod
    def chosen(cls, augmented: Tensor, labels: Tensor, anchor: Tensor) -> "ActiveSets":
        """The classes that have multipliers in `anchor` (n, S), and the few of highest z + Δ."""
        in_use = anchor.sign().clamp_(min=0)
        length = min(int(in_use.sum(1).max()) + SPARE_PLACES, augmented.shape[1] - 1)
        urgency = augmented.add(in_use, alpha=1e4).scatter_(1, labels[:, None], -torch.inf)
        classes = torch.cat([labels[:, None], urgency.topk(length, sorted=False).indices], dim=1)
        return cls.of(augmented, classes, _picked(anchor, classes))

    @classmethod
    def restored(cls, **stored: Tensor) -> "ActiveSets":
        """Rebuild from a checkpoint in the original memory layout, so that sums round the same way."""
        return cls.of(stored["augmented"], stored[STORED_CLASSES], _short_axis_outermost(stored["anchor"]))

    def stored(self) -> dict[str, Tensor]:
        return {"augmented": self.augmented, STORED_CLASSES: self.classes, "anchor": self.anchor}

    def moved(self, change: Tensor, stretch: Tensor) -> "ActiveSets":
        return self.of(self.augmented.addcmul(change, stretch), self.classes, self.anchor)

    def is_stale(self, slack: Tensor) -> bool:
        """Whether missing classes cause much of the mean `slack`."""
        return bool((self.losses - self.violations.amax(1)).mean() > STALE * slack)


def would_be_small(anchor: Tensor) -> bool:
    """Whether active sets for the multipliers `anchor` (n, S) would be short enough to save time."""
    if not anchor.is_cpu or anchor.numel() < FEWEST_SCORES:  # A GPU would have to wait for the lengths.
        return False
    return 4 * (int(anchor.count_nonzero(1).max()) + SPARE_PLACES) <= anchor.shape[1]


def _picked(values: Tensor, classes: Tensor) -> Tensor:
    """Each sample's `values` (n, S) at its `classes` (n, k)."""
    return _short_axis_outermost(values.gather(1, classes))


def _short_axis_outermost(listed: Tensor) -> Tensor:
    """The same (n, k) in column-major layout, in which sums over k are far faster."""
    return listed.T.contiguous().T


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

    The loss's gradients G (N, S) in the scores are the dual variables, or multipliers: for a multi-class
    hinge, each row is p − e_y with p on the simplex. Any G that a tangent gives is feasible, with the value
    D(G) = −mean ℓ*(G) − Σ_j ‖(basisᵀ GᵀX / N)_j‖² / 2λ_j = P − slack − residual.

    Attributes
    ----------
    rows : Rows
        The N samples, of which this rank holds n.
    loss : ConvexLoss
        ℓ.
    penalties : (r, 1) Tensor
        The λ_j.
    basis : (S, r) Tensor or None
        With orthonormal columns. With None, Θ is W itself.
    anchor : (n, S) Tensor or None
        The multipliers that a non-smooth loss is smoothed around.
    """

    rows: Rows
    loss: ConvexLoss
    penalties: Tensor
    basis: Tensor | None = None
    anchor: Tensor | None = None

    def dot(self, left: Tensor, right: Tensor) -> Tensor:
        """⟨left, right⟩ of two (r, D): by row, (r, 1), if the rows are independent problems; else (1, 1)."""
        if self.loss.separable and self.basis is None:
            return torch.linalg.vecdot(left, right)[:, None]
        return (left.flatten() @ right.flatten()).view(1, 1)

    @property
    def keeps_scores(self) -> bool:
        return len(self.rows) * self._classes() <= MOST_KEPT_SCORES

    def scores(self, coefficients: Tensor) -> Tensor:
        """X Wᵀ (n, S), for this rank's n samples."""
        weights = self._weights(coefficients)
        blocks = [products.scores(features, weights) for features, _ in self.rows.blocks(self._classes())]
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    def at(self, coefficients: Tensor, dual_step: float, kept: Kept = None) -> Point:
        """Evaluate the value, gradient and gap at Θ. Scores that were `kept` save one of two products."""
        if isinstance(kept, ActiveSets):
            tangent = cast(MulticlassHinge, self.loss).listed_tangent(kept, dual_step)
            sums, features = [torch.stack(tangent[:3])], self.rows.owned_features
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
        if kept is None or self.rows.index is not None:  # Active sets take all samples at once, uncopied.
            return kept
        if isinstance(self.loss, MulticlassHinge) and would_be_small(self.anchor):
            labels = self.rows.owned_labels
            return ActiveSets.chosen(self.loss.with_margins(kept.values, labels), labels, self.anchor)
        return kept

    def _classes(self) -> int:
        return len(self.penalties if self.basis is None else self.basis)

    def _weights(self, coefficients: Tensor) -> Tensor:
        return coefficients if self.basis is None else self.basis @ coefficients

    def _tangents(
        self, coefficients: Tensor, dual_step: float, kept: Kept
    ) -> Iterator[tuple[slice, Tensor, Tangent]]:
        """Each block, with its features and the loss's tangent there."""
        weights = cache(partial(self._weights, coefficients))  # Kept scores need none.
        for block in self.rows.slices(self._classes()):
            features, labels = self.rows.take(block)
            scores = kept.values[block] if isinstance(kept, Scores) else products.scores(features, weights())
            anchor = None if self.anchor is None else self.anchor[block]
            yield block, features, self.loss.tangent(scores, labels, anchor, dual_step)

    def _means(self, sums: list[Tensor]) -> Tensor:
        """Turn each block's k sums into k means over all samples, shaped like the terms of a `Point`."""
        means = ranks.total(torch.stack(sums).sum(0, dtype=torch.float64)) / len(self.rows)
        return (means if self.basis is None else means.sum(1, keepdim=True))[:, :, None]
