"""Which images and classes the qualitative figures show (supplement, "Qualitative results")."""

from typing import NamedTuple

import numpy as np

from synczsl.data.task import Task
from synczsl.evaluation.evaluate import Predictions

TOP_IMAGES = 5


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
