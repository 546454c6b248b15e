"""TODO"""

import logging
from collections.abc import Mapping

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, is_prose
from synczsl.data.task import Task, by_label, check_descriptions, select_descriptions
from synczsl.errors import InputError
from synczsl.semantics.attributes import fit_traits
from synczsl.semantics.prose import fit_prose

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
) -> Task:
    """The data set's own split; or, given a count, classes drawn at random from all of them."""
    described = set.intersection(*(set(source.classes) for source in descriptions.values()))
    usable = np.flatnonzero([name in described for name in dataset.classes])
    unseen = np.intersect1d(dataset.unseen, usable)
    seen = np.intersect1d(np.setdiff1d(usable, unseen), dataset.labels)
    trainable = np.arange(len(dataset.labels)) if dataset.train_rows is None else dataset.train_rows
    published = dataset.test_seen_rows
    if seen_count is not None or unseen_count is not None:
        counts = (
            len(seen) if seen_count is None else seen_count,
            len(unseen) if unseen_count is None else unseen_count,
        )
        pool = by_label(np.intersect1d(usable, dataset.labels), dataset.classes)
        seen, unseen = _draw_classes(pool, *counts, seed)
        trainable, published = np.arange(len(dataset.labels)), None
    if not len(seen) and "clip" not in descriptions:
        raise InputError(f"{dataset.name} has no seen class with both rows and a description.")

    order = np.concatenate([by_label(seen, dataset.classes), by_label(unseen, dataset.classes)])
    place = np.full(len(dataset.classes), -1)
    place[order] = np.arange(len(order))
    labels, classes = place[dataset.labels], [dataset.classes[index] for index in order]
    is_seen = (labels >= 0) & (labels < len(seen))
    train_rows, test_seen_rows = np.sort(trainable[is_seen[trainable]]), trainable[:0]
    if len(unseen) == 1 and not generalized:
        log.warning(
            "With one unseen class there is nothing to choose, and so no accuracy. "
            "Add more, or set generalized=true."
        )
    # With no unseen rows nothing is tested, so all can train.
    if generalized and len(seen) and (labels >= len(seen)).any():
        test_seen_rows = (
            _hold_out(train_rows, labels, seed) if published is None else published[is_seen[published]]
        )
        train_rows = np.setdiff1d(train_rows, test_seen_rows)
    if len(idle := np.setdiff1d(range(len(seen)), labels[train_rows])):
        raise InputError(f"{dataset.name}: the seen class {classes[idle[0]]!r} has no training row.")

    chosen = {
        kind: select_descriptions(source, classes, dataset.name) for kind, source in descriptions.items()
    }
    chosen = {kind: fit_traits(own, len(seen), str(own.file or dataset.name)) for kind, own in chosen.items()}
    if "text" in chosen:
        chosen["text"] = fit_prose(chosen["text"], len(seen), dataset.name)
    is_encoded = not any(map(is_prose, chosen.values()))  # CLIP's prose may still wait for its encoder.
    # ImageNet has synsets that are spelt alike; its protocol keeps them.
    if is_encoded and not dataset.drop_undescribed:
        values = np.hstack([source.values for source in chosen.values()])
        check_descriptions(classes[len(seen) :], values[len(seen) :], f"{dataset.name}, unseen classes")
    test_rows = np.flatnonzero(labels >= len(seen))
    if dataset.test_rows is not None and seen_count is None and unseen_count is None:
        test_rows = np.intersect1d(test_rows, dataset.test_rows)
    return Task(classes, len(seen), chosen, labels, train_rows, test_rows, test_seen_rows, listed_at=order)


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
    return np.sort(np.concatenate([own[: max(round(TEST_SHARE * len(own)), len(own) > 1)] for own in groups]))
