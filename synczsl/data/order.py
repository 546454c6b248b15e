"""Orders of classes that do not depend on how a table or a caller happened to list them."""

from collections.abc import Iterable, Sequence

import numpy as np


def by_label(places: Iterable[int], labels: Sequence[str | int]) -> np.ndarray:
    """`places` into `labels`, sorted by label, with any numbers before any names. Models list classes so."""
    ordered = sorted(places, key=lambda place: (isinstance(labels[place], str), labels[place]))
    return np.array(ordered, dtype=np.int64)


def by_description(values: np.ndarray) -> np.ndarray:
    """The rows of `values` (S, A), sorted by content. Training takes the seen classes in this order.

    Folds, phantoms and episodes are drawn by place, and labels will not do for that: numbered classes are
    labelled by where they stand in a matrix. Each row's sorted values decide first, so that the order of
    the columns seldom matters either. Equal rows stay as they are.
    """
    rows = values.astype(np.float32).tolist()
    ordered = sorted(range(len(rows)), key=lambda place: (sorted(rows[place]), rows[place]))
    return np.array(ordered, dtype=np.int64)
