"""Prose as vectors: TF-IDF with sublinear counts, over the words of the seen classes' texts."""

import re
import unicodedata
from collections.abc import Sequence
from functools import partial

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.names import listed
from synczsl.errors import InputError

MOST_WORDS = 20_000
# Thai and Lao, Tibetan, Myanmar, Khmer, kana, and Chinese characters.
UNSPACED = re.compile(
    "[\u0e01-\u0e4e\u0e81-\u0ecd\u0f40-\u0fbc\u1000-\u103f\u1780-\u17d3\u3005\u3041-\u309a\u30a1-\u30fa"
    "\u30fc\uff66-\uff9f\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af]+"
)
_WORD = re.compile(r"\w{2,}")
_WORD_WITH_MARKS = re.compile(r"[\w\u0900-\u0963\u0966-\u0df3]{2,}")  # India's vowel signs are no `\w`.


def words_of(text: str, by_script: bool = True) -> list[str]:
    """The words, in lower case and without accents, which spreadsheets save in several forms.

    A script without spaces gives its characters and their pairs. Stored models rely on these rules, and
    those of formats 1 and 2 on not going `by_script`.
    """
    from sklearn.feature_extraction.text import strip_accents_unicode  # It takes a second to import.

    if not by_script:
        return _WORD.findall(strip_accents_unicode(text.lower()))
    words = _WORD_WITH_MARKS.findall(strip_accents_unicode(UNSPACED.sub(" ", text).lower()))
    for run in UNSPACED.findall(text):
        run = unicodedata.normalize("NFKC", run)
        words += [*run, *(run[at : at + 2] for at in range(len(run) - 1))]
    return words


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


def as_prose(classes: Sequence[str], texts: Sequence[str]) -> Descriptions:
    """Texts as one column, which is selected and ordered like any descriptions until it becomes vectors."""
    return Descriptions(classes, np.array(texts, dtype=object)[:, None])


def is_prose(descriptions: Descriptions) -> bool:
    return descriptions.values.dtype == object
