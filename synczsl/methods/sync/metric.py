"""A diagonal Mahalanobis metric on class embeddings, learned with the base classifiers (supplement B)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from synczsl.methods.sync.bilevel import HeldOutLoss
from synczsl.methods.sync.fixed import FixedPhantoms, synthesized
from synczsl.methods.sync.rounds import Round, alternate, mean_loss
from synczsl.model.graph import Graph
from synczsl.model.losses import Loss
from synczsl.solvers.proximal import proximal_step
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis, one_of, powers, whole_number
from synczsl.training.linear import LinearFit, Synthesis, fit_linear
from synczsl.training.method import Context, Fit
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.folds import samplewise

FOLDS = 5
STEPS_PER_ROUND = 3


@dataclass(frozen=True)
class _PenalizedBases(FixedPhantoms):
    penalizes_bases: ClassVar[bool] = True


@dataclass(frozen=True)
class LearnedMetric(FixedPhantoms):
    """min over M, V of mean ℓ(s(M) V x, y) + λ/2 ‖V‖² + J₀ · γ/2 ‖M − M₀‖² / ‖M₀‖², from M₀ = I / σ.

    V is fitted on the first four fifths of the rows and M on the last four; J₀ is the first loss there.
    With `bilevel`, M descends the loss on hidden classes instead, and V keeps the usual penalty on ‖W‖².
    """

    gamma: Setting = None
    rounds: int = 5
    bilevel: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("phantom.rounds", self.rounds, 1)
        one_of("phantom.bilevel", self.bilevel, (False, True))

    @property
    def penalizes_bases(self) -> bool:  # type: ignore[override]
        return not self.bilevel

    def held_still(self) -> FixedPhantoms:
        return (FixedPhantoms if self.bilevel else _PenalizedBases)(self.ratio, self.start)

    def axes(self) -> list[Axis]:
        return [axis("phantom.gamma", self.gamma, powers(10, 1, -2))]

    def train(self, seen: TrainingSet, loss: Loss, hyper: Hyperparameters, context: Context) -> Fit:
        start, lam = self.starting_graph(seen, hyper, context.seed), hyper["lam"]

        def fit_bases(graph: Graph, data: TrainingSet, context: Context) -> tuple[Synthesis, LinearFit]:
            synthesis = Synthesis.of(graph.similarities(seen.embeddings))
            return synthesis, fit_linear(
                data, loss, lam, context, synthesis, penalize_bases=self.penalizes_bases
            )

        if self.bilevel:
            homes = self.starting_weights(seen, context.seed).argmax(1)
            held_out = HeldOutLoss(seen, loss, lam, start, homes, context)
        else:
            early, late = seen.memo(("overlap", context.seed), lambda: _overlapping_folds(seen, context.seed))

        def outer_loss(metrics: Tensor, context: Context) -> Callable[[Graph], Tensor]:
            if self.bilevel:
                return held_out
            graph, bound = start._replace(metrics=metrics), loss.for_classes(seen.distances)
            bases = synthesized(graph, *fit_bases(graph, early, context)).bases
            return lambda graph: mean_loss(late.rows, bound, graph.similarities(seen.embeddings) @ bases)

        inner = replace(context, warm={})  # These solves see other rows than the last one does.
        first_loss = float(outer_loss(start.metrics, inner.quietly_at("start"))(start))
        stiffness = hyper["gamma"] * first_loss / float(start.metrics.square().sum())

        def penalty(metrics: Tensor) -> Tensor:
            return stiffness / 2 * (metrics - start.metrics).square().sum()

        def step(metrics: Tensor, reach: float, context: Context) -> Round:
            data_term = outer_loss(metrics, context)
            return _descend(lambda m: data_term(start._replace(metrics=m)) + penalty(m), metrics, reach)

        graph = start._replace(metrics=alternate(start.metrics, self.rounds, step, inner))
        synthesis, linear = fit_bases(graph, seen, context)
        figures = linear.figures | {"metric_penalty": float(penalty(graph.metrics))}
        if not self.bilevel:
            figures["objective"] += figures["metric_penalty"]
        return Fit(synthesized(graph, synthesis, linear), figures)


def _overlapping_folds(seen: TrainingSet, seed: int) -> tuple[TrainingSet, TrainingSet]:
    """All folds but the last, and all but the first. Both keep every class's place, with rows or without."""
    folds = samplewise(seen.rows.labels, FOLDS, seed)
    early, late = (seen.rows.subset(folds != left_out) for left_out in (FOLDS - 1, 0))
    early_share = seen.row_share * len(early) / len(seen.rows)
    return replace(seen, rows=early, row_share=early_share), replace(seen, rows=late)


def _descend(objective: Callable[[Tensor], Tensor], metrics: Tensor, reach: float) -> Round:
    """A few gradient steps. Outside a source's columns M and its gradient are both zero."""
    for _ in range(STEPS_PER_ROUND):
        with torch.enable_grad():
            leaf = metrics.detach().requires_grad_()
            value = objective(leaf)
            (gradient,) = torch.autograd.grad(value, leaf)
        metrics, reach = proximal_step(
            metrics, gradient, float(value.detach()), reach, lambda m: float(objective(m))
        )
    return Round(metrics, reach, {"objective": float(objective(metrics))})
