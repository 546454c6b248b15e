"""The paper's objective for a diagonal Mahalanobis metric on class embeddings (supplement B)."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.methods.sync.outer import FIRST_REACH, OuterObjective, Round
from synczsl.methods.sync.problem import Bases, Problem
from synczsl.model.losses import Loss
from synczsl.runtime.checkpoint import State
from synczsl.solvers.proximal import proximal_step
from synczsl.solvers.rows import Rows
from synczsl.training.memo import memoized
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.folds import samplewise

FOLDS = 5
STEPS_PER_ROUND = 3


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
        total = loss(features @ leaf.T, labels) * len(labels) if len(labels) else 0 * leaf.sum()
        gradient = torch.autograd.grad(total, leaf) if leaf.requires_grad else ()
        return torch.cat([total.detach().reshape(1), *(part.flatten() for part in gradient)]).double()

    means = rows.total(value_and_gradient, len(weights)) / len(rows)
    if not weights.requires_grad:
        return means[0]
    return means[0] + (means[1:] * (weights - weights.detach()).flatten()).sum()
