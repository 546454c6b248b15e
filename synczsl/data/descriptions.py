"""Class descriptions: made from word vectors, joined by name, and checked."""

import logging
import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.formats.class_matrix import read_matrix
from synczsl.data.formats.containers import is_container
from synczsl.data.formats.json_text import is_json
from synczsl.data.formats.prose import holds_prose
from synczsl.data.formats.prose_table import read_prose_table
from synczsl.data.formats.table import MAX_TABLE_BYTES, TABLE_SUFFIXES
from synczsl.data.formats.variables import file_of
from synczsl.data.formats.word_vectors import read_word_vectors
from synczsl.data.names import (
    find_names,
    has_names,
    listed,
    match_one_to_one,
    name_key,
    spelling,
    split_camel_case,
)
from synczsl.data.traits import needs_encoding
from synczsl.data.unused import muted, name_unused
from synczsl.data.user_files.class_files import read_descriptions
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def classes_in(path: Path) -> list[str]:
    """The classes that a table of texts or of vectors describes. A file of word vectors names none."""
    if holds_prose(path):
        return list(read_prose_table(path, allows_blanks=True).texts)
    if not holds_matrix(path):
        return []
    with muted():  # Whoever reads the values gives the account.
        try:
            return list(read_matrix(path).rows)
        except InputError:
            return list(read_matrix(path, as_vectors=True).rows)


def holds_matrix(path: Path) -> bool:
    """Whether its name says that `path` is a table or a container."""
    return is_container(file_of(path)) or path.suffix.lower() in TABLE_SUFFIXES


def describe_by_vectors(
    path: Path,
    classes: Sequence[str],
    terms: Sequence[Sequence[str]] | None = None,
    drop_missing: bool = False,
) -> Descriptions:
    """By a file of word vectors, or by a matrix with a vector for each class."""
    if not (is_container(file_of(path)) or is_json(path) or path.suffix.lower() == ".xlsx"):
        try:
            return describe_by_word_vectors(path, classes, terms, drop_missing)
        except InputError:
            if not (holds_matrix(path) or _is_bare_matrix(path)):
                raise
    described = read_descriptions(path, classes, as_vectors=True)
    if needs_encoding(described):
        raise InputError(f"{path} has words or unknown cells among its numbers; class vectors may have none.")
    if drop_missing:
        classes = list(find_names(classes, described.classes, str(path)))
    return replace(select_from_file(described, classes, path), columns=())


def _is_bare_matrix(path: Path) -> bool:
    """Whether a small text file has only numbers."""
    if not path.is_file() or not 0 < path.stat().st_size <= MAX_TABLE_BYTES:
        return False
    with path.open("rb") as stream:
        return bool(re.fullmatch(rb"[-+.,;0-9eE\s]+", stream.read(2**16)))


def describe_by_word_vectors(
    path: Path | str,
    classes: Sequence[str],
    terms: Sequence[Sequence[str]] | None = None,
    drop_missing: bool = False,
) -> Descriptions:
    """Each class as the mean vector of its `terms`: by default, the comma-separated parts of its name.

    A phrase with no vector of its own is the mean of its words. With `drop_missing` (the ImageNet
    protocol) only whole terms count, and a class that has none is left out.
    """
    if terms is None:
        terms = [[part.strip() for part in name.split(",") if part.strip()] or [name] for name in classes]
    phrases = list(dict.fromkeys(term for synonyms in terms for term in synonyms))
    words = [] if drop_missing else [word for phrase in phrases for word in spelling(phrase).split()]
    split = {} if drop_missing else {phrase: split_camel_case(phrase) for phrase in phrases}
    words += [word for phrase in split.values() for word in (phrase, *spelling(phrase).split())]
    vectors = _look_up(phrases + words, read_word_vectors(path, phrases + words))
    if not drop_missing:
        vectors |= _averaged_phrases(phrases, vectors, path)
        # CamelCase comes last, so that `YouTube` keeps a vector of its own.
        terms = [own if vectors.keys() & set(own) else [split[term] for term in own] for own in terms]
        phrases = list(dict.fromkeys(term for synonyms in terms for term in synonyms))
        vectors |= _averaged_phrases(phrases, vectors, path)

    found = [[vectors[term] for term in synonyms if term in vectors] for synonyms in terms]
    missing = [name for name, own in zip(classes, found, strict=True) if not own]
    if not any(found) or (missing and not drop_missing):
        raise InputError(
            f"{path} has no vector for {listed(missing)}. "
            "Use a spelling that the file has, or add a synonym to the class's name after a comma."
            + ("" if "".join(missing).isascii() else " The file's encoding must be UTF-8.")
        )
    if missing:
        log.info("Dropped %d classes that have no vector in %s: %s.", len(missing), path, listed(missing, 4))
    elif not drop_missing and (unused := [phrase for phrase in phrases if phrase not in vectors]):
        log.info("%s has no vector for %s; the other synonyms are used.", path, listed(unused))
    return Descriptions(
        [name for name, own in zip(classes, found, strict=True) if own],
        np.array([np.mean(own, axis=0, dtype=np.float64) for own in found if own]),
    )


