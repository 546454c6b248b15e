"""Noticing labels that count from 1, beside a matrix of descriptions that counts from 0."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from synczsl.data.dataset import Descriptions, FeatureRows, Label, as_prose, category_columns, is_prose
from synczsl.data.findings import muted
from synczsl.data.names import listed
from synczsl.data.task import Task, by_label, check_descriptions, select_descriptions
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_array, as_labels, as_matrix
from synczsl.inputs.attribute_tables import frame_traits, holds_traits
from synczsl.semantics.attributes import fit_traits
from synczsl.semantics.prose import fit_prose

log = logging.getLogger(__name__)


# MERGED:
# TODO


OFF_BY_ONE = (
    "No label is 0, but row 0 of descriptions describes the label 0. "
    "If y counts from 1, as MATLAB does, it is off by one: pass y - 1."
)


def _as_descriptions(given: Any, expected: Sequence[str] = ()) -> tuple[list[Label], Descriptions]:
    """From {label: vector or text}, a frame indexed by label, or a matrix whose row c describes label c."""
    columns = [str(column) for column in given.columns] if hasattr(given, "columns") else []
    if (
        len(columns) == 1
        and not category_columns(columns[0], expected)
        and not isinstance(given, Mapping)
        and all(isinstance(cell, str) for cell in as_array(given)[:, 0])
    ):
        given, columns = given[given.columns[0]], []  # a frame with one column of texts
    if hasattr(given, "to_dict") and not columns:  # a series
        given = given.to_dict()
    if isinstance(given, Mapping):
        labels, rows = as_labels(list(given), "The keys of descriptions"), list(given.values())
        if rows and all(isinstance(row, str) for row in rows):
            return labels, as_prose(_distinct_names(labels), rows)
        values = as_matrix([as_array(vector) for vector in rows], "descriptions", np.float64)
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


FEWEST_CLASSES, MOST_CLASSES, MOST_ROWS_PER_CLASS = 4, 200, 20


def warn_if_off_by_one(features: FeatureRows, task: Task, classes: Sequence[Label]) -> None:
    """Warn if no label is 0, unless the features bear the labels out: class 0 may just be unseen.

    `classes` are the task's labels.
    """
    seen = [label for label in classes[: task.seen_count] if isinstance(label, int)]
    if seen and min(seen) > 0 and not _fit_as_given(features, task, classes, seen[:MOST_CLASSES]):
        unseen = f"{len(classes) - len(seen)} of the {len(classes)} described classes are taken as unseen."
        log.warning("%s %s", OFF_BY_ONE, unseen)


def _fit_as_given(features: FeatureRows, task: Task, classes: Sequence[Label], seen: Sequence[int]) -> bool:
    """Whether the distances between mean features follow the descriptions of y clearly better than y - 1."""
    if len(seen) < FEWEST_CLASSES:
        return False
    rows = [np.flatnonzero(task.labels == place)[:MOST_ROWS_PER_CLASS] for place in range(len(seen))]
    distances = pdist(np.stack([features[own].mean(0) for own in rows]), "cosine")
    values = next(iter(task.descriptions.values())).values
    place_of = {label: place for place, label in enumerate(classes)}

    def correlation(shift: int) -> float:
        described = values[[place_of[label - shift] for label in seen]]
        with np.errstate(invalid="ignore"):
            return np.corrcoef(distances, pdist(described, "cosine"))[0, 1]

    two_standard_errors = 2 / len(distances) ** 0.5
    return correlation(0) > max(correlation(1), 0) + two_standard_errors
