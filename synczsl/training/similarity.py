"""The hyper-parameters of the similarity between classes, for every method that has one."""

from collections.abc import Iterable

from torch import Tensor

from synczsl.model.graph import Graph
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis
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
