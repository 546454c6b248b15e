"""Linear classifiers W, free or constrained to W = s V, warm-started from the fit before."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.losses import Loss
from synczsl.progress import silent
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
    features, warm = seen.rows.features, context.warm
    outputs = outputs or seen.class_count
    if synthesis and len(synthesis.gains) == outputs and not penalize_bases:
        synthesis = None
    if synthesis is None and not with_gradient and "free" in warm and float(warm["free"][0]) == lam:
        _, objective_value, gap, iterations, penalty = warm["free"].tolist()
        return LinearFit(warm["weights"], objective_value, gap, int(iterations), penalty)

    if not warm and lam < HARD_FROM_COLD and len(seen.rows) <= 2 * seen.rows.width:
        rough = replace(context.at("path"), tolerance=max(context.tolerance, 1e-2), report=silent)
        for larger in (value for value in LAMS if value > lam):
            step = rough.at(larger)
            fit_linear(seen, loss, larger, step, synthesis, penalize_bases=penalize_bases, outputs=outputs)

    objective = Objective(seen.rows, loss.for_classes(seen.distances), features.new_full((outputs, 1), lam))
    start = warm.get("weights", features.new_zeros(outputs, seen.rows.width))
    if synthesis:
        stiffening = synthesis.gains**-2 if penalize_bases else torch.ones_like(synthesis.gains)
        objective.penalties = (lam * stiffening).clamp(max=1e15).to(features)[:, None]
        objective.basis = synthesis.basis.to(features)
        start = objective.basis.T @ start
        if penalize_bases:  # The last fit may be far too large along directions that are now stiff.
            start = start * (objective.penalties * start.square().sum(1, keepdim=True) < 1)
    if not loss.smooth:
        objective.anchor = warm["anchor"].clone() if "anchor" in warm else _no_anchor(seen, outputs)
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
        warm["free"] = features.new_tensor([lam, *figures], dtype=torch.float64)
    if objective.anchor is not None and len(seen.rows) * outputs <= LARGEST_KEPT_ANCHOR:
        warm["anchor"] = objective.anchor
    if not with_gradient:
        return LinearFit(weights, *figures)
    free = Objective(seen.rows, objective.loss, features.new_full((outputs, 1), lam), None, objective.anchor)
    return LinearFit(weights, *figures, free.at(weights, solution.sharpness).gradient)


def _no_anchor(seen: TrainingSet, outputs: int) -> Tensor:
    return seen.rows.features.new_zeros(len(seen.rows.owned), outputs)
