"""The task: which classes are seen, how each is described, and which rows train or test."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.descriptions import (
    check_descriptions,
    describe_by_vectors,
    holds_matrix,
    select_descriptions,
    select_from_file,
)
from synczsl.data.formats.containers import is_container
from synczsl.data.formats.prose import holds_prose, read_prose
from synczsl.data.formats.variables import with_variable
from synczsl.data.names import listed
from synczsl.data.order import by_label
from synczsl.data.tfidf import as_prose, fit_prose, is_prose
from synczsl.data.traits import fit_traits
from synczsl.data.user_files.class_files import read_descriptions
from synczsl.data.user_files.class_ids import as_numbers
from synczsl.errors import InputError

log = logging.getLogger(__name__)

TEST_SHARE = 0.2  # of each seen class's rows, in the generalized setting


@dataclass(frozen=True)
class TextSource:
    """Where the descriptions of the kind `clip` came from."""

    encoder: dict[str, Any] | None = None  # a `TextEncoder` that can describe more classes, as plain data
    is_stored: bool = True  # whether the vectors were given, and not encoded
    logit_scale: float = 100.0  # CLIP's own
    same_space: bool | None = None  # whether they lie in the features' space; None until that is settled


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


def describe(dataset: Dataset, kinds: Sequence[str], path: str | None = None) -> dict[str, Descriptions]:
    """The data set's classes by each kind of source. `path` names a file of vectors, texts or attributes."""
    files = {"word_vectors": dataset.word_vectors, "text": dataset.prose}
    if path is None:
        kinds = _available(dataset, kinds, files)
        return {kind: _by_name_or_id(dataset, kind, files.get(kind)) for kind in kinds}

    file = Path(str(path)).expanduser()
    is_text = holds_prose(file) or ("text" in kinds and "word_vectors" not in kinds)
    if not is_text and holds_matrix(file) and files.keys().isdisjoint(kinds):
        return {kind: _by_name_or_id(dataset, kind, file) for kind in kinds}
    choice = "text" if is_text else "word_vectors"
    others = files if files.keys() <= set(kinds) else dict.fromkeys(files)
    files = others | {choice: file}
    kinds = _available(dataset, kinds, files)
    if choice not in kinds:
        raise InputError(f"semantic.path={path} would go unused; add semantic={choice} or semantic=combined.")
    return {kind: _by_name_or_id(dataset, kind, files.get(kind)) for kind in kinds}


def described_in(dataset: Dataset, kinds: Sequence[str], path: object, variable: object) -> str | None:
    """`semantic.path` and `semantic.variable` as one FILE:VARIABLE. By default it is the data set's file."""
    if variable is None:
        return None if path is None else str(path)
    own = [dataset.attributes and dataset.attributes.file, dataset.word_vectors]
    own = own if {"word_vectors", "clip"}.isdisjoint(kinds) else own[::-1]
    file = path or next((file for file in own if file and is_container(file)), None)
    if file is None:
        raise InputError(
            f"semantic.variable={variable} needs an array file. Name it with semantic.path=FILE."
        )
    return str(with_variable(Path(str(file)).expanduser(), variable))


def _by_name_or_id(dataset: Dataset, kind: str, file: Path | None) -> Descriptions:
    try:
        return _source(dataset, kind, file)
    except InputError as error:
        # Word vectors have words for 1, 2, 3, and those are not the classes.
        if file and dataset.ids and (holds_matrix(file) or not as_numbers(dataset.ids)):
            with suppress(InputError):
                by_id = _source(replace(dataset, classes=dataset.ids), kind, file)
                return replace(by_id, classes=dataset.classes)
        if dataset.passed_over:
            raise InputError(
                f"{error} These files were passed over: {listed(dataset.passed_over)}."
            ) from error
        raise


def _available(dataset: Dataset, kinds: Sequence[str], files: Mapping[str, Path | None]) -> Sequence[str]:
    """The default, and the second half of `combined`, take whatever the data set has."""
    at_hand = [kind for kind, file in files.items() if file]
    if list(kinds) == ["attributes"] and dataset.attributes is None and at_hand:
        log.info("%s has no attributes, so its classes are described by %s.", dataset.name, files[at_hand[0]])
        return at_hand[:1]
    if list(kinds) == ["attributes", "word_vectors"] and at_hand == ["text"]:
        log.info("The attributes are combined with the texts in %s.", files["text"])
        return ["attributes", "text"]
    return kinds


def _source(dataset: Dataset, kind: str, file: Path | None) -> Descriptions:
    if kind == "word_vectors" and file:
        return describe_by_vectors(file, dataset.classes, dataset.terms, dataset.drop_undescribed)
    if kind == "text" and file:
        with_rows = [dataset.classes[label] for label in np.unique(dataset.labels)]
        texts = read_prose(file, dataset.classes, certain=with_rows)
        return select_from_file(as_prose(list(texts), list(texts.values())), dataset.classes, file)
    if kind == "text":
        raise InputError(
            f"{dataset.name} has no descriptions.csv. Name a table of texts with semantic.path=FILE."
        )
    if file:
        return select_from_file(read_descriptions(file, dataset.classes), dataset.classes, file)
    if kind != "word_vectors" and dataset.attributes:
        return dataset.attributes
    missing = "word vectors" if kind == "word_vectors" else "attributes (attributes.csv, in a folder)"
    raise InputError(
        f"{dataset.name} has no {missing}. "
        "Name a file of attributes, vectors or texts with semantic.path=FILE, or use the names alone, with "
        "semantic=clip."
    )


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
