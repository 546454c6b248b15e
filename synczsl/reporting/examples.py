"""Which images and classes the qualitative figures show (supplement, "Qualitative results")."""

from typing import NamedTuple

import numpy as np
from torch.nn import functional

from synczsl.data.task import Task
from synczsl.evaluation.evaluate import Predictions
from synczsl.model.classifier import Model
from synczsl.model.graph import AlongGraph
from synczsl.model.semantic import squared_distances

TOP_IMAGES = 5
NEAREST_CLASSES = 3


class Examples(NamedTuple):
    """For one unseen class, places in the predictions. A list is empty where there is no such image."""

    top: list[int]  # predicted as this class, the highest score first
    first_mistake: list[int]  # the first of all those that belongs to another class
    success: list[int]  # this class's own image with the highest score
    failure: list[int]  # its own image that another class won with the highest score


def choose_examples(task: Task, predictions: Predictions, unseen_class: int) -> Examples:
    order = np.argsort(-predictions.scores[:, 0], kind="stable")
    claimed = predictions.classes[order, 0] == unseen_class
    own = task.labels[predictions.rows[order]] == unseen_class
    firsts = (order[mask][:1].tolist() for mask in (claimed & ~own, claimed & own, ~claimed & own))
    return Examples(order[claimed][:TOP_IMAGES].tolist(), *firsts)


def nearest_seen(model: Model) -> tuple[np.ndarray, np.ndarray, str]:
    """Each unseen class's nearest seen classes (U, 3), how near each is (U, 3), and what that number is."""
    embeddings = model.space.embed(model.descriptions)
    seen, unseen = embeddings[model.seen], embeddings[~model.seen]
    if isinstance(model.scorer, AlongGraph):
        graph, seen, unseen = model.scorer.graph, model.scorer.placed(seen), model.scorer.placed(unseen)
        nearness = graph._replace(phantoms=seen).similarities(unseen)
        # A model lists its classes by name, and its phantoms in the order that they were trained in.
        strays = squared_distances(graph.phantoms, seen).amin(1) > 1e-12
        are_phantoms = len(graph.phantoms) == len(seen) and not strays.any()
        meaning = "weights in the synthesis" if are_phantoms else "similarities under the graph's metric"
    else:
        nearness = functional.normalize(unseen) @ functional.normalize(seen).T
        meaning = "cosine similarities of the descriptions"
    top = nearness.topk(min(NEAREST_CLASSES, len(seen)))
    return top.indices.cpu().numpy(), top.values.cpu().numpy(), meaning
