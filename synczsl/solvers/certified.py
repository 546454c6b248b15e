"""Preconditioned L-BFGS that stops on a certified duality gap.

A loss with kinks is smoothed around its current multipliers, and these move whenever the smoothing
is what holds the gap open: the method of multipliers, with L-BFGS never restarted in between.

Scores are cached, and only their change is computed. That may be rough (in bfloat16 or TF32), since
its error shrinks with the steps. The certificate comes from scores and a gradient in full precision.

The inverse Hessian is estimated from the features' `Spectrum`, and then refined by L-BFGS's `Pair`s.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import FORGETFUL, Checkpoint, State, nested, part
from synczsl.runtime.devices import tf32
from synczsl.runtime.progress import Progress, Report, silent
from synczsl.solvers import products
from synczsl.solvers.objective import STORED_CLASSES, ActiveSets, Kept, Objective, Point, Scores
from synczsl.solvers.rows import Rows

log = logging.getLogger(__name__)

# The multipliers' step size (the augmented Lagrangian's penalty): the larger, the less kinks are smoothed.
FIRST_DUAL_STEP = 8.0  # times stiffness · √λ
DUAL_STEP_GROWTH = 1.25
DUAL_STEP_RANGE = 10.0
FIRST_PROBE = 0.01  # Overshooting at the start would mislead L-BFGS for long.
LONGEST_STEP = 4.0
SMALLEST_STEP = 1e-7
SMALLEST_PENALTY = 1e-4  # as a share of the objective; float32 cannot resolve a small part of less
# The gaps at which to switch to full precision: if scores are recomputed, and if only their change is.
ROUGH_GAP, ROUGH_CHANGE_GAP = 1e-2, 3e-4
SPECTRUM_RANK = 64  # the eigenvectors that precondition a solve
MOST_PAIRS = 10  # that L-BFGS remembers


Dot = Callable[[Tensor, Tensor], Tensor]


class Spectrum(NamedTuple):
    """The leading eigenvalues (k,), largest first, and eigenvectors (k, D) of C = XᵀX / N."""

    values: Tensor
    vectors: Tensor

    def inverse(self, penalties: Tensor, weight: float) -> Callable[[Tensor], Tensor]:
        """The map g_j ↦ (λ_j + weight · C)⁻¹ g_j, taking C to be flat past its k-th eigenvalue."""
        gains = 1 / (penalties + weight * self.values)
        flat, corrections = gains[:, -1:], gains - gains[:, -1:]

        def precondition(gradient: Tensor) -> Tensor:
            return (flat * gradient).addmm_(gradient @ self.vectors.T * corrections, self.vectors)

        return precondition


def leading_spectrum(rows: Rows) -> Spectrum:
    """Estimate the spectrum by two passes of subspace iteration. Errors only slow the solver down."""

    def times_covariance(vectors: Tensor) -> Tensor:
        def term(features: Tensor, _: Tensor) -> Tensor:
            return products.weighted_sums(products.scores(features, vectors), features)

        return rows.rounded.total(term, len(vectors)) / len(rows)

    shape = min(SPECTRUM_RANK, rows.width), rows.width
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
    return [*pairs, Pair(step, change, torch.where(usable, 1 / curvature, 0))][-MOST_PAIRS:]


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


@dataclass(frozen=True)
class Solution:
    """Θ (r, D), with the certificate: objective · (1 − gap) ≤ the optimum ≤ objective.

    From a solve that need not certify, both metrics may carry the error of rough products.
    """

    coefficients: Tensor
    objective: float
    gap: float
    iterations: int
    dual_step: float  # of the last smoothing, under which the gradient is a good subgradient


@dataclass
class _Search:
    """The solver's state between iterations. The multipliers are in `Objective.anchor`."""

    point: Point
    scores: Kept  # of the point
    step_size: Tensor
    lower_bound: Tensor
    dual_step: float
    rough: bool
    iteration: int = 0
    pairs: list[Pair] = field(default_factory=list)

    def state(self) -> State:
        counters = self.lower_bound.new_tensor([self.dual_step, self.rough, self.iteration])
        state = {"counters": counters, "step_size": self.step_size, "lower_bound": self.lower_bound}
        state |= nested("scores", self.scores.stored() if self.scores else {})
        state |= nested("point", self.point._asdict())
        for age, pair in enumerate(self.pairs):
            state |= nested(f"pair {age}", pair._asdict())
        return state

    @classmethod
    def from_state(cls, state: State) -> "_Search":
        dual_step, rough, iteration = state["counters"].tolist()
        point, kept = Point(**part(state, "point")), part(state, "scores")
        scores: Kept = None
        if kept:
            scores = ActiveSets.restored(**kept) if STORED_CLASSES in kept else Scores(**kept)
        step_size, lower_bound = state["step_size"], state["lower_bound"]
        search = cls(point, scores, step_size, lower_bound, dual_step, bool(rough), int(iteration))
        while pair := part(state, f"pair {len(search.pairs)}"):
            search.pairs.append(Pair(**pair))
        return search


