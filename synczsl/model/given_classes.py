"""Descriptions that a Python caller hands to a trained model."""

from typing import Any

import numpy as np

from synczsl.data.arrays import as_matrix, as_sources
from synczsl.data.descriptions import align_columns, check_descriptions
from synczsl.data.tfidf import is_prose, prose_vectors
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model


def given_classes(model: Model, descriptions: Any) -> Candidates:
    """The classes in `descriptions`, in their order; or with None, the model's own candidates."""
    if descriptions is None:
        return model.own(model.candidates())
    labels, sources = as_sources(descriptions, len(model.space.sources))
    parts = []
    for given, source in zip(sources, model.space.sources, strict=True):
        if is_prose(given) != (source.kind == "text"):
            raise InputError(
                f"descriptions must be {'texts' if source.kind == 'text' else 'numbers'} for this model."
            )
        if source.kind == "text":
            given = prose_vectors(given, source.columns, source.idf, "descriptions")
        elif source.columns and not all(column.isdecimal() for column in given.columns):
            given = align_columns(given, source.columns, "descriptions")
        parts.append(as_matrix(given.values, "descriptions", np.float64, source.width))
    values = np.hstack(parts)
    check_descriptions(sources[0].classes, values, "descriptions")
    known = {label: place for place, label in enumerate(model.classes)}
    return model.described(
        labels, model.descriptions.new_tensor(values), [known.get(label) for label in labels]
    )
