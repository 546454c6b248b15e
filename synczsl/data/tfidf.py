"""Prose as vectors: TF-IDF with sublinear counts, over the words of the seen classes' texts."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.names import listed
from synczsl.errors import InputError

MOST_WORDS = 20_000
# Stored models rely on these. Accents stay out of the way, since spreadsheets save them in several forms.
_WORDS: dict[str, Any] = {"strip_accents": "unicode", "lowercase": True, "token_pattern": r"\b\w\w+\b"}


def fit_prose(prose: Descriptions, seen_count: int, where: str) -> Descriptions:
    """The vectors of `prose`, whose first classes are the seen ones. Only those decide the words' weights."""
    from sklearn.feature_extraction.text import TfidfVectorizer  # It takes a second to import.

    try:
        fitted = TfidfVectorizer(max_features=MOST_WORDS, **_WORDS).fit(prose.values[:seen_count, 0])
    except ValueError as error:
        raise InputError(f"{where}: the seen classes' texts have no word of two letters or more.") from error
    return prose_vectors(prose, fitted.get_feature_names_out().tolist(), fitted.idf_.tolist(), where)


def prose_vectors(
    prose: Descriptions, words: Sequence[str], idf: Sequence[float], where: str
) -> Descriptions:
    """(1 + log count) · idf for each of `words`."""
    from sklearn.feature_extraction.text import CountVectorizer

    counts = CountVectorizer(vocabulary=words, **_WORDS).transform(prose.values[:, 0]).toarray()
    if unknown := [name for name, own in zip(prose.classes, counts, strict=True) if not own.any()]:
        raise InputError(
            f"{where}: the description of {listed(unknown)} has no word that a seen class's description has. "
            "Describe it in the same words as those."
        )
    values = np.where(counts > 0, 1 + np.log(counts.clip(min=1)), 0) * np.asarray(idf)
    return Descriptions(prose.classes, values, words, idf)


def as_prose(classes: Sequence[str], texts: Sequence[str]) -> Descriptions:
    """Texts as one column, which is selected and ordered like any descriptions until it becomes vectors."""
    return Descriptions(classes, np.array(texts, dtype=object)[:, None])


def is_prose(descriptions: Descriptions) -> bool:
    return descriptions.values.dtype == object
