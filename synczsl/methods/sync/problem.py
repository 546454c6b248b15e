"""The inner problem: base classifiers V for a given graph (section 3.2)."""

from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from synczsl.model.graph import Graph
from synczsl.model.losses import Loss
from synczsl.model.scorer import Scorer
from synczsl.training.grid import Hyperparameters
from synczsl.training.linear import LinearFit, Span, fit_linear
from synczsl.training.method import Context, Fit, WarmStart
from synczsl.training.similarity import Geometry
from synczsl.training.training_set import TrainingSet

JITTER = 1e-11  # Phantoms that coincide would make the smoothed system singular.


@dataclass(frozen=True)
class Bases:
    """V = `inverse` W: the base classifiers from which `graph` makes the seen classes' classifiers W."""

    graph: Graph
    inverse: Tensor  # (R, S)
    linear: LinearFit
    warm: WarmStart
    is_smoothed: bool  # whether s V only comes near W
    lost_rank: int  # how many fewer dimensions s has in float64 than its shape allows
    is_learned: bool = False  # whether the graph was learned
    outer_metrics: dict[str, float] = field(default_factory=dict)  # of that learning

    @property
    def matrix(self) -> Tensor:
        """V (R, D)."""
        return self.inverse @ self.linear.weights.double()

    def as_fit(self, scorer: Scorer, *, is_rescaled: bool = False) -> Fit:
        """The `Fit` of a `scorer` made of these bases, with a note of what its gap does not cover."""
        metrics, limits, warnings = self.linear.metrics | self.outer_metrics, [], []
        if self.is_learned:
            limits.append("for the learned graph, which is not itself certified")
        if self.is_smoothed or is_rescaled:
            limits.append("as solved, before they are smoothed or scaled")
        if self.lost_rank:
            metrics["lost_rank"] = self.lost_rank
            full_rank = min(self.inverse.shape)
            rank = f"rank {full_rank - self.lost_rank} of {full_rank}"
            limits.append(f"within the {rank} that the similarities keep")
            warnings.append(
                f"The seen classes' similarities keep only {rank}, so the gap is that of a smaller problem. "
                "Equal descriptions, few attributes or a wide σ do that."
            )
        gap_covers = f"the base classifiers V alone, {'; '.join(limits)}" if limits else ""
        return Fit(scorer, metrics, self.warm, gap_covers, warnings)


@dataclass(frozen=True)
class Problem:
    """min over V of mean ℓ(W x, y) + λ/2 ‖W‖², with W = s V, for whichever graph gives s: equation 5."""

    seen: TrainingSet
    geometry: Geometry
    loss: Loss
    hyper: Hyperparameters
    penalizes_bases: bool = False  # whether λ penalises ‖V‖² instead
    ridge: float = 0.0  # smooths the step from W back to V; 0 is the paper's V = pinv(s) W
    evenness: float = 0.0  # the power of its length that each centred classifier will be divided by

    def graph(self, beta: Tensor) -> Graph:
        """The graph to the phantoms b = β a, for β (R, S)."""
        phantoms = beta @ self.geometry.embeddings
        return self.geometry.graph(phantoms, self.hyper["sigma"], self.hyper.get("weight"))

    def similarities(self, graph: Graph) -> Tensor:
        """The seen classes' s, (S, R)."""
        return graph.similarities(self.geometry.embeddings)

    def constrains(self, graph: Graph) -> bool:
        """Whether the solve needs the span of s. From R = S on any W will do, and a ridge needs no rank."""
        return len(graph.phantoms) < self.seen.class_count or self.penalizes_bases or not self.ridge

    def solved(self, context: Context, span: Span | None = None, with_gradient: bool = False) -> LinearFit:
        """The seen classes' W, from `context.warm`: within `span`, or with None unconstrained."""
        solve = partial(fit_linear, self.seen, self.loss, self.hyper["lam"], context, span)
        return solve(penalize_bases=self.penalizes_bases, with_gradient=with_gradient)

    def bases(self, graph: Graph, context: Context, span: Span | None = None) -> Bases:
        """The solution for `graph`, from `context.warm`. `span` spares decomposing its s again.

        It solves for W among the classifiers that s can make, and then takes V = pinv(s) W. Where s has full
        rank it can make any, so σ does not enter the solve.
        """
        if span is None and self.constrains(graph):
            span = Span.of(self.similarities(graph))
        linear = self.solved(context, span)
        if span and not self.ridge:
            inverse = span.inverse
        else:
            inverse = smoothed_inverse(self.similarities(graph), graph, self.ridge)
        lost_rank = min(inverse.shape) - span.rank if span else 0
        return Bases(graph, inverse, linear, linear.warm, is_smoothed=bool(self.ridge), lost_rank=lost_rank)


def smoothed_inverse(similarities: Tensor, graph: Graph, ridge: Tensor | float) -> Tensor:
    """(sᵀs + ρ kᵀ)⁻¹ sᵀ: (C, R) → (R, C), differentiable. It takes classifiers W to bases V with s V ≈ W.

    k (R, R) holds the phantoms' similarities to each other, and ρ = `ridge` · (mean diagonal of k − 1 / R).
    This is kernel ridge regression with the phantoms as landmarks. If they are the classes, it is (s + ρI)⁻¹.
    """
    among_phantoms = graph.similarities(graph.phantoms)
    count = len(among_phantoms)
    strength = ridge * (among_phantoms.diagonal().mean() - 1 / count)
    system = similarities.T @ similarities + strength * among_phantoms.T
    jitter = JITTER * system.diagonal().mean() * torch.eye(count, dtype=system.dtype, device=system.device)
    return torch.linalg.solve(system + jitter, similarities.T)
