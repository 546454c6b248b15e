"""The choices of phantom classes: fixed, learned, or under a learned metric."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from synczsl.methods.sync.bilevel import HiddenClassLoss, MetricFactors, PhantomWeights
from synczsl.methods.sync.learned import PhantomObjective
from synczsl.methods.sync.metric import MetricObjective
from synczsl.methods.sync.outer import OuterObjective, alternate
from synczsl.methods.sync.problem import Bases, Problem
from synczsl.methods.sync.starts import STARTS, starting_weights
from synczsl.runtime.validators import number, one_of, whole_number
from synczsl.training.grid import Axis, Setting, axis, powers
from synczsl.training.linear import Span
from synczsl.training.memo import memoized
from synczsl.training.method import Context
from synczsl.training.similarity import Geometry


@dataclass(frozen=True)
class Phantoms(ABC):
    """How many phantoms there are, where they start, and what of their graph is learned."""

    ratio: float = 1.0  # R / S
    start: str = "auto"

    def __post_init__(self) -> None:
        number("phantom.ratio", self.ratio, (0.001, 20))
        one_of("phantom.start", self.start, STARTS)

    @property
    def penalizes_bases(self) -> bool:
        """Whether λ penalises ‖V‖², and not ‖W‖²."""
        return False

    def count(self, classes: int) -> int:
        """The number of phantoms R. One alone would give every class the same classifier."""
        return max(2, round(self.ratio * classes))

    def held_still(self) -> "FixedPhantoms":
        """The same phantoms under the same penalty, with nothing learned."""
        kind = _FixedPenalizingBases if self.penalizes_bases else FixedPhantoms
        return kind(self.ratio, self.start)

    def axes(self) -> list[Axis]:
        """The hyper-parameters of the learning."""
        return []

    def starting_weights(self, geometry: Geometry, seed: int) -> Tensor:
        """The initial weights β (R, S) of the phantoms b = β a."""
        return _starting_weights(geometry, self.count(len(geometry.embeddings)), self.start, seed)

    @abstractmethod
    def train(self, problem: Problem, context: Context) -> Bases: ...


@dataclass(frozen=True)
class FixedPhantoms(Phantoms):
    """Phantoms that stay where they start, so that only the base classifiers are learned."""

    def train(self, problem: Problem, context: Context) -> Bases:
        graph = problem.graph(self.starting_weights(problem.geometry, context.seed))
        if not problem.constrains(graph):
            return problem.bases(graph, context)
        sigma, weight = problem.hyper["sigma"], problem.hyper.get("weight")
        span = _starting_span(problem.geometry, self, context.seed, sigma, weight)
        return problem.bases(graph, context, span)


@dataclass(frozen=True)
class _FixedPenalizingBases(FixedPhantoms):
    @property
    def penalizes_bases(self) -> bool:
        return True


@dataclass(frozen=True)
class LearnedGraph(Phantoms):
    """Learns by the paper's objective, or with `bilevel` by the loss on hidden seen classes."""

    gamma: Setting = None
    rounds: int = 10
    bilevel: bool = False

    papers_objective: ClassVar[type[PhantomObjective | MetricObjective]]
    bilevel_variable: ClassVar[type[PhantomWeights | MetricFactors]]

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("phantom.rounds", self.rounds, 1)
        one_of("phantom.bilevel", self.bilevel, (False, True))

    def train(self, problem: Problem, context: Context) -> Bases:
        return alternate(self.objective(problem, context), self.rounds, context)

    def objective(self, problem: Problem, context: Context) -> OuterObjective:
        beta, setting_up = self.starting_weights(problem.geometry, context.seed), context.quietly_at("start")
        if self.bilevel:
            return HiddenClassLoss(problem, self.bilevel_variable(problem, beta), self.rounds, setting_up)
        return self.papers_objective(problem, beta, setting_up)


@dataclass(frozen=True)
class LearnedPhantoms(LearnedGraph):
    """Phantoms as sparse combinations of the seen classes, b = β a."""

    eta: Setting = None

    papers_objective = PhantomObjective
    bilevel_variable = PhantomWeights

    def axes(self) -> list[Axis]:
        """The penalties η and γ. Each value costs a whole fit, so their grids are never extended."""
        etas = [0.003] if self.bilevel else [0.0003, 0.001, 0.003]
        # Few phantoms gain by moving freely; many do best nearly fixed.
        gammas = [0.001] if self.bilevel else [0.001, 0.1, 1, 10]
        eta = axis("phantom.eta", self.eta, etas, within=(0, 1e6))
        return [eta, axis("phantom.gamma", self.gamma, gammas, within=(0, 1e6))]


@dataclass(frozen=True)
class LearnedMetric(LearnedGraph):
    """A diagonal Mahalanobis metric M in the graph's distances."""

    rounds: int = 5

    papers_objective = MetricObjective
    bilevel_variable = MetricFactors

    @property
    def penalizes_bases(self) -> bool:
        return not self.bilevel

    def axes(self) -> list[Axis]:
        return [axis("phantom.gamma", self.gamma, powers(10, 1, -2))]


@memoized
def _starting_weights(geometry: Geometry, count: int, start: str, seed: int) -> Tensor:
    return starting_weights(geometry.embeddings, count, start, seed)


@memoized
def _starting_span(
    geometry: Geometry, phantoms: FixedPhantoms, seed: int, sigma: float, weight: float | None
) -> Span:
    """The span of the initial similarities s, cached so that every λ reuses it."""
    places = phantoms.starting_weights(geometry, seed) @ geometry.embeddings
    return Span.of(geometry.graph(places, sigma, weight).similarities(geometry.embeddings))
