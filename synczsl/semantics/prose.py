"""Prose as vectors: TF-IDF with sublinear counts, over the words of the seen classes' texts."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions, as_prose, is_prose
from synczsl.data.names import listed, words_of
from synczsl.errors import InputError
from synczsl.inputs.prose_tables import read_prose
from synczsl.semantics.source import ClassFiles, Kind, Source, select_from_file
from synczsl.semantics.word_vectors import read_names

MOST_WORDS = 20_000


class Prose(Kind):
    class_file = "prose"
    can_be_standardized = False

    def default_file(self, dataset: Dataset) -> Path | None:
        return dataset.prose

    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        if file is None:
            raise InputError(
                f"{dataset.name} has no descriptions.csv. Name a table of texts with semantic.path=FILE."
            )
        with_rows = [dataset.classes[label] for label in np.unique(dataset.labels)]
        texts = read_prose(file, [*dataset.classes, *dataset.ids], certain=with_rows)
        prose = as_prose(list(texts), list(texts.values()))
        return select_from_file(prose, dataset.classes, file, dataset.ids)

    def fit(self, given: Descriptions, seen_count: int, where: str) -> Descriptions:
        return fit_prose(given, seen_count, where)

    def read_classes(self, files: ClassFiles, known: Sequence[str], source: Source) -> Descriptions:
        if files.prose in (None, files.classes):
            return _read_for_model(files.classes, known, source)
        return read_names(files.classes, known)

    def read_new(self, files: ClassFiles, classes: Descriptions, source: Source) -> Descriptions:
        if files.prose is None or any(classes.values[:, 0]):  # `classes` came with their texts.
            return classes
        prose = _read_for_model(files.prose, classes.classes, source)
        return select_from_file(prose, classes.classes, files.prose)

    def encode(self, given: Descriptions, source: Source, seen: np.ndarray, where: str) -> np.ndarray:
        if not is_prose(given):
            raise InputError(f"{where} must be texts for this model.")
        return prose_vectors(given, source.columns, source.idf, where, source.by_script).values


def _read_for_model(file: Path, known: Sequence[str], source: Source) -> Descriptions:
    """Models of formats 1 and 2, which do not go `by_script`, were trained on one column of a table."""
    texts = read_prose(file, known, words=source.columns, one_column=not source.by_script)
    return as_prose(list(texts), list(texts.values()))


def fit_prose(prose: Descriptions, seen_count: int, where: str) -> Descriptions:
    """The vectors of `prose`, whose first classes are the seen ones. Only those decide the words' weights."""
    from sklearn.feature_extraction.text import TfidfVectorizer

    try:
        fitted = TfidfVectorizer(max_features=MOST_WORDS, analyzer=words_of).fit(prose.values[:seen_count, 0])
    except ValueError as error:
        raise InputError(f"{where}: the seen classes' texts have no word of two letters or more.") from error
    return prose_vectors(prose, fitted.get_feature_names_out().tolist(), fitted.idf_.tolist(), where)


def prose_vectors(
    prose: Descriptions, words: Sequence[str], idf: Sequence[float], where: str, by_script: bool = True
) -> Descriptions:
    """(1 + log count) · idf for each of `words`."""
    from sklearn.feature_extraction.text import CountVectorizer

    counter = CountVectorizer(vocabulary=words, analyzer=partial(words_of, by_script=by_script))
    counts = counter.transform(prose.values[:, 0]).toarray()
    if unknown := [name for name, row in zip(prose.classes, counts, strict=True) if not row.any()]:
        raise InputError(
            f"{where}: the description of {listed(unknown)} has no word that a seen class's description has. "
            "Describe it in the same words as those."
        )
    values = np.where(counts > 0, 1 + np.log(counts.clip(min=1)), 0) * np.asarray(idf)
    return Descriptions(prose.classes, values, words, idf)
