"""Word vectors: a class is the mean vector of its name's words, from a file such as word2vec's or GloVe's."""

import logging
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, as_prose, needs_encoding
from synczsl.data.findings import Attempt
from synczsl.data.names import find_names, listed, name_key, spelling, split_camel_case
from synczsl.errors import InputError
from synczsl.inputs.class_files import as_numbers, holds_matrix, holds_words, read_descriptions
from synczsl.inputs.lists import read_name_list
from synczsl.io.word2vec import read_word_vectors
from synczsl.semantics.attributes import Numbers, undescribed
from synczsl.semantics.source import ClassFiles, Source, select_from_file

log = logging.getLogger(__name__)


class WordVectors(Numbers):
    class_file = "word_vectors"
    vector_name = "(word vectors)"

    def default_file(self, dataset: Dataset) -> Path | None:
        return dataset.word_vectors

    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        if file is None:
            raise undescribed(dataset, "word vectors")
        return describe_by_vectors(
            file, dataset.classes, dataset.terms, dataset.drop_undescribed, dataset.ids
        )

    def read_classes(self, files: ClassFiles, known: Sequence[str], source: Source) -> Descriptions:
        return read_names(files.classes, known)

    def read_new(self, files: ClassFiles, classes: Descriptions, source: Source) -> Descriptions:
        assert files.word_vectors is not None
        vectors = describe_by_vectors(files.word_vectors, classes.classes)
        if (width := vectors.values.shape[1]) != source.width:
            raise InputError(
                f"{files.word_vectors} has {width} dimensions, but the model takes {source.width}."
            )
        return vectors


def table_in(file: Path, known: Sequence[str], as_vectors: bool = False) -> Descriptions | None:
    """The descriptions in a file that may also be a mere list. Only reading it tells the two apart."""
    if not holds_matrix(file):
        return None
    return Attempt(lambda: read_descriptions(file, known, as_vectors=as_vectors)).value


def read_names(file: Path, known: Sequence[str]) -> Descriptions:
    """The classes in a list of names or in a table, whose other columns are left aside."""
    table = table_in(file, known)
    return as_prose(table.classes if table else read_name_list(file, known))


def describe_by_vectors(
    path: Path,
    classes: Sequence[str],
    terms: Sequence[Sequence[str]] | None = None,
    drop_missing: bool = False,
    ids: Sequence[str] = (),
) -> Descriptions:
    """By a file of word vectors, or by a matrix with a vector for each class, under its name or its id."""
    if holds_words(path):
        # Word vectors have words for 1, 2, 3, and those are not the classes.
        return describe_by_word_vectors(path, classes, terms, drop_missing, () if as_numbers(ids) else ids)
    described = read_descriptions(path, [*classes, *ids], as_vectors=True)
    if needs_encoding(described):
        raise InputError(f"{path} has words or unknown cells among its numbers; class vectors may have none.")
    if drop_missing:
        classes = list(find_names(classes, described.classes, str(path)))
    return replace(select_from_file(described, classes, path, ids), columns=())


def describe_by_word_vectors(
    path: Path | str,
    classes: Sequence[str],
    terms: Sequence[Sequence[str]] | None = None,
    drop_missing: bool = False,
    ids: Sequence[str] = (),
) -> Descriptions:
    """Each class as the mean vector of its `terms`: by default, the comma-separated parts of its name.

    A phrase with no vector of its own is the mean of its words. With `drop_missing` (the ImageNet
    protocol) only whole terms count, and a class that has none is left out. If the file lacks a name
    but has all the classes' `ids`, those are used.
    """
    if terms is None:
        terms = [[part.strip() for part in name.split(",") if part.strip()] or [name] for name in classes]
    phrases = list(dict.fromkeys(term for synonyms in terms for term in synonyms))
    words = [] if drop_missing else [word for phrase in (*phrases, *ids) for word in spelling(phrase).split()]
    split = {} if drop_missing else {phrase: split_camel_case(phrase) for phrase in phrases}
    words += [word for phrase in split.values() for word in (phrase, *spelling(phrase).split())]
    wanted = phrases + words if drop_missing else [*phrases, *words, *classes, *ids]
    vectors = _look_up(wanted, read_word_vectors(path, wanted))
    if not drop_missing:
        vectors |= _averaged_phrases(phrases, vectors, path)
        # CamelCase comes last, so that `YouTube` keeps a vector of its own.
        terms = [names if vectors.keys() & set(names) else [split[term] for term in names] for names in terms]
        phrases = list(dict.fromkeys(term for synonyms in terms for term in synonyms))
        vectors |= _averaged_phrases(phrases, vectors, path)

    found = [[vectors[term] for term in synonyms if term in vectors] for synonyms in terms]
    for name, rows in zip(classes, found, strict=True):
        if not rows and name in vectors:  # A table spells out the whole name, as in `puma, cougar`.
            rows.append(vectors[name])
    missing = [name for name, rows in zip(classes, found, strict=True) if not rows]
    if missing and ids:
        vectors |= _averaged_phrases(ids, vectors, path)
        if vectors.keys() >= set(ids):
            return Descriptions(classes, np.array([vectors[key] for key in ids], dtype=np.float64))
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
        [name for name, rows in zip(classes, found, strict=True) if rows],
        np.array([np.mean(rows, axis=0, dtype=np.float64) for rows in found if rows]),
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
