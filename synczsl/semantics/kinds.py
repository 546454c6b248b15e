"""What a data set or a file gives `semantic=clip`: stored text vectors, or else names and prose to encode."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, as_prose, needs_encoding
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.inputs.class_files import as_numbers, holds_matrix, read_descriptions
from synczsl.inputs.lists import is_key, read_listing
from synczsl.inputs.prose_tables import holds_prose, prose_for, read_prose
from synczsl.io.containers import is_container, with_variable
from synczsl.semantics.word_vectors import describe_by_vectors, select_from_file

log = logging.getLogger(__name__)


def holds_vectors(path: Path | str | None) -> bool:
    """Whether `path`, which is `semantic.path`, names stored vectors, and not prose."""
    return path is not None and not holds_prose(Path(str(path)).expanduser())


def describe_for_clip(
    dataset: Dataset, kinds: Sequence[str], path: Path | str | None, use_prose: bool = True
) -> dict[str, Descriptions]:
    """The descriptions by kind. The last, `clip`, is stored vectors, or else each class's prose or ""."""
    others = [kind for kind in kinds if kind != "clip"]
    sources = describe(dataset, others) if others else {}
    if holds_vectors(path):
        return sources | {"clip": describe(dataset, ["word_vectors"], str(path))["word_vectors"]}
    file = dataset.prose if path is None else Path(str(path)).expanduser()
    texts = prose_for(dataset.classes, file) if file and use_prose else [""] * len(dataset.classes)
    return sources | {"clip": as_prose(dataset.classes, texts)}


def read_for_clip(file: Path, known: Sequence[str], width: int) -> Descriptions:
    """The classes in `file`, with vectors of this `width`; or else with their prose, or with "".

    `known` are the classes of a model, which help to read the file.
    """
    if holds_prose(file):
        texts = read_prose(file, known, allows_blanks=True)
        if not _lists_names_by_id(file, known, list(texts.values())):
            return as_prose(list(texts), list(texts.values()))
    elif holds_matrix(file):
        with suppress(InputError):
            table = read_descriptions(file, known, as_vectors=True)
            if table.values.shape[1] == width and not needs_encoding(table):
                return table
            log.warning("%s: its columns are no text vectors, so only the classes' names are used.", file)
            return as_prose(table.classes, [""] * len(table.classes))
    # Any name can be a class, so an unknown first name must not be taken for a heading.
    names = read_listing(file).settled(known).names
    if not names:
        raise InputError(f"{file} names no class; write one name per line.")
    return as_prose(names, [""] * len(names))


def _lists_names_by_id(file: Path, known: Sequence[str], texts: Sequence[str]) -> bool:
    """Whether what looks like classes with `texts` is ids with names, as in `1,zebra`."""
    try:
        listing = read_listing(file, known).settled(known)
    except InputError:
        return False
    return bool(listing.keys) and all(map(is_key, listing.keys)) and set(listing.names) <= set(texts)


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
