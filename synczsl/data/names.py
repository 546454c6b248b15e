"""Joining classes by name, however each file spells them."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from synczsl.errors import InputError

_SERIAL_NUMBER = re.compile(r"^\d+\.\s*(?=[^\W\d_])")
_JOINER = re.compile(r"(?<=\w)[+\-‐‑–](?=\w)")  # only inside a name: `C++` is not `C`, nor `A-` `A+`
_HUMP = re.compile("(?<=[Aa]a)(?=A)|(?<=AA)(?=Aaa)")  # among a name's cases, written as `A` and `a`
_FILE_SUFFIX = re.compile(
    r"\.(jpe?g|png|gif|bmp|tiff?|webp|p[gp]m|jp2|avif|heic|npy|wav|mp[34])$", re.IGNORECASE
)
_NUMBERED = re.compile(r"(attribute )?\d+")
_WHOLE_NUMBER = re.compile(r"-?\d{1,15}(\.0+)?|-?\d\.\d+e\+0\d")


def spelling(name: str) -> str:
    """`name` with no serial number and with spaces between its words. Case and accents stay."""
    name = unicodedata.normalize("NFC", name).strip().replace("’", "'")
    if _WHOLE_NUMBER.fullmatch(name) and float(name).is_integer():
        return str(int(float(name)))  # Spreadsheets write 007 as 7, and NumPy as 7.000e+00.
    return " ".join(_JOINER.sub(" ", _SERIAL_NUMBER.sub("", name)).replace("_", " ").split())


def split_camel_case(name: str) -> str:
    """`AnnualCrop` as `Annual Crop`, and `TVStand` as `TV Stand`. `iPod`, `McCoy` and `DVDs` stay whole."""
    if name[1:] == name[1:].lower():
        return name
    cases = "".join("A" if letter.isupper() else "a" if letter.islower() else " " for letter in name)
    starts = [hump.start() for hump in _HUMP.finditer(cases) if not name.endswith("Mc", 0, hump.start())]
    return " ".join(name[start:end] for start, end in pairwise([0, *starts, len(name)]))


def in_words(name: str) -> str:
    """`name` as it would stand in a sentence. Unlike `spelling`, this keeps `T-shirt` and `007`."""
    name = _SERIAL_NUMBER.sub("", unicodedata.normalize("NFC", name).strip())
    name = name if " " in name else split_camel_case(name)  # Who writes spaces means `YouTube logo` so.
    return " ".join(re.sub(r"_|(?<=\w)\+(?=\w)", " ", name).split())


def name_key(name: str) -> str:
    """What `grizzly+bear`, `Grizzly Bear` and `001.Grizzly_Bear` have in common."""
    return spelling(name).casefold()


def loose_key(value: str) -> str:
    """As `name_key`, for a value typed many times: full-width letters and a full stop do not count."""
    return name_key(unicodedata.normalize("NFKC", value)).rstrip(".。") or value


def _words_key(name: str) -> str:
    """As `name_key`, and `GrizzlyBear` shares it too."""
    return split_camel_case(spelling(name)).casefold()


def is_file_name(text: str) -> bool:
    """Whether `text` ends as the name of a photo or a recording does."""
    return bool(_FILE_SUFFIX.search(text))


def has_names(columns: Sequence[str]) -> bool:
    """Columns that are only numbered go by position."""
    return not all(_NUMBERED.fullmatch(column) for column in columns)


def count_known(names: Iterable[str], known: Iterable[str]) -> int:
    """How many different `names` are among the `known`, however they are spelt."""
    known_keys = {key for name in set(known) for key in _keys(name)}
    found = {keys[0] for keys in map(_keys, set(names)) if not known_keys.isdisjoint(keys)}
    return len(found)


def unknown_names(names: Iterable[str], known: Iterable[str]) -> list[str]:
    """The different `names` that are not among the `known`, however they are spelt."""
    known_keys = {key for name in set(known) for key in _keys(name)}
    return [name for name in dict.fromkeys(names) if known_keys.isdisjoint(_keys(name))]


def _keys(name: str) -> tuple[str, str]:
    """`name_key` and `_words_key`."""
    spelt = spelling(name)
    return spelt.casefold(), split_camel_case(spelt).casefold()


def listed(names: Iterable[str], limit: int = 8) -> str:
    """The first few of `names`, quoted, for a message."""
    quoted = [repr(name if len(name) <= 80 else name[:77] + "...") for name in map(str, names)]
    rest = f" and {len(quoted) - limit:,} more" if len(quoted) > limit else ""
    return ", ".join(quoted[:limit]) + rest


def find_names(names: Iterable[str], classes: Sequence[str], where: str) -> dict[str, int]:
    """The index into `classes` of each name that has one. The closest spelling wins, so `A` is not `a`."""
    found: dict[str, int] = {}
    pending = list(dict.fromkeys(names))
    for key in (str, lambda name: unicodedata.normalize("NFC", name), spelling, name_key, _words_key):
        owners = defaultdict(list)
        for index, name in enumerate(classes if pending else ()):
            owners[key(name)].append(index)
        for name in pending:
            matches = owners.get(key(name), [])
            if len(matches) > 1:
                options = listed(classes[index] for index in matches)
                raise InputError(f"{where}: {listed([name])} could be any of {options}; spell it exactly.")
            if matches:
                found[name] = matches[0]
        pending = [name for name in pending if name not in found]
    return found


def match_names(names: Iterable[str], classes: Sequence[str], where: str, what: str = "class") -> np.ndarray:
    """The index into `classes` of every name: (len(names),) int64."""
    names = list(names)
    found = find_names(names, classes, where)
    if missing := [name for name in dict.fromkeys(names) if name not in found]:
        by_key = {name_key(name): name for name in classes}
        close = difflib.get_close_matches(name_key(missing[0])[:200], by_key, n=1, cutoff=0.75)
        hint = f"Did you mean {listed([by_key[close[0]]])}?" if close else f"There are {listed(classes, 4)}."
        raise InputError(f"{where}: no {what} is named {listed(missing)}. {hint}")
    return np.array([found[name] for name in names], dtype=np.int64)


def match_one_to_one(
    names: Sequence[str], classes: Sequence[str], where: str, what: str = "class"
) -> np.ndarray:
    """As `match_names`, but no two names may mean the same class."""
    indices = match_names(names, classes, where, what)
    taken: dict[int, str] = {}
    for name, index in zip(names, indices.tolist(), strict=True):
        if index in taken:
            raise InputError(
                f"{where}: the {what} {listed([classes[index]])} appears twice, as "
                f"{listed([taken[index], name])}. Keep one, or describe each if they differ."
            )
        taken[index] = name
    return indices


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
