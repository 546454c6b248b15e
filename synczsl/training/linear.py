"""Linear classifiers W (S, D), free or constrained to W = s V: the paper's equation 5.

    min over W of  mean_n ℓ(W x_n, y_n) + λ/2 ‖W‖²

`fit_linear` poses this to solvers/certified.py. Each fit gives a warm start for the next λ on the path.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.losses import Loss
from synczsl.solvers.certified import minimize
from synczsl.solvers.objective import Objective
from synczsl.training.grid import Axis, Setting, axis, powers
from synczsl.training.method import Context, WarmStart
from synczsl.training.training_set import TrainingSet

LAMS = powers(2, -9, -24)
HARD_FROM_COLD = 2.0**-17  # Under this λ, separable data are solved along a regularisation path.
PATH_TOLERANCE = 1e-2
RANK_TOLERANCE = 1e-11  # Past this condition number float64 no longer gives W back from V.
LARGEST_KEPT_ANCHOR = 2**25  # Each fold keeps its own, so past this size multipliers start from zero.


def lam_axis(setting: Setting, default: Iterable[float] = LAMS) -> Axis:
    """λ, searched from the largest down, since a smaller one takes longer to solve."""
    return axis("loss.lam", setting, default, is_path=True)


@dataclass(frozen=True, eq=False)
class Span:
    """The classifiers that an (S, R) matrix s of rank r can make, by its singular value decomposition."""

    basis: Tensor  # (S, r): the left singular vectors
    gains: Tensor  # (r,): the singular values
    inverse: Tensor  # pinv(s), (R, S)

    @classmethod
    def of(cls, matrix: Tensor) -> "Span":
        basis, gains, back = torch.linalg.svd(matrix.detach(), full_matrices=False)
        rank = int((gains > RANK_TOLERANCE * gains[0]).sum())
        basis, gains = basis[:, :rank], gains[:rank]
        return cls(basis, gains, (back[:rank].T / gains) @ basis.T)

    @property
    def rank(self) -> int:
        return len(self.gains)


class _Question(NamedTuple):
    """The inputs that define one optimisation problem. The set, loss and span compare by identity."""

    seen: TrainingSet
    loss: Loss
    lam: float
    span: Span | None
    penalize_bases: bool
    outputs: int | None
    tolerance: float
    max_iterations: int
    certifies: bool


@dataclass(frozen=True, eq=False)
class LinearFit:
    """A solved W, with its certificate and what the next solve can start from."""

    weights: Tensor  # W (S, D)
    objective: float
    gap: float
    iterations: int
    weight_penalty: float
    question: _Question
    anchor: Tensor | None = None  # a non-smooth loss's multipliers, unless they are too many to keep
    trend: Tensor | None = None  # how W grew for each halving of λ, if it started from a larger one
    gradient: Tensor | None = None  # of the objective in W, constraint aside

    @property
    def metrics(self) -> dict[str, float]:
        terms = {"loss": self.objective - self.weight_penalty, "weight_penalty": self.weight_penalty}
        return {"objective": self.objective, "gap": self.gap, "iterations": self.iterations, **terms}

    @property
    def warm(self) -> WarmStart:
        return _Solved(self)


class _Solved(dict[str, Tensor]):
    """A warm start that carries its fit, so that an identical problem is not solved twice."""

    def __init__(self, fit: LinearFit) -> None:
        super().__init__(weights=fit.weights, lam=fit.weights.new_tensor(fit.question.lam))
        if fit.trend is not None:
            self["trend"] = fit.trend
        if fit.anchor is not None:
            self["anchor"] = fit.anchor
        self.fit = fit


def fit_linear(
    seen: TrainingSet,
    loss: Loss,
    lam: float,
    context: Context,
    span: Span | None = None,
    *,
    penalize_bases: bool = False,
    outputs: int | None = None,
    with_gradient: bool = False,
) -> LinearFit:
    """Minimise mean ℓ(W x, y) + λ/2 ‖W‖² over W (S, D): equation 5. No argument is changed.

    Parameters
    ----------
    seen : TrainingSet
        N samples of S classes.
    loss : Loss
        ℓ.
    lam : float
        λ.
    context : Context
        The stopping rule, progress reports and checkpoint. Its `warm`, from an earlier fit, affects the speed
        only: the gap is that of this problem.
    span : Span, optional
        Constrains W = s V. In the singular basis of s that only drops coordinates, so if s has full row
        rank the constraint is void, and one solve serves every σ.
    penalize_bases : bool
        Penalise ‖V‖² in place of ‖W‖², which only reweights those coordinates.
    outputs : int, optional
        The number of W's rows, for a loss that scores something other than the classes.
    with_gradient : bool
        Take one more pass, for the objective's gradient in an unconstrained W.

    Returns
    -------
    LinearFit
        W (S, D), with its objective and gap.
    """
    if span and span.rank == seen.class_count and not penalize_bases:
        span = None
    stopping_rule = context.tolerance, context.max_iterations, not context.is_fold
    question = _Question(seen, loss, lam, span, penalize_bases, outputs, *stopping_rule)
    start = context.warm
    if isinstance(start, _Solved) and start.fit.question == question and not with_gradient:
        return start.fit
    if not start and lam < HARD_FROM_COLD and len(seen.rows) <= 2 * seen.rows.width:
        start = _along_the_path(question, context.quietly_at("path"))
    return _solve(question, start, context, with_gradient)


def _along_the_path(question: _Question, context: Context) -> WarmStart:
    """A warm start for `question`, from loose solves at each larger λ."""
    start: WarmStart = {}
    tolerance = max(question.tolerance, PATH_TOLERANCE)
    for lam in LAMS:
        if lam > question.lam:
            easier = question._replace(lam=lam, tolerance=tolerance, certifies=False)
            start = _solve(easier, start, context.at(lam)).warm
    return start


def _solve(question: _Question, start: WarmStart, context: Context, with_gradient: bool = False) -> LinearFit:
    seen = question.seen
    free = _free_objective(question, start)
    shape = len(free.penalties), seen.rows.width
    earlier, halvings = _taken(start, "weights", shape, seen), _halvings(start, question.lam)
    objective, first = free, earlier + halvings * _taken(start, "trend", shape, seen)
    if question.span:
        objective, first = _constrained(free, first, question.span, question.penalize_bases)
    solution = minimize(
        objective,
        seen.spectrum,
        first,
        tolerance=question.tolerance,
        max_iterations=question.max_iterations,
        certifies=question.certifies,
        report=context.report,
        checkpoint=context.checkpoint / "solve",
    )

    theta = solution.coefficients
    weights = theta if objective.basis is None else objective.basis @ theta
    return LinearFit(
        weights,
        solution.objective,
        solution.gap,
        solution.iterations,
        weight_penalty=float((objective.penalties * theta.square()).sum()) / 2,
        question=question,
        anchor=free.anchor if len(seen.rows) * len(weights) <= LARGEST_KEPT_ANCHOR else None,
        trend=(weights - earlier) / halvings if halvings and question.loss.follows_trend else None,
        gradient=free.at(weights, solution.dual_step).gradient if with_gradient else None,
    )


def _halvings(start: WarmStart, lam: float) -> float:
    """How often λ has been halved since `start`; 0 unless that is a step or two along a path."""
    halvings = math.log2(float(start["lam"]) / lam) if "lam" in start else 0
    return halvings if 0.5 < halvings < 2.5 else 0


def _taken(start: WarmStart, name: str, shape: tuple[int, int], seen: TrainingSet) -> Tensor:
    """A copy of `start[name]`; zeros if it has none of this `shape`."""
    if name in start and start[name].shape == shape:
        return start[name].to(seen.rows.features, copy=True)
    return seen.rows.features.new_zeros(shape)


def _free_objective(question: _Question, start: WarmStart) -> Objective:
    """The unconstrained objective. In a fold, whose mean has fewer terms, λ is scaled up to match.

    Each term then weighs as much against the penalty as it will in the final fit, as with the paper's sum.
    """
    seen = question.seen
    loss, count = question.loss.for_classes(seen.distances), question.outputs or seen.class_count
    has_a_term_per_class = loss.separable and question.outputs is None
    share = seen.row_share * (seen.class_share if has_a_term_per_class else 1)
    penalties = seen.rows.features.new_full((count, 1), question.lam / share)
    anchor = None if loss.smooth else _taken(start, "anchor", (len(seen.rows.owned), count), seen)
    return Objective(seen.rows, loss, penalties, None, anchor)


def _constrained(
    free: Objective, weights: Tensor, span: Span, penalize_bases: bool
) -> tuple[Objective, Tensor]:
    """The objective in the singular basis of s, and `weights` as a start there."""
    basis, penalties = span.basis.to(weights), free.penalties[: span.rank]
    start = basis.T @ weights
    if penalize_bases:
        penalties = (penalties / span.gains[:, None] ** 2).clamp(max=1e15).to(weights)
        # The last fit may be far too large along directions that are now stiff.
        is_affordable = penalties * start.square().sum(1, keepdim=True) < 1
        start = start * is_affordable
    return replace(free, penalties=penalties, basis=basis), start
