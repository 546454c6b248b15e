"""The choices of phantom classes: fixed, learned, or under a learned metric.

R phantoms start as combinations b = β a of the S seen classes (section 3.2, supplement D.5). The classes here
are what configs/phantom/ names; `starting_weights`, after them, draws β.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.methods.sync.bilevel import HiddenClassLoss, MetricFactors, PhantomWeights
from synczsl.methods.sync.learned import MetricObjective, OuterObjective, PhantomObjective, alternate
from synczsl.methods.sync.problem import Bases, Problem
from synczsl.runtime.validators import number, one_of, whole_number
from synczsl.semantics.space import squared_distances
from synczsl.training.grid import Axis, Setting, axis, powers
from synczsl.training.linear import Span
from synczsl.training.method import Context
from synczsl.training.similarity import Geometry
from synczsl.training.training_set import memoized

STARTS = ("auto", "subset", "kmeans", "combinations")


@dataclass(frozen=True)
class Phantoms(ABC):
    """How many phantoms there are, where they start, and what of their graph is learned.

    Attributes
    ----------
    ratio : float
        R / S.
    start : {"auto", "subset", "kmeans", "combinations"}
        Where they start: see `starting_weights`.
    """

    ratio: float = 1.0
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
    def train(self, problem: Problem, context: Context) -> Bases:
        """The graph, and its base classifiers."""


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


class _FixedPenalizingBases(FixedPhantoms):
    penalizes_bases = True


@dataclass(frozen=True)
class LearnedGraph(Phantoms):
    """Learns by the paper's objective, or with `bilevel` by the loss on hidden seen classes.

    Attributes
    ----------
    gamma : Setting
        γ, the weight of the penalty on the phantoms' lengths, or on the metric's change.
    rounds : int
        Of the outer loop.
    bilevel : bool
        Which of the two objectives.
    """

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


def starting_weights(embeddings: Tensor, count: int, start: str, seed: int) -> Tensor:
    """β (R, S) for R = `count` phantoms of unit length among the seen `embeddings` (S, A).

    `auto` is the paper's choice: k-means below S, and from S on the seen classes, then random combinations.
    """
    # Drawn on the CPU, so that a seed gives the same phantoms on every device.
    generator = torch.Generator().manual_seed(seed)
    classes = len(embeddings)
    seen = torch.eye(classes, dtype=embeddings.dtype, device=embeddings.device)
    if start == "combinations":
        weights = _random_combinations(count, classes, generator).to(embeddings)
    elif count >= classes:
        weights = torch.cat([seen, _random_combinations(count - classes, classes, generator).to(embeddings)])
    elif start == "subset":
        weights = seen[torch.randperm(classes, generator=generator, device="cpu")[:count].sort().values]
    else:
        weights = _kmeans(embeddings, count, generator)
    # Laid out as a checkpoint would give it back, since the layout decides how sums are rounded.
    return weights.contiguous() / (weights @ embeddings).norm(dim=1, keepdim=True).clamp(min=1e-12)


def _random_combinations(count: int, classes: int, generator: torch.Generator) -> Tensor:
    """Each mixes three classes: a mix of all would put every phantom near the mean."""
    draws = torch.rand(2, count, classes, generator=generator, device="cpu")
    chosen = draws[0].topk(min(3, classes)).indices
    return torch.zeros_like(draws[1]).scatter(1, chosen, 1 - draws[1].gather(1, chosen))


def _kmeans(embeddings: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Each cluster's mean as weights on its members, by Lloyd's algorithm from a k-means++ start."""
    distances = squared_distances(embeddings, embeddings).cpu()
    nearest, first = torch.full_like(distances[0], 4.0), []
    for _ in range(count):
        first.append(int(torch.multinomial(nearest + 1e-12, 1, generator=generator)))
        nearest = nearest.minimum(distances[first[-1]])
    weights = torch.eye(len(embeddings), dtype=embeddings.dtype, device=embeddings.device)[first]
    for _ in range(30):
        members = functional.one_hot(squared_distances(embeddings, weights @ embeddings).argmin(1), count).T
        sizes = members.sum(1, keepdim=True)
        weights = torch.where(sizes > 0, members.to(weights) / sizes, weights)
    return weights
