"""Descriptions as a Python caller holds them: mappings, data frames, matrices and lists of names."""

import logging
from collections import Counter
from collections.abc import Collection, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from synczsl.data.dataset import Descriptions, FeatureRows, Label, as_prose, category_columns, is_prose
from synczsl.data.names import listed
from synczsl.data.task import Task, select_descriptions
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_labels, as_matrix
from synczsl.inputs.attribute_tables import frame_traits, holds_traits, indexed_by_class
from synczsl.inputs.class_files import holds_matrix, read_descriptions
from synczsl.inputs.prose_tables import read_prose
from synczsl.io.npy import as_array
from synczsl.semantics.text_vectors import read_for_clip

log = logging.getLogger(__name__)

OFF_BY_ONE = (
    "No label is 0, but row 0 of descriptions describes the label 0. "
    "If y counts from 1, as MATLAB does, it is off by one: pass y - 1."
)


FEWEST_CLASSES, MOST_CLASSES, MOST_ROWS_PER_CLASS = 4, 200, 20


def as_sources(
    given: Any, kinds: Sequence[str], expected: Sequence[str] = (), known: Sequence[Label] = ()
) -> tuple[list[Label], list[Descriptions]]:
    """Read the `descriptions` that the estimator takes.

    Parameters
    ----------
    given : mapping, data frame, (C, A) matrix or list of names; or a pair of them, for two kinds
        A text model takes names, {name: prose}, or vectors. Beside it, the attributes may come alone.
    kinds : list of str
        The one or two kinds of description.
    expected : list of str
        A trained model's attributes, which tell a frame's categories from its texts.
    known : list of labels
        Those of y or of a model, which tell a frame's column of names.

    Returns
    -------
    labels : list
        The C classes.
    sources : list of Descriptions
        One for each kind, in the order of `labels`. They are not encoded yet.
    """
    takes_names, names = kinds[-1] == "clip", list(map(str, known))
    given = indexed_by_class(given, names, expected)
    if len(kinds) == 1:
        texts = _as_texts(given) if takes_names else None
        labels, source = _as_descriptions(texts or given, expected)
        return labels, [source]

    is_sequence = isinstance(given, list | tuple)
    if takes_names and is_sequence and _are_texts(given):
        raise InputError(
            "With combined_clip, descriptions must give each class's attributes, not only its name."
        )
    is_pair = is_sequence and len(given) == 2
    if not (is_pair or takes_names):
        raise InputError("descriptions must be a pair: the attributes, and the word vectors or texts.")
    attributes = indexed_by_class(given[0], names, expected) if is_pair else given
    labels, first = _as_descriptions(attributes, expected)
    second = indexed_by_class(given[1], first.classes, ()) if is_pair else {}
    if takes_names:
        texts = _as_texts(second)
        if texts or not is_pair:
            second = dict.fromkeys(labels, "") | (texts or {})
    _, of_second = _as_descriptions(second, expected)
    return labels, [first, select_descriptions(of_second, first.classes, "descriptions")]


def from_file(path: Path, kinds: Sequence[str], known: Sequence[str]) -> Descriptions:
    """The descriptions of the first of `kinds` in a file. The `known` classes help to read it."""
    if kinds[0] == "clip":
        return read_for_clip(path, known, width=None)
    if kinds[0] == "text":
        texts = read_prose(path, known)
        return as_prose(list(texts), list(texts.values()))
    if kinds[0] == "word_vectors" and not holds_matrix(path):
        raise InputError(
            f"{path} holds word vectors, and names no classes. Read it with synczsl.load_dataset."
        )
    return read_descriptions(path, known, as_vectors=kinds[0] == "word_vectors")


