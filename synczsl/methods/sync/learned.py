"""Learning the graph: rounds of steps on the phantoms' weights β or the metric M, in turn with the bases V.

`alternate` is the loop, and an `OuterObjective` is what it minimises. The paper has two: `PhantomObjective`,
for phantoms that are sparse combinations of the seen classes (section 3.2), and `MetricObjective`, for a
diagonal Mahalanobis metric (supplement B). bilevel.py has a third.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.methods.sync.problem import Bases, Problem
from synczsl.model.losses import Loss
from synczsl.runtime.checkpoint import State, nested, part
from synczsl.runtime.progress import Progress
from synczsl.solvers import products
from synczsl.solvers.proximal import proximal_step
from synczsl.solvers.rows import Rows
from synczsl.training.linear import Span, fit_linear
from synczsl.training.method import Context, WarmStart
from synczsl.training.training_set import TrainingSet, last_memoized, memoized
from synczsl.tuning.cross_validation import samplewise

FIRST_REACH = 0.1  # of a backtracking step, as a share of its variable's length
FOLDS = 5  # of the samples, for the metric
STEPS_PER_ROUND = 3  # on the metric


class Round(NamedTuple):
    """The result of a round: the learned state, a warm start for the next solve, and metrics to plot."""

    state: State
    warm: WarmStart
    metrics: Mapping[str, float] = {}


class OuterObjective(ABC):
    """The objective that the graph minimises. It is stateless: each round takes and returns the state."""

    start: Round

    @abstractmethod
    def round(self, state: State, number: int, context: Context) -> Round:
        """Run round `number`, counted from 1."""

    @abstractmethod
    def finish(self, state: State, context: Context) -> Bases:
        """The base classifiers of the graph that was learned."""


def alternate(objective: OuterObjective, rounds: int, context: Context) -> Bases:
    """Learn a graph, round by round.

    Parameters
    ----------
    objective : OuterObjective
        Gives the first state, and each round's next.
    rounds : int
        How many to run.
    context : Context
        Each round is reported, and may be resumed from its checkpoint.

    Returns
    -------
    Bases
        Of the graph that was learned.
    """
    checkpoint, done = context.checkpoint / "rounds", 0
    state, warm, metrics = objective.start
    context.report(Progress("round", 0, rounds, metrics))
    if saved := checkpoint.load():
        state, warm, done = part(saved, "state"), part(saved, "warm"), int(saved["done"])
    for number in range(done + 1, rounds + 1):
        state, warm, metrics = objective.round(state, number, context.quietly_at(number).starting_from(warm))
        warm = dict(warm)  # No more than a checkpoint holds, so that a resumed run takes the same steps.
        if context.saves_each_round or checkpoint.is_due():
            place = {"done": state["variable"].new_tensor(number)}
            checkpoint.save(nested("state", state) | nested("warm", warm) | place)
        context.report(Progress("round", number, rounds, metrics))
    return replace(objective.finish(state, context.starting_from(warm)), is_learned=True)


class PhantomObjective(OuterObjective):
    """min over β of J(β) + J₀/R · (η ‖β‖₁ + γ/2 Σ_r (‖b_r‖² − 1)²), with b = β a.

    J is the training objective at the best V. Its value J₀ at the start is the unit of η and γ, so that one
    grid suits every loss. The paper's h is 1. Where the paper alternates, V is solved again for each trial β.
    """

    def __init__(self, problem: Problem, beta: Tensor, context: Context) -> None:
        # β is learned on `problem`, and the last V solved on `whole`. They differ only in a fold.
        self.whole = problem
        self.problem, self.feature_axes = _narrowed(problem, context) if context.is_fold else (problem, None)
        first, warm = self.fitted(beta, context)
        self.eta = problem.hyper["eta"] * float(first) / len(beta)
        self.gamma = problem.hyper["gamma"] * float(first) / len(beta)
        state = {"variable": beta, "reach": beta.new_tensor(FIRST_REACH)}
        self.start = Round(state, warm, self.metrics(beta, float(first)))

    def fitted(self, beta: Tensor, context: Context) -> tuple[Tensor, WarmStart]:
        """J(β). At the best V its gradient is that of the objective with V fixed (Danskin's theorem)."""
        problem = self.problem
        similarities = problem.similarities(problem.graph(beta))
        span = Span.of(similarities)
        linear = problem.solved(context, span, with_gradient=beta.requires_grad)
        if not beta.requires_grad or linear.gradient is None:
            return beta.new_tensor(linear.objective), linear.warm
        # Within the span of s the gradient is only the solver's error, which large bases would magnify.
        gradient = linear.gradient.double()
        gradient = gradient - span.basis @ (span.basis.T @ gradient)
        bases = span.inverse @ linear.weights.double()
        pull_on_similarities = gradient @ bases.T
        zero_with_that_gradient = (pull_on_similarities * (similarities - similarities.detach())).sum()
        return linear.objective + zero_with_that_gradient, linear.warm

    def norm_penalty(self, beta: Tensor) -> Tensor:
        return self.gamma / 2 * length_errors(beta @ self.problem.geometry.embeddings).sum()

    def metrics(self, beta: Tensor, fitted: float) -> dict[str, float]:
        l1, norm = self.eta * float(beta.abs().sum()), float(self.norm_penalty(beta))
        penalties = {"l1_penalty": l1, "norm_penalty": norm}
        return {"objective": fitted + l1 + norm, **penalties, "beta_sparsity": sparsity(beta)}

    def round(self, state: State, number: int, context: Context) -> Round:
        """Take a proximal step on β. V is solved again at each trial, so the objective cannot rise."""
        beta = state["variable"]
        with torch.enable_grad():
            leaf = beta.detach().requires_grad_()
            fitted, warm = self.fitted(leaf, context.at("gradient"))
            (gradient,) = torch.autograd.grad(fitted + self.norm_penalty(leaf), leaf)
        before = latest = Round(state, warm, self.metrics(beta, float(fitted.detach())))
        tries = 0

        def objective(candidate: Tensor) -> float:
            nonlocal latest, tries
            tries += 1
            fitted, warm = self.fitted(candidate, context.at(tries).starting_from(latest.warm))
            latest = Round(state, warm, self.metrics(candidate, float(fitted)))
            return latest.metrics["objective"]

        value, reach = before.metrics["objective"], float(state["reach"])
        moved, reach = proximal_step(beta, gradient, value, reach, objective, self.eta)
        kept = before if moved is beta else latest
        return kept._replace(state={"variable": moved, "reach": beta.new_tensor(reach)})

    def finish(self, state: State, context: Context) -> Bases:
        beta = state["variable"]
        if self.feature_axes is not None:
            weights = context.warm["weights"] @ self.feature_axes
            context = context.starting_from({**context.warm, "weights": weights})
        bases = self.whole.bases(self.whole.graph(beta), context)
        return replace(bases, outer_metrics=self.metrics(beta, bases.linear.objective))


def _narrowed(problem: Problem, context: Context) -> tuple[Problem, Tensor | None]:
    """Project the problem on the S-dimensional span of W: cheaper, and enough to rank η and γ."""
    if 2 * problem.seen.class_count >= problem.seen.rows.width:
        return problem, None
    solver = context.tolerance, context.max_iterations
    seen, axes = _in_span_of_classifiers(problem.seen, problem.loss, problem.hyper["lam"], *solver)
    return replace(problem, seen=seen), axes


@last_memoized
def _in_span_of_classifiers(
    seen: TrainingSet, loss: Loss, lam: float, tolerance: float, max_iterations: int
) -> tuple[TrainingSet, Tensor]:
    """The samples' coordinates in the span of the unconstrained W, and its orthonormal axes (S, D)."""
    context = Context(tolerance=tolerance, max_iterations=max_iterations, is_fold=True)
    free = fit_linear(seen, loss, lam, context)
    axes, rows = torch.linalg.qr(free.weights.T).Q.T.contiguous(), seen.rows
    coordinates = [products.scores(features, axes) for features, _ in rows.blocks(len(axes))]
    return replace(seen, rows=rows.with_features(torch.cat(coordinates))), axes


def length_errors(phantoms: Tensor) -> Tensor:
    """(‖b_r‖² − 1)², (R,)."""
    return (phantoms.square().sum(1) - 1).square()


def sparsity(beta: Tensor) -> float:
    """The share of exact zeros."""
    return float((beta == 0).double().mean())


class MetricObjective(OuterObjective):
    """min over M, V of mean ℓ(s(M) V x, y) + λ/2 ‖V‖² + J₀ · γ/2 ‖M − M₀‖² / ‖M₀‖², from M₀ = I / σm.

    V is fitted on the first four fifths of the samples and M on the last four; J₀ is the first loss there.
    """

    def __init__(self, problem: Problem, beta: Tensor, context: Context) -> None:
        self.problem, self.graph, self.warm_for_all_rows = problem, problem.graph(beta), context.warm
        early, self.late = overlapping_folds(problem.seen, context.seed)
        self.early_problem = replace(problem, seen=early, ridge=0)
        self.loss = problem.loss.for_classes(problem.seen.distances)

        metrics = self.graph.metrics
        bases = self.early_problem.bases(self.graph, context.starting_from({}))
        first_loss = float(self.late_loss(metrics, bases.matrix))
        self.stiffness = problem.hyper["gamma"] * first_loss / float(metrics.square().sum())
        self.start = Round({"variable": metrics, "reach": metrics.new_tensor(FIRST_REACH)}, bases.warm)

    def late_loss(self, metrics: Tensor, bases: Tensor) -> Tensor:
        similarities = self.problem.similarities(self.graph._replace(metrics=metrics))
        return mean_loss(self.late, self.loss, similarities @ bases)

    def penalty(self, metrics: Tensor) -> Tensor:
        return self.stiffness / 2 * (metrics - self.graph.metrics).square().sum()

    def round(self, state: State, number: int, context: Context) -> Round:
        """Solve for V, then take a few gradient steps on M."""
        metrics, reach = state["variable"], float(state["reach"])
        bases = self.early_problem.bases(self.graph._replace(metrics=metrics), context)
        matrix = bases.matrix

        def objective(candidate: Tensor) -> Tensor:
            return self.late_loss(candidate, matrix) + self.penalty(candidate)

        for _ in range(STEPS_PER_ROUND):
            metrics, reach = _descend(objective, metrics, reach)
        state = {"variable": metrics, "reach": metrics.new_tensor(reach)}
        return Round(state, bases.warm, {"objective": float(objective(metrics))})

    def finish(self, state: State, context: Context) -> Bases:
        metrics = state["variable"]
        graph = self.graph._replace(metrics=metrics)
        bases = self.problem.bases(graph, context.starting_from(self.warm_for_all_rows))
        penalty = float(self.penalty(metrics))
        terms = {"metric_penalty": penalty, "objective": bases.linear.objective + penalty}
        return replace(bases, outer_metrics=terms)


@memoized
def overlapping_folds(seen: TrainingSet, seed: int) -> tuple[TrainingSet, Rows]:
    """Two subsets: all folds but the last, and all but the first. Both keep the classes' numbering."""
    folds = samplewise(seen.rows.labels, FOLDS, seed)
    early, late = seen.rows.subset(folds != FOLDS - 1), seen.rows.subset(folds != 0)
    early_share = seen.row_share * len(early) / len(seen.rows)
    return replace(seen, rows=early, row_share=early_share), late


def _descend(objective: Callable[[Tensor], Tensor], metrics: Tensor, reach: float) -> tuple[Tensor, float]:
    """One gradient step. Outside a source's columns M and its gradient are both zero."""
    with torch.enable_grad():
        leaf = metrics.detach().requires_grad_()
        value = objective(leaf)
        (gradient,) = torch.autograd.grad(value, leaf)
    return proximal_step(metrics, gradient, float(value.detach()), reach, lambda m: float(objective(m)))


def mean_loss(rows: Rows, loss: Loss, weights: Tensor) -> Tensor:
    """mean ℓ(W x, y), differentiable in `weights` (S, D), with autograd's memory kept to one block."""
    leaf = weights.detach().to(rows.features).requires_grad_(weights.requires_grad)

    def value_and_gradient(features: Tensor, labels: Tensor) -> Tensor:
        # A rank with no samples still needs a gradient, of zeros.
        total = loss(features @ leaf.T, labels) * len(labels) if len(labels) else 0 * leaf.sum()
        gradient = torch.autograd.grad(total, leaf) if leaf.requires_grad else ()
        return torch.cat([total.detach().reshape(1), *(part.flatten() for part in gradient)]).double()

    means = rows.total(value_and_gradient, len(weights)) / len(rows)
    if not weights.requires_grad:
        return means[0]
    return means[0] + (means[1:] * (weights - weights.detach()).flatten()).sum()
