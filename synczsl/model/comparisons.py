"""How descriptions compare: the seen classes that a class is most like, and what tells two apart."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.classifier import Candidates, Model
from synczsl.model.graph import AlongGraph
from synczsl.model.semantic import squared_distances

NEAREST_CLASSES = 3
TELLING_COLUMNS = 4


class Nearest(NamedTuple):
    places: np.ndarray  # (C, 3), among the seen classes
    nearness: np.ndarray  # (C, 3)
    meaning: str  # what those numbers are


def nearest_seen(model: Model, descriptions: Tensor) -> Nearest:
    """The seen classes that are nearest to each of `descriptions` (C, A)."""
    seen, others = model.space.embed(model.descriptions[model.seen]), model.space.embed(descriptions)
    if isinstance(model.scorer, AlongGraph):
        graph, seen, others = model.scorer.graph, model.scorer.placed(seen), model.scorer.placed(others)
        nearness = graph._replace(phantoms=seen).similarities(others)
        # A model lists its classes by name, and its phantoms in the order that they were trained in.
        strays = squared_distances(graph.phantoms, seen).amin(1) > 1e-12
        are_phantoms = len(graph.phantoms) == len(seen) and not strays.any()
        meaning = "weights in the synthesis" if are_phantoms else "similarities under the graph's metric"
    else:
        nearness = functional.normalize(others) @ functional.normalize(seen).T
        meaning = "cosine similarities of the descriptions"
    top = nearness.topk(min(NEAREST_CLASSES, len(seen)))
    return Nearest(top.indices.cpu().numpy(), top.values.cpu().numpy(), meaning)


class Contrasts:
    """The attributes or words in which one candidate most exceeds another, as the model sees them."""

    def __init__(self, model: Model, candidates: Candidates) -> None:
        self.names: list[str] = []
        named = []
        parts = model.space.embed(candidates.descriptions).split(model.space.embedded_widths, dim=1)
        for source, part in zip(model.space.sources, parts, strict=True):
            if source.has_named_columns:
                self.names += source.column_names()
                named.append(part[:, : source.width])
        self.values = torch.cat([parts[0][:, :0], *named], dim=1).cpu().numpy()
        self.is_described = candidates.descriptions.any(1).tolist()

    def favouring(self, place: int, rival: int) -> list[str]:
        if not (self.is_described[place] and self.is_described[rival]):
            return []
        lead = self.values[place] - self.values[rival]
        largest = np.argsort(-lead, kind="stable")[:TELLING_COLUMNS]
        # Scaling to unit length leaves small differences where the descriptions agree.
        return [self.names[column] for column in largest if lead[column] > 0.25 * abs(lead).max()]
