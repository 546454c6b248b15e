"""Which of a model's own classes the rows of a bare matrix of descriptions are."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.data.arrays import as_labels
from synczsl.model.classifier import Candidates, Model

SAME = 1e-3  # a distance between embeddings that a cast to half precision explains


def places_of_rows(model: Model, rows: Tensor, by_number: Sequence[int | None]) -> list[int | None]:
    """The place of each of `rows` (C, A) among the model's classes, or None for a class that it lacks.

    Row c of `A[unseen]` is not the model's label c, so a row is known by its content. `by_number` holds the
    places of the labels 0 to C − 1. They count only if the matrix lines up with the model's own.
    """
    is_same = torch.cdist(model.space.embed(rows), model.space.embed(model.descriptions)) < SAME
    by_content: list[int | None] = []
    for numbered, own in zip(by_number, is_same, strict=True):
        equal = [place for place in own.nonzero()[:, 0].tolist() if place not in by_content]
        # Of classes with equal descriptions, an unseen one is the likelier to be meant.
        equal.sort(key=lambda place: (place != numbered, bool(model.seen[place])))
        by_content.append(equal[0] if equal else None)

    matched = [
        found == numbered for found, numbered in zip(by_content, by_number, strict=True) if found is not None
    ]
    lines_up = all(matched) if matched else len(rows) == len(model.classes)
    return list(by_number) if lines_up else by_content


def numbered_as(model: Model, new: Candidates, y: Any) -> Candidates:
    """`new`, with its row c as the model's label c after all, if the labels `y` are those row numbers."""
    is_numbered = new.labels == list(range(len(new.labels)))
    if not (is_numbered and np.ndim(y) == 1 and set(as_labels(y, "y")) <= set(new.labels)):
        return new
    known = {label: place for place, label in enumerate(model.classes)}
    return model.described(new.labels, new.descriptions, [known.get(label) for label in new.labels])