def _look_up(terms: Sequence[str], vectors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The closest spelling wins. Among equals the first does, since such files list common words first."""
    found: dict[str, np.ndarray] = {}
    for key in (str, lambda term: unicodedata.normalize("NFC", term).replace(" ", "_"), spelling, name_key):
        by_key = {key(word): vectors[word] for word in reversed(list(vectors))}
        found |= {term: by_key[key(term)] for term in terms if term not in found and key(term) in by_key}
    return found


def _averaged_phrases(
    phrases: Sequence[str], vectors: Mapping[str, np.ndarray], path: Path | str
) -> dict[str, np.ndarray]:
    averaged: dict[str, np.ndarray] = {}
    for phrase in phrases:
        words = spelling(phrase).split()
        if phrase not in vectors and words and all(word in vectors for word in words):
            averaged[phrase] = np.array([vectors[word] for word in words], dtype=np.float64).mean(axis=0)
    if averaged:
        log.info("%s lacks the phrases %s; each is the mean of its words.", path, listed(averaged))
    return averaged


def select_descriptions(descriptions: Descriptions, classes: Sequence[str], where: str) -> Descriptions:
    """The rows of `classes`, in their order and spelling."""
    rows = match_one_to_one(classes, descriptions.classes, where, "described class")
    return replace(descriptions, classes=list(classes), values=descriptions.values[rows])


def select_from_file(descriptions: Descriptions, classes: Sequence[str], file: Path) -> Descriptions:
    """As `select_descriptions`, and the file's other rows are named."""
    selected = select_descriptions(descriptions, classes, str(file))
    used = set(find_names(classes, descriptions.classes, str(file)).values())
    name_unused(file, "row", (name for row, name in enumerate(descriptions.classes) if row not in used))
    return selected


def align_columns(descriptions: Descriptions, columns: Sequence[str], where: str) -> Descriptions:
    """The attributes `columns`, in their order and spelling. Others are left out."""
    found = find_names(columns, descriptions.columns, where)
    missing = [name for name in columns if name not in found]
    if missing and not has_names(columns) and len(columns) == len(descriptions.columns):
        log.info("%s: the model's attributes have no names, so the columns are taken in order.", where)
        return replace(descriptions, columns=list(columns))
    if missing:
        raise InputError(
            f"{where} lacks the columns {listed(missing)}, and has {listed(descriptions.columns, 4)}. "
            "Its header must name every attribute that the model was trained with."
        )
    order = match_one_to_one(columns, descriptions.columns, where, "column")
    if extra := [descriptions.columns[i] for i in np.setdiff1d(range(len(descriptions.columns)), order)]:
        if all(name.isdecimal() for name in descriptions.columns):  # Which one is extra is anyone's guess.
            raise InputError(
                f"{where} has {len(descriptions.columns)} unnamed attributes; the model has {len(columns)}."
            )
        log.info("%s: the model does not use the columns %s.", where, listed(extra))
    return Descriptions(descriptions.classes, descriptions.values[:, order], list(columns))


def check_descriptions(classes: Sequence[str], values: np.ndarray, where: str) -> None:
    """Refuse classes whose rows of `values` (classes, width) are all zeros, and warn of equal ones."""
    if blank := [name for name, row in zip(classes, values, strict=True) if not row.astype(np.float32).any()]:
        raise InputError(
            f"{where}: the description of {listed(blank)} is all zeros, which describes nothing."
        )
    if groups := [listed(names) for names in ties(classes, values)]:
        more = f"; and {len(groups) - 5} more groups" if len(groups) > 5 else ""
        log.warning(
            "%s: these classes have equal descriptions, so they tie: %s%s. "
            "Describe what differs, or merge them.",
            *(where, "; ".join(groups[:5]), more),
        )


def ties(classes: Sequence[str], values: np.ndarray) -> list[list[str]]:
    """The groups of classes whose rows of `values` are equal."""
    rows = np.asarray(values, dtype=np.float32) + np.float32(0)  # Adding turns -0.0 into 0.0.
    owners = defaultdict(list)
    for name, row in zip(classes, rows, strict=True):
        owners[row.tobytes()].append(name)
    return [names for names in owners.values() if len(names) > 1]