def minimize(
    objective: Objective,
    spectrum: Spectrum,
    start: Tensor,
    *,
    tolerance: float = 1e-3,
    max_iterations: int = 1000,
    certifies: bool = True,
    report: Report = silent,
    checkpoint: Checkpoint = FORGETFUL,
) -> Solution:
    """Minimise an objective until its relative duality gap is under `tolerance`.

    An iteration is at most two passes over the samples, and one read from the device.

    Parameters
    ----------
    objective : Objective
        What is minimised. Its `anchor`, if it has one, is changed in place.
    spectrum : Spectrum
        Of the objective's features, from `leading_spectrum`.
    start : (r, D) Tensor
        The first Θ.
    tolerance : float
        The relative duality gap to reach.
    max_iterations : int
        After so many it warns, and returns what it has.
    certifies : bool
        If not, a gap that rough products can resolve is not checked in full precision.
    report : callable
        Is given each iteration's `Progress`.
    checkpoint : Checkpoint
        Where the solver's state is saved, and resumed from.

    Returns
    -------
    Solution
        Θ, with its objective and gap.
    """
    # Where the penalties differ, smoothing must suit the weakest: that is where the gap stays open longest.
    typical = objective.penalties.median() if objective.loss.smooth else objective.penalties.min()
    scale = objective.loss.stiffness * float(typical) ** 0.5
    inverse = spectrum.inverse(objective.penalties, scale)
    rough_gap = ROUGH_CHANGE_GAP if objective.keeps_scores else ROUGH_GAP
    search = _resume(objective, checkpoint) or _begin(objective, start, FIRST_DUAL_STEP * scale)

    while True:
        value, penalty, gap, smoothing_dominates, stalled = _status(search, objective)
        is_solved = gap <= tolerance and _is_settled(value, penalty, gap, tolerance)
        out_of_steps = stalled or search.iteration >= max_iterations
        # Rough products give way to exact ones to certify a solution, or where rounding may be in the way.
        is_slow = stalled or search.iteration >= max_iterations // 2
        is_hindered = not is_solved and (is_slow or gap <= rough_gap)
        if search.rough and (is_hindered or (is_solved and certifies)):
            search = _begin(objective, search.point.coefficients, search.dual_step, after=search)
            continue
        metrics = {"objective": value, "loss": value - penalty, "weight_penalty": penalty, "gap": gap}
        report(Progress("solve", search.iteration, None, metrics))
        if is_solved or out_of_steps:
            break
        with tf32(allowed=search.rough):
            stepping = _rounded(objective) if search.rough else objective
            if smoothing_dominates:
                _move_anchor(search, stepping, DUAL_STEP_RANGE * FIRST_DUAL_STEP * scale)
            direction = newton_step(search.point.gradient, search.pairs, inverse, objective.dot)
            _try_step(search, stepping, direction)
        if checkpoint.is_due():
            anchor = {} if objective.anchor is None else {"anchor": objective.anchor}
            checkpoint.save(search.state() | anchor)

    checkpoint.clear()
    if not gap <= tolerance:
        cause = "no step helps any more" if stalled else "it ran out of iterations (solver.max_iterations)"
        log.warning(
            "The solver stopped at a gap of %.1e, above its target of %.0e: %s.", gap, tolerance, cause
        )
    return Solution(search.point.coefficients, value, gap, search.iteration, search.dual_step)


def _is_settled(value: float, penalty: float, gap: float, tolerance: float) -> bool:
    """Whether Θ itself is near Θ*. Under a large λ any small Θ, even zero, is near optimal in value.

    The absolute gap bounds λ/2 ‖Θ − Θ*‖², so it is held against the `penalty`, λ/2 ‖Θ‖².
    """
    if penalty == 0:
        return gap == 0
    return gap * abs(value) <= 10 * tolerance * max(penalty, SMALLEST_PENALTY * abs(value))


