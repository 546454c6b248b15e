"""Prose as vectors: TF-IDF with sublinear counts, over the words of the seen classes' texts."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.names import listed, words_of
from synczsl.errors import InputError

MOST_WORDS = 20_000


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
    if unknown := [name for name, own in zip(prose.classes, counts, strict=True) if not own.any()]:
        raise InputError(
            f"{where}: the description of {listed(unknown)} has no word that a seen class's description has. "
            "Describe it in the same words as those."
        )
    values = np.where(counts > 0, 1 + np.log(counts.clip(min=1)), 0) * np.asarray(idf)
    return Descriptions(prose.classes, values, words, idf)