def _as_descriptions(given: Any, expected: Sequence[str] = ()) -> tuple[list[Label], Descriptions]:
    """From {label: vector or text}, a frame indexed by label, or a matrix whose row c describes label c."""
    if isinstance(given, Descriptions):
        return list(given.classes), given
    columns = [str(column) for column in given.columns] if hasattr(given, "columns") else []
    is_one_column = len(columns) == 1 and not category_columns(columns[0], expected)
    may_be_prose = is_one_column and not isinstance(given, Mapping)
    if may_be_prose and all(isinstance(cell, str) for cell in as_array(given)[:, 0]):
        given, columns = given[given.columns[0]], []  # a frame with one column of texts
    if hasattr(given, "to_dict") and not columns:  # a series
        given = given.to_dict()
    if isinstance(given, Mapping):
        labels, rows = as_labels(list(given), "The keys of descriptions"), list(given.values())
        if rows and all(isinstance(row, str) for row in rows):
            return labels, as_prose(_distinct_names(labels), rows)
        values = as_matrix([as_array(vector) for vector in rows], "descriptions", np.float64)
    elif holds_traits(given, expected):
        labels = as_labels(given.index, "The index")
        traits = frame_traits(given, expected)
        if len(traits.rows) < len(labels):  # A long table names each class many times.
            labels = list(dict.fromkeys(labels))
        names = _distinct_names(labels)
        return labels, Descriptions(names, traits.values, traits.columns, categories=traits.categories)
    else:
        values = as_matrix(given, "descriptions", np.float64)
        labels = as_labels(getattr(given, "index", None) if columns else range(len(values)), "The index")
    columns = columns or [str(number + 1) for number in range(values.shape[1])]
    return labels, Descriptions(_distinct_names(labels), values, columns)


def _distinct_names(labels: Sequence[Label]) -> list[str]:
    names = list(map(str, labels))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"descriptions names {listed(repeated)} twice.")
    return names


def _as_texts(source: Any) -> dict[Label, str] | None:
    """{class: prose or ""}, unless `source` holds numbers."""
    if isinstance(source, str | Path):
        raise InputError(
            f"descriptions must be a list of names, or {{name: prose}}, not the one text {source}."
        )
    if hasattr(source, "to_dict"):  # pandas: a column of names, or one of texts that is indexed by name
        source = source.squeeze(axis=1) if source.ndim == 2 else source
        if source.ndim == 1 and all(isinstance(label, str) for label in source.index):
            source = source.to_dict()
    if isinstance(source, Mapping):
        texts = ["" if _is_missing(text) else text for text in source.values()]
        labels = as_labels(list(source), "The keys of descriptions")
        return dict(zip(labels, texts, strict=True)) if _are_texts(texts) else None
    is_list = isinstance(source, list | tuple | Set) or getattr(source, "ndim", 0) == 1
    if not (is_list and _are_texts(source)):
        return None
    names = sorted(source) if isinstance(source, set | frozenset) else list(source)
    return dict.fromkeys(_distinct_names(names), "")


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _are_texts(values: Collection[Any]) -> bool:
    return len(values) > 0 and all(isinstance(value, str) for value in values)


def by_kind(kinds: Sequence[str], sources: Sequence[Descriptions]) -> dict[str, Descriptions]:
    """The sources under their kinds. The second of a `combined` pair may be word vectors or texts."""
    if list(kinds[1:]) == ["word_vectors"] and is_prose(sources[1]):
        kinds = [kinds[0], "text"]
    for kind, source in zip(kinds, sources, strict=True):
        if is_prose(source) and kind not in ("text", "clip"):
            raise InputError('descriptions holds texts. Give semantic="text", or put them second in a pair.')
        if kind == "text" and not is_prose(source):
            raise InputError('With semantic="text", descriptions must be {label: text}.')
    return dict(zip(kinds, sources, strict=True))


def is_matrix(descriptions: Any, sources: Sequence[Descriptions]) -> bool:
    """Whether the classes go by position in `descriptions`, which were read as `sources`."""
    is_pair = len(sources) > 1 and isinstance(descriptions, list | tuple) and len(descriptions) == 2
    first = descriptions[0] if is_pair else descriptions
    is_keyed = isinstance(first, Mapping | Descriptions) or hasattr(first, "to_dict")
    return not (is_keyed or is_prose(sources[0]))


def matrix_hint(seen: set[Label], values: np.ndarray) -> str:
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
    pdist = scipy.spatial.distance.pdist
    distances = pdist(np.stack([features[of_class].mean(0) for of_class in rows]), "cosine")
    values = next(iter(task.descriptions.values())).values
    place_of = {label: place for place, label in enumerate(classes)}

    def correlation(shift: int) -> float:
        described = values[[place_of[label - shift] for label in seen]]
        with np.errstate(invalid="ignore"):
            return np.corrcoef(distances, pdist(described, "cosine"))[0, 1]

    two_standard_errors = 2 / len(distances) ** 0.5
    return correlation(0) > max(correlation(1), 0) + two_standard_errors
