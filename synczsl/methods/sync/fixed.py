"""Phantom classes that stay where they start, so that only the base classifiers are learned."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from synczsl.methods.sync.starts import STARTS, starting_weights
from synczsl.model.graph import Graph, GraphSynthesis
from synczsl.model.losses import Loss
from synczsl.training.grid import Axis, Hyperparameters, number, one_of
from synczsl.training.linear import LinearFit, Synthesis, fit_linear
from synczsl.training.method import Context, Fit
from synczsl.training.similarity import graph_to
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class FixedPhantoms:
    ratio: float = 1.0  # R / S
    start: str = "auto"

    penalizes_bases: ClassVar[bool] = False

    def __post_init__(self) -> None:
        number("phantom.ratio", self.ratio, (0.001, 20))
        one_of("phantom.start", self.start, STARTS)

    def count(self, classes: int) -> int:
        """R. One phantom alone would give every class the same classifier."""
        return max(2, round(self.ratio * classes))

    def held_still(self) -> "FixedPhantoms":
        return FixedPhantoms(self.ratio, self.start)

    def axes(self) -> list[Axis]:
        return []

    def starting_weights(self, seen: TrainingSet, seed: int) -> Tensor:
        """β (R, S)."""
        arguments = self.count(seen.class_count), self.start, seed
        return seen.memo(("start", *arguments), lambda: starting_weights(seen.embeddings, *arguments))

    def starting_graph(self, seen: TrainingSet, hyper: Hyperparameters, seed: int) -> Graph:
        key = "phantoms", self.ratio, self.start, seed
        return graph_to(
            seen.memo(key, lambda: self.starting_weights(seen, seed) @ seen.embeddings), seen, hyper
        )

    def train(self, seen: TrainingSet, loss: Loss, hyper: Hyperparameters, context: Context) -> Fit:
        graph = self.starting_graph(seen, hyper, context.seed)
        key = "synthesis", self.ratio, self.start, context.seed, hyper["sigma"], hyper.get("weight")
        synthesis = seen.memo(key, lambda: Synthesis.of(graph.similarities(seen.embeddings)))
        linear = fit_linear(seen, loss, hyper["lam"], context, synthesis, penalize_bases=self.penalizes_bases)
        return Fit(synthesized(graph, synthesis, linear), linear.figures)


def synthesized(graph: Graph, synthesis: Synthesis, linear: LinearFit) -> GraphSynthesis:
    """The scorer whose bases V = pinv(s) W give the seen classes their fitted classifiers."""
    return GraphSynthesis(**graph._asdict(), bases=synthesis.inverse @ linear.weights.double())
