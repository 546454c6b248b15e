"""The task: which classes are seen, how each is described, and which rows train or test."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.names import listed, match_one_to_one
from synczsl.errors import InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class TextSource:
    """Where the descriptions of the kind `clip` came from."""

    encoder: dict[str, Any] | None = None  # a `TextEncoder` that can describe more classes, as plain data
    is_stored: bool = True  # whether the vectors were given, and not encoded
    logit_scale: float = 100.0  # CLIP's own
    same_space: bool | None = None  # whether they lie in the features' space; None until that is settled
    padding: Sequence[int] = ()  # with several backbones: the features before and after their block


@dataclass(frozen=True)
class Task:
    """C classes, the seen ones first, and each kind sorted by name. Rows are numbered as in the data set."""

    classes: Sequence[str]
    seen_count: int
    descriptions: Mapping[str, Descriptions]  # by kind of source, each in the order of `classes`
    labels: np.ndarray  # (N,) into `classes`; −1 where a row's class takes no part
    train_rows: np.ndarray
    test_rows: np.ndarray  # of unseen classes
    test_seen_rows: np.ndarray  # empty unless generalized, with unseen rows to compete with
    listed_at: np.ndarray | None = None  # (C,): where each class stood in the list that the user gave
    text: TextSource | None = None
    standardize: bool = False  # whether the seen classes give each column a mean of 0 and a deviation of 1


def select_descriptions(descriptions: Descriptions, classes: Sequence[str], where: str) -> Descriptions:
    """The rows of `classes`, in their order and spelling."""
    rows = match_one_to_one(classes, descriptions.classes, where, "described class")
    return replace(descriptions, classes=list(classes), values=descriptions.values[rows])


def check_descriptions(classes: Sequence[str], values: np.ndarray, where: str, refuse: bool = True) -> None:
    """Refuse classes whose rows of `values` (C, A) are all zeros, or else warn. Warn of equal rows too."""
    if blank := [name for name, row in zip(classes, values, strict=True) if not row.astype(np.float32).any()]:
        fault = f"{where}: the description of {listed(blank)} is all zeros, which describes nothing."
        if refuse:
            raise InputError(fault)
        log.warning("%s", fault)
    elif groups := [listed(names) for names in ties(classes, values)]:
        more = f"; and {len(groups) - 5} more groups" if len(groups) > 5 else ""
        advice, tied = "Describe what differs, or merge them.", "; ".join(groups[:5]) + more
        log.warning("%s: these classes have equal descriptions, so they tie: %s. %s", where, tied, advice)


def ties(classes: Sequence[str], values: np.ndarray) -> list[list[str]]:
    """The groups of classes whose rows of `values` are equal."""
    rows = np.asarray(values, dtype=np.float32) + np.float32(0)  # Adding turns -0.0 into 0.0.
    owners = defaultdict(list)
    for name, row in zip(classes, rows, strict=True):
        owners[row.tobytes()].append(name)
    return [names for names in owners.values() if len(names) > 1]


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