def _begin(objective: Objective, start: Tensor, dual_step: float, after: _Search | None = None) -> _Search:
    """Start a search. `after` a low-precision one, go on in full precision and drop its inexact bound."""
    rough = after is None and _has_rough_products(objective)
    stepping = _rounded(objective) if rough else objective
    with tf32(allowed=False):
        scores = Scores(objective.scores(start)) if objective.keeps_scores else None
    with tf32(allowed=rough):
        point = stepping.at(start, dual_step, scores)
    step_size = torch.full_like(point.value, FIRST_PROBE if objective.loss.smooth else 1, dtype=start.dtype)
    search = _Search(point, scores, step_size, _dual_value(point), dual_step, rough)
    if after:
        search.iteration, search.pairs = after.iteration, after.pairs
    return search


def _has_rough_products(objective: Objective) -> bool:
    has_bfloat16_rows = _rounded(objective).rows is not objective.rows
    return has_bfloat16_rows or products.has_tensor_cores(objective.rows.features)


def _rounded(objective: Objective) -> Objective:
    """The objective on bfloat16 features, if the processor has that and only score changes need them."""
    return replace(objective, rows=objective.rows.rounded) if objective.keeps_scores else objective


def _resume(objective: Objective, checkpoint: Checkpoint) -> _Search | None:
    state = checkpoint.load()
    if state is None:
        return None
    if objective.anchor is not None:
        objective.anchor.copy_(state.pop("anchor"))
    search = _Search.from_state(state)
    if isinstance(search.scores, ActiveSets) and not search.lower_bound.is_cpu:  # It has moved to a GPU.
        return _begin(objective, search.point.coefficients, search.dual_step, after=search)
    return search


def _dual_value(point: Point) -> Tensor:
    return point.value - point.slack - point.residual


def _status(search: _Search, objective: Objective) -> list[float]:
    """The value, penalty and relative gap; whether smoothing holds that open; and whether steps stall."""
    point = search.point
    value, penalty = point.value.sum(), (objective.penalties * point.coefficients.square()).sum() / 2
    gap = (value - search.lower_bound.sum()).clamp(min=0) / value.abs().clamp(min=1e-30)
    stalled = search.step_size.max() < SMALLEST_STEP
    status = torch.stack([value, penalty, gap, point.slack.sum() > point.residual.sum(), stalled])
    return (ranks.total(status) / ranks.count()).tolist()  # the same on every rank, to the last bit


def _move_anchor(search: _Search, objective: Objective, longest: float) -> None:
    """Smooth around the current multipliers, and a little less than before."""
    search.dual_step = min(search.dual_step * DUAL_STEP_GROWTH, longest)
    search.scores = objective.move_anchor(search.point, search.dual_step, search.scores)
    search.point = objective.at(search.point.coefficients, search.dual_step, search.scores)


def _try_step(search: _Search, objective: Objective, direction: Tensor) -> None:
    """Try one backtracking step. Even a rejected trial updates the L-BFGS pairs and the lower bound."""
    point, step = search.point, search.step_size * direction
    scores, stretch = search.scores, torch.ones_like(search.step_size)
    change = objective.scores(step) if scores else None

    def scores_after(share: Tensor) -> Kept:
        return scores.moved(change, share) if scores and change is not None else None

    if objective.loss.smooth:
        stretch = _best_stretch(objective, point, step, scores_after(stretch))
        stretch = stretch.clamp(min=0.02).minimum(LONGEST_STEP / search.step_size)
        step *= stretch
    trial_scores = scores_after(stretch)
    trial = objective.at(point.coefficients + step, search.dual_step, trial_scores)
    # By convexity a slope that still falls proves descent, where rounding hides it in the values.
    better = (trial.smoothed < point.smoothed) | (objective.dot(trial.gradient, step) < 0)
    if better.is_cpu and better.all():  # Asking costs a CPU nothing.
        search.point, search.scores = trial, trial_scores
    else:
        search.point, search.scores = trial.where(better, point), scores_after(stretch * better)
    search.step_size = torch.where(better, 1, search.step_size / 2)
    search.pairs = remember(search.pairs, step, trial.gradient - point.gradient, objective.dot)
    search.lower_bound = search.lower_bound.fmax(_dual_value(trial))
    search.iteration += 1


def _best_stretch(objective: Objective, point: Point, step: Tensor, scores: Kept) -> Tensor:
    """The step length by quadratic interpolation; `scores` are those after the whole `step`."""
    slope = objective.dot(point.gradient, step)
    bend = objective.value(point.coefficients + step, scores) - point.value - slope
    measurable = bend > 10 * torch.finfo(step.dtype).eps * point.value
    return torch.where(measurable, -slope / (2 * bend), 1).to(step.dtype)
