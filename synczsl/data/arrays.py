"""Features, labels and descriptions that a Python caller hands over, checked."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import sparse

from synczsl.data.columns import NamedRows, places_of
from synczsl.data.dataset import Descriptions
from synczsl.data.descriptions import check_descriptions, select_descriptions
from synczsl.data.frames import frame_traits, holds_traits
from synczsl.data.names import listed
from synczsl.data.order import by_label
from synczsl.data.task import Task
from synczsl.data.tfidf import as_prose, fit_prose, is_prose
from synczsl.data.traits import category_columns, fit_traits
from synczsl.data.unused import muted
from synczsl.errors import InputError

log = logging.getLogger(__name__)

Label = str | int

LARGEST_SPARSE = 2**30  # numbers; every method works on dense rows
OFF_BY_ONE = (
    "No label is 0, but row 0 of descriptions describes the label 0. "
    "If y counts from 1, as MATLAB does, it is off by one: pass y - 1."
)


def _as_array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().to_dense()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if sparse.issparse(values):
        if values.shape[0] * values.shape[1] > LARGEST_SPARSE:
            raise ValueError(f"as a dense one its shape {values.shape} is over {LARGEST_SPARSE:,} numbers")
        return values.toarray()
    return np.asarray(values)


def as_matrix(values: Any, name: str, dtype: type = np.float32, width: int | None = None) -> np.ndarray:
    try:
        with np.errstate(over="ignore"):
            array = _as_array(values)
            matrix: np.ndarray = array.astype(
                dtype, casting="unsafe" if array.dtype == object else "same_kind", copy=False
            )
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a dense matrix of real numbers: {error}.") from error
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"{name} must be a matrix with rows and columns, but has shape {matrix.shape}.")
    if width not in (None, matrix.shape[1]):
        raise InputError(f"{name} has {matrix.shape[1]} columns, but the model takes {width}.")
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise InputError(f"{name}, row {finite.argmin()}: a value is not finite.")
    return matrix


def as_labels(values: Any, name: str) -> list[Label]:
    array = values if isinstance(values, list | tuple) else np.atleast_1d(_as_array(values)).tolist()
    labels = [label.item() if hasattr(label, "item") else label for label in array]
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in labels]
    if odd := [label for label in labels if not isinstance(label, Label)]:
        raise InputError(f"{name} must be strings or whole numbers, not {odd[0]!r}.")
    return labels


def _as_descriptions(given: Any, expected: Sequence[str] = ()) -> tuple[list[Label], Descriptions]:
    """From {label: vector or text}, a frame indexed by label, or a matrix whose row c describes label c."""
    columns = [str(column) for column in given.columns] if hasattr(given, "columns") else []
    if (
        len(columns) == 1
        and not category_columns(columns[0], expected)
        and not isinstance(given, Mapping)
        and all(isinstance(cell, str) for cell in _as_array(given)[:, 0])
    ):
        given, columns = given[given.columns[0]], []  # a frame with one column of texts
    if hasattr(given, "to_dict") and not columns:  # a series
        given = given.to_dict()
    if isinstance(given, Mapping):
        labels, rows = as_labels(list(given), "The keys of descriptions"), list(given.values())
        if rows and all(isinstance(row, str) for row in rows):
            return labels, as_prose(_distinct_names(labels), rows)
        values = as_matrix([_as_array(vector) for vector in rows], "descriptions", np.float64)
    elif holds_traits(given, expected):
        labels, (values, columns, categories) = (
            as_labels(given.index, "The index"),
            frame_traits(given, expected),
        )
        return labels, Descriptions(_distinct_names(labels), values, columns, categories=categories)
    else:
        values = as_matrix(given, "descriptions", np.float64)
        labels = as_labels(getattr(given, "index", None) if columns else range(len(values)), "The index")
    columns = columns or [str(number + 1) for number in range(values.shape[1])]
    return labels, Descriptions(_distinct_names(labels), values, columns)


def _distinct_names(labels: Sequence[Label]) -> list[str]:
    names = list(map(str, labels))
    if len(set(names)) < len(names):
        raise InputError(
            f"descriptions names {listed({name for name in names if names.count(name) > 1})} twice."
        )
    return names


def as_named_rows(X: Any) -> NamedRows:
    """A data frame's columns keep their names."""
    return NamedRows(as_matrix(X, "X"), [str(column) for column in getattr(X, "columns", ())])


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
            X = _as_array(X)[None]
    return as_matrix(X, "X", width=width)


