"""Features, labels and descriptions that a Python caller hands over, checked."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from synczsl.data.dataset import JoinedRows, Label
from synczsl.errors import InputError
from synczsl.inputs.named_columns import NamedRows, places_of
from synczsl.io.npy import as_array


def as_matrix(values: Any, name: str, dtype: type = np.float32, width: int | None = None) -> np.ndarray:
    """(n, width) finite numbers of `dtype`, from an array, a tensor or a frame that messages call `name`."""
    try:
        with np.errstate(over="ignore"):
            array = as_array(values)
            casting: Any = "unsafe" if array.dtype == object else "same_kind"
            matrix: np.ndarray = array.astype(dtype, casting=casting, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense matrix of real numbers: {error}.") from error
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"{name} must be a matrix with rows and columns, but has shape {matrix.shape}.")
    if width not in (None, matrix.shape[1]):
        raise InputError(f"{name} has {matrix.shape[1]} columns, but the model takes {width}.")
    finite = np.isfinite(matrix).all(axis=1)
    if not finite.all():
        raise InputError(f"{name}, row {finite.argmin()}: a value is not finite.")
    return matrix


def as_labels(values: Any, name: str) -> list[Label]:
    array = values if isinstance(values, list | tuple) else np.atleast_1d(as_array(values)).tolist()
    labels = [label.item() if hasattr(label, "item") else label for label in array]
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]
    if odd := [label for label in labels if not isinstance(label, Label)]:
        raise InputError(f"{name} must be strings or whole numbers, not {odd[0]!r}.")
    return labels


def as_named_rows(X: Any, name: str = "X") -> NamedRows:
    """A data frame's columns keep their names."""
    return NamedRows(as_matrix(X, name), [str(column) for column in getattr(X, "columns", ())])


def as_joined_rows(X: Sequence[Any]) -> JoinedRows:
    """Matrices of the same rows, side by side."""
    blocks = [as_named_rows(block, f"X[{place}]") for place, block in enumerate(X)]
    counts = [block.shape[0] for block in blocks]
    if len(set(counts)) > 1:
        raise InputError(f"X's matrices are joined side by side, but their numbers of rows differ: {counts}.")
    return JoinedRows(blocks)


def as_model_input(X: Any, names: Sequence[str], width: int) -> np.ndarray:
    """(n, width), from rows whose columns may have `names` in any order, or from a single row."""
    if hasattr(X, "to_frame") and len(X) == width:  # one row of a data frame
        X = X.to_frame().T
    if hasattr(X, "columns") and names:
        given = [str(column) for column in X.columns]
        if (places := places_of(names, given, "X")) is not None:
            X = X[[X.columns[place] for place in places]]  # before any column of text is taken for numbers
    with suppress(TypeError, ValueError):
        if not hasattr(X, "columns") and len(X) == width and np.ndim(X[0]) == 0:
            X = as_array(X)[None]
    return as_matrix(X, "X", width=width)


def labels_for(row_count: int, y: Any) -> list[Label]:
    labels = as_labels(y, "y")
    if row_count != len(labels):
        raise InputError(f"X has {row_count:,} rows, but y has {len(labels):,} labels.")
    return labels


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """NumPy would turn the numbers among strings into strings."""
    return np.array(labels, dtype=object if len(set(map(type, labels))) > 1 else None)
