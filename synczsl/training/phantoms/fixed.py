"""Phantom classes that stay where they start, so that only the base classifiers are learned."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from synczsl.model.graph import Graph, GraphSynthesis
from synczsl.model.losses import Loss
from synczsl.model.phantoms import STARTS, starting_weights
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis, number, one_of
from synczsl.training.linear import LinearFit, Synthesis, fit_linear
from synczsl.training.method import Context, Fit
from synczsl.training.training_set import TrainingSet


def sigma_axis(setting: Setting, exponents: Iterable[int] = range(-5, 6)) -> Axis:
    """σ in units of the median distance m: σ² = m² · 2^k."""
    return axis("semantic.sigma", setting, [2 ** (k / 2) for k in exponents], start=1.0)


def weight_axes(setting: Setting, sources: int) -> list[Axis]:
    """The first of two sources' share. Its grid has both ends, so a mix is never worse than one source."""
    shares = [0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]
    return [axis("semantic.weight", setting, shares, within=(0, 1))] if sources > 1 else []


def source_mix(seen: TrainingSet, hyper: Hyperparameters) -> Tensor:
    return seen.embeddings.new_tensor([hyper["weight"], 1 - hyper["weight"]] if "weight" in hyper else [1])


def graph_to(phantoms: Tensor, seen: TrainingSet, hyper: Hyperparameters) -> Graph:
    return Graph(phantoms, seen.metrics / hyper["sigma"], source_mix(seen, hyper))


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