def labels_for(row_count: int, y: Any) -> list[Label]:
    labels = as_labels(y, "y")
    if row_count != len(labels):
        raise InputError(f"X has {row_count:,} rows, but y has {len(labels):,} labels.")
    return labels


def as_sources(
    given: Any, count: int, expected: Sequence[str] = ()
) -> tuple[list[Label], list[Descriptions]]:
    """The classes, and their descriptions by each of `count` sources. `expected` are a model's attributes."""
    if count > 1 and not (isinstance(given, list | tuple) and len(given) == count):
        raise InputError("descriptions must be a pair: the attributes, and the word vectors or texts.")
    (labels, first), *others = (
        _as_descriptions(each, expected) for each in (given if count > 1 else [given])
    )
    return labels, [
        first,
        *(select_descriptions(other, first.classes, "descriptions") for _, other in others),
    ]


def described_labels(given: Any, count: int) -> list[Label]:
    """The classes that `given` describes by each of `count` sources."""
    if count == 1 and holds_traits(given, ()):  # Only the model can say which columns are categories.
        return as_labels(given.index, "The index")
    with muted():
        return as_sources(given, count)[0]


def as_task(labels: Sequence[Label], descriptions: Any, kinds: Sequence[str]) -> tuple[list[Label], Task]:
    """The classes, the seen ones first, and the task in which every row trains."""
    (classes, sources), seen = as_sources(descriptions, len(kinds)), set(labels)
    hint = _matrix_hint(seen, sources[0].values) if is_matrix(descriptions, len(kinds)) else ""
    if undescribed := seen.difference(classes):
        missing = listed(sorted(map(str, undescribed)))
        raise InputError(f"descriptions has nothing for the labels {missing}. {hint}".strip())
    taken = f"{len(classes) - len(seen)} of the {len(classes)} described classes are taken as unseen."
    log.log(logging.WARNING if hint else logging.INFO, "%s", f"{hint} {taken}".strip())

    order = sorted(by_label(range(len(classes)), classes), key=lambda place: classes[place] not in seen)
    places = {classes[old]: new for new, old in enumerate(order)}
    names, rows = list(map(str, places)), np.arange(len(labels))
    ordered = [replace(source, classes=names, values=source.values[order]) for source in sources]
    ordered = [fit_traits(each, len(seen), "descriptions") for each in ordered]
    kinds = _checked_kinds(kinds, ordered)
    ordered = [fit_prose(each, len(seen), "descriptions") if is_prose(each) else each for each in ordered]
    values = np.hstack([source.values for source in ordered])
    check_descriptions(names[len(seen) :], values[len(seen) :], "descriptions, unseen classes")
    numbered = np.array([places[label] for label in labels], dtype=np.int64)
    by_kind, no_rows = dict(zip(kinds, ordered, strict=True)), rows[:0]
    return list(places), Task(names, len(seen), by_kind, numbered, rows, no_rows, no_rows, np.array(order))


def is_matrix(descriptions: Any, sources: int) -> bool:
    """Whether the classes go by position."""
    first = descriptions[0] if sources > 1 and isinstance(descriptions, list | tuple) else descriptions
    return not (isinstance(first, Mapping) or hasattr(first, "to_dict"))


def _matrix_hint(seen: set[Label], values: np.ndarray) -> str:
    """What looks wrong with labels that are places in the matrix `values`, if anything does."""
    numbers = [label for label in seen if isinstance(label, int)]
    if not numbers:
        return ""
    (height, width), last, hints = values.shape, max(numbers), []
    if min(numbers) > 0 and last == height:
        hints.append(OFF_BY_ONE)
    if last <= width < height or height < last <= width:
        hints.append(
            f"descriptions is {height} × {width} and the last label is {last}, so it may be the wrong way "
            "round. It needs a row for each class; if it has a column for each, pass its transpose."
        )
    return " ".join(hints)


def _checked_kinds(kinds: Sequence[str], sources: Sequence[Descriptions]) -> list[str]:
    """The second of a pair may be word vectors or texts."""
    kinds = [*kinds[:-1], "text"] if len(kinds) > 1 and is_prose(sources[-1]) else list(kinds)
    for kind, source in zip(kinds, sources, strict=True):
        if is_prose(source) and kind != "text":
            raise InputError('descriptions holds texts. Give semantic="text", or put them second in a pair.')
        if kind == "text" and not is_prose(source):
            raise InputError('With semantic="text", descriptions must be {label: text}.')
    return kinds


def label_array(labels: Sequence[Label]) -> np.ndarray:
    """NumPy would turn the numbers among strings into strings."""
    return np.array(labels, dtype=object if len(set(map(type, labels))) > 1 else None)
