"""Which of a model's own classes the rows of a bare matrix of descriptions are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from synczsl.model.classifier import Model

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
