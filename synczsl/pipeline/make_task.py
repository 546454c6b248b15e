"""From a data set and its descriptions to a task: the split, and the descriptions as numbers."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, Label, is_prose
from synczsl.data.task import Task, by_label, check_descriptions, select_descriptions
from synczsl.errors import InputError
from synczsl.semantics.kinds import KINDS

log = logging.getLogger(__name__)

TEST_SHARE = 0.2  # of each seen class's rows, in the generalized setting


def make_task(
    dataset: Dataset,
    descriptions: Mapping[str, Descriptions],
    *,
    generalized: bool = False,
    seed: int = 0,
    seen_count: int | None = None,
    unseen_count: int | None = None,
    sort_by: Sequence[Label] | None = None,
) -> Task:
    """Split a data set's classes and rows, and encode the descriptions with what the seen classes show.

    Parameters
    ----------
    dataset : Dataset
        Its own split is used, unless a count is given.
    descriptions : mapping of Descriptions
        By kind, as `describe` gives them. A class that one of them lacks takes no part.
    generalized : bool
        Whether to hold out rows of the seen classes, to compete with those of the unseen.
    seed : int
        Draws those rows, and any classes.
    seen_count, unseen_count : int, optional
        How many classes to draw at random, from all that have rows.
    sort_by : list of labels, optional
        What orders the data set's classes, if not their names: a Python caller's labels may be numbers.
    """
    sort_by = dataset.classes if sort_by is None else sort_by
    described = set.intersection(*(set(source.classes) for source in descriptions.values()))
    usable = np.flatnonzero([name in described for name in dataset.classes])
    unseen = np.intersect1d(dataset.unseen, usable)
    seen = np.intersect1d(np.setdiff1d(usable, unseen), dataset.labels)
    if seen_count is not None or unseen_count is not None:
        seen_count = len(seen) if seen_count is None else seen_count
        unseen_count = len(unseen) if unseen_count is None else unseen_count
        pool = by_label(np.intersect1d(usable, dataset.labels), sort_by)
        seen, unseen = _draw_classes(pool, seen_count, unseen_count, seed)
        dataset = replace(dataset, train_rows=None, test_seen_rows=None, test_rows=None)
    if not len(seen) and "clip" not in descriptions:
        raise InputError(f"{dataset.name} has no seen class with both rows and a description.")
    if len(unseen) == 1 and not generalized:
        log.warning(
            "With one unseen class there is nothing to choose, and so no accuracy. "
            "Add more, or set generalized=true."
        )

    order = np.concatenate([by_label(seen, sort_by), by_label(unseen, sort_by)])
    place = np.full(len(dataset.classes), -1)
    place[order] = np.arange(len(order))
    labels, classes = place[dataset.labels], [dataset.classes[index] for index in order]
    train_rows, test_rows, test_seen_rows = _split_rows(dataset, labels, len(seen), generalized, seed)
    if len(idle := np.setdiff1d(range(len(seen)), labels[train_rows])):
        raise InputError(f"{dataset.name}: the seen class {classes[idle[0]]!r} has no training row.")
    encoded = _encoded(dataset, descriptions, classes, len(seen))
    return Task(classes, len(seen), encoded, labels, train_rows, test_rows, test_seen_rows, listed_at=order)


def _split_rows(
    dataset: Dataset, labels: np.ndarray, seen_count: int, generalized: bool, seed: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The training rows, and the test rows of the unseen and of the seen classes. `labels` are the task's."""
    is_seen = (labels >= 0) & (labels < seen_count)
    trainable = np.arange(len(labels)) if dataset.train_rows is None else dataset.train_rows
    train_rows, test_seen_rows = np.sort(trainable[is_seen[trainable]]), trainable[:0]
    test_rows = np.flatnonzero(labels >= seen_count)
    # With no unseen rows nothing is tested, so all can train.
    if generalized and seen_count and len(test_rows):
        published = dataset.test_seen_rows
        test_seen_rows = (
            _hold_out(train_rows, labels, seed) if published is None else published[is_seen[published]]
        )
        train_rows = np.setdiff1d(train_rows, test_seen_rows)
    if dataset.test_rows is not None:
        test_rows = np.intersect1d(test_rows, dataset.test_rows)
    return train_rows, test_rows, test_seen_rows


def _encoded(
    dataset: Dataset, descriptions: Mapping[str, Descriptions], classes: Sequence[str], seen_count: int
) -> dict[str, Descriptions]:
    """The descriptions of `classes`, the seen ones first, as numbers."""
    encoded = {}
    for kind, source in descriptions.items():
        ordered = select_descriptions(source, classes, dataset.name)
        encoded[kind] = KINDS[kind].fit(ordered, seen_count, dataset.name)
    awaits_text_model = any(map(is_prose, encoded.values()))
    # ImageNet has synsets that are spelt alike; its protocol keeps them.
    if not (awaits_text_model or dataset.drop_undescribed):
        values = np.hstack([source.values for source in encoded.values()])
        check_descriptions(classes[seen_count:], values[seen_count:], f"{dataset.name}, unseen classes")
    return encoded


def _draw_classes(pool: np.ndarray, seen: int, unseen: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """From opposite ends of one shuffle, so that changing one count leaves the other set as it is."""
    if not all(type(count) is int and count >= 1 for count in (seen, unseen)) or seen + unseen > len(pool):
        raise InputError(
            f"classes.seen={seen} and classes.unseen={unseen} must be whole numbers above zero "
            f"that add up to at most {len(pool)}, the classes with rows."
        )
    shuffled = np.random.default_rng(seed).permutation(pool)
    return shuffled[:seen], shuffled[-unseen:]


def _hold_out(rows: np.ndarray, labels: np.ndarray, seed: int) -> np.ndarray:
    """A fifth of each class's `rows`, and at least one where that leaves another to train on."""
    shuffled = np.random.default_rng(seed).permutation(rows)
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    groups = np.split(by_class, np.flatnonzero(np.diff(labels[by_class])) + 1)
    held_out = [group[: max(round(TEST_SHARE * len(group)), 1)] for group in groups if len(group) > 1]
    return np.sort(np.concatenate([rows[:0], *held_out]))
