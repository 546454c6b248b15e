"""Linear classifiers W, free or constrained to W = s V, warm-started from the fit before."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.losses import Loss
from synczsl.runtime.checkpoint import State
from synczsl.solvers.certified import minimize
from synczsl.solvers.objective import Objective
from synczsl.training.grid import powers
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet

LAMS = powers(2, -9, -24)
HARD_FROM_COLD = 2.0**-17  # Under this λ, rows few enough to be separable are reached along the path.
RANK_TOLERANCE = 1e-11  # Past this condition number float64 no longer gives W back from V.
LARGEST_KEPT_ANCHOR = 2**25  # Each fold keeps its own, so past this size multipliers start from zero.


class Synthesis(NamedTuple):
    """s = basis · diag(gains) · backᵀ, the singular value decomposition of an (S, R) matrix of rank r."""

    basis: Tensor  # (S, r)
    gains: Tensor  # (r,)
    inverse: Tensor  # pinv(s), (R, S)

    @classmethod
    def of(cls, matrix: Tensor) -> "Synthesis":
        basis, gains, back = torch.linalg.svd(matrix.detach(), full_matrices=False)
        rank = int((gains > RANK_TOLERANCE * gains[0]).sum())
        basis, gains = basis[:, :rank], gains[:rank]
        return cls(basis, gains, (back[:rank].T / gains) @ basis.T)


@dataclass(frozen=True)
class LinearFit:
    weights: Tensor  # W (S, D)
    objective: float
    gap: float
    iterations: int
    weight_penalty: float
    gradient: Tensor | None = None  # of the objective in W, constraint aside

    @property
    def figures(self) -> dict[str, float]:
        terms = {"loss": self.objective - self.weight_penalty, "weight_penalty": self.weight_penalty}
        return {"objective": self.objective, "gap": self.gap, "iterations": self.iterations, **terms}


def fit_linear(
    seen: TrainingSet,
    loss: Loss,
    lam: float,
    context: Context,
    synthesis: Synthesis | None = None,
    *,
    penalize_bases: bool = False,
    with_gradient: bool = False,
    outputs: int | None = None,
) -> LinearFit:
    """Minimise mean ℓ(W x, y) + λ/2 ‖W‖², or + λ/2 ‖V‖² with `penalize_bases`, over W = s V.

    In the singular basis of s the constraint only drops coordinates, and ‖V‖² only reweights them. If s
    has full row rank the constraint is void, so one solve serves every σ.
    """
    warm, loss = context.warm, loss.for_classes(seen.distances)
    if synthesis and len(synthesis.gains) == seen.class_count and not penalize_bases:
        synthesis = None
    if synthesis is None and not with_gradient and "free" in warm and float(warm["free"][0]) == lam:
        _, value, gap, iterations, penalty = warm["free"].tolist()
        return LinearFit(warm["weights"], value, gap, int(iterations), penalty)

    if not warm and lam < HARD_FROM_COLD and len(seen.rows) <= 2 * seen.rows.width:
        rough = replace(context.quietly_at("path"), tolerance=max(context.tolerance, 1e-2))
        for larger in (value for value in LAMS if value > lam):
            step = rough.at(larger)
            fit_linear(seen, loss, larger, step, synthesis, penalize_bases=penalize_bases, outputs=outputs)

    free = _free_objective(seen, loss, lam, outputs, warm)
    start = warm.get("weights", seen.rows.features.new_zeros(len(free.penalties), seen.rows.width))
    objective, start = _constrained(free, start, synthesis, penalize_bases) if synthesis else (free, start)
    solution = minimize(
        objective,
        seen.spectrum,
        start,
        tolerance=context.tolerance,
        max_iterations=context.max_iterations,
        report=context.report,
        checkpoint=context.checkpoint / "solve",
    )

    theta = solution.coefficients
    weights = theta if objective.basis is None else objective.basis @ theta
    penalty = float((objective.penalties * theta.square()).sum()) / 2
    figures = solution.objective, solution.gap, solution.iterations, penalty
    warm.clear()
    warm["weights"] = weights
    if synthesis is None:
        warm["free"] = weights.new_tensor([lam, *figures], dtype=torch.float64)
    if free.anchor is not None and len(seen.rows) * len(weights) <= LARGEST_KEPT_ANCHOR:
        warm["anchor"] = free.anchor
    gradient = free.at(weights, solution.sharpness).gradient if with_gradient else None
    return LinearFit(weights, *figures, gradient)


def _free_objective(seen: TrainingSet, loss: Loss, lam: float, outputs: int | None, warm: State) -> Objective:
    """λ is meant for the whole training set. A fold's mean has fewer terms, so there λ grows to match.

    Each term then weighs as much against the penalty as it will in the final fit, as with the paper's sum.
    """
    features, count = seen.rows.features, outputs or seen.class_count
    share = seen.row_share * (seen.class_share if loss.separable and outputs is None else 1)
    anchor = None
    if not loss.smooth:
        anchor = (
            warm["anchor"].clone() if "anchor" in warm else features.new_zeros(len(seen.rows.owned), count)
        )
    return Objective(seen.rows, loss, features.new_full((count, 1), lam / share), None, anchor)


def _constrained(
    free: Objective, weights: Tensor, synthesis: Synthesis, penalize_bases: bool
) -> tuple[Objective, Tensor]:
    """The objective in the singular basis of s, and `weights` as a start there."""
    basis, penalties = synthesis.basis.to(weights), free.penalties[: len(synthesis.gains)]
    start = basis.T @ weights
    if penalize_bases:
        penalties = (penalties / synthesis.gains[:, None] ** 2).clamp(max=1e15).to(weights)
        # The last fit may be far too large along directions that are now stiff.
        start = start * (penalties * start.square().sum(1, keepdim=True) < 1)
    return replace(free, penalties=penalties, basis=basis), start
