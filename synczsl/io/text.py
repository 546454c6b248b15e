"""Text files, as editors and spreadsheets save them.

No file names its legacy code page, so such bytes stay undecoded until known names settle the page.
"""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Sequence
from pathlib import Path

from synczsl.data.findings import say_once, warn_once
from synczsl.data.names import listed, name_key, words_of
from synczsl.errors import InputError
from synczsl.io.guards import MB, check_lines, check_size, reading

# What Excel writes on Windows, on a Mac and for DOS. Among equals the first wins.
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258", "cp874"),
    *("mac_roman", "cp850", "cp437", "cp852", "cp866", "cp932", "gbk", "cp949", "cp950"),
)
_ADVICE = "Save it as UTF-8 (in Excel, 'CSV UTF-8')."
_UNDECODED = re.compile("[\udc80-\udcff]")
_UNDECODED_RUN = re.compile("[\udc80-\udcff]{3,}")  # Accents seldom come three in a row.
_SPACE_IN_A_NUMBER = re.compile("(?<=[0-9])\udca0(?=[0-9%])")


def undecoded(content: bytes) -> str:
    """ASCII as it is, which is all that a table's structure needs, and a stand-in for every other byte."""
    return _SPACE_IN_A_NUMBER.sub(" ", content.decode("ascii", "surrogateescape"))


def decoded(texts: Sequence[str], page: str = CODE_PAGES[0]) -> list[str]:
    by_text = {text: _decoded(text, page) for text in set(texts)}
    return [by_text[text] for text in texts]


def code_page(path: Path, names: Iterable[str], known: Iterable[str], others: Iterable[str] = ()) -> str:
    """The page under which most of a file's class `names`, and `others` of its texts, are `known` ones.

    Where none is, the file is refused if a class name depends on the page.
    """
    doubtful_names = [name for name in dict.fromkeys(names) if _UNDECODED.search(name)]
    doubtful = doubtful_names + [text for text in others if _UNDECODED.search(text)]
    if not doubtful:
        return CODE_PAGES[0]
    keys = {name_key(name) for name in known}
    hits = {page: sum(name_key(text) in keys for text in decoded(doubtful, page)) for page in CODE_PAGES}
    best, *as_good = (page for page in CODE_PAGES if hits[page] == max(hits.values()))
    if doubtful_names and not hits[best]:
        shown = listed([_UNDECODED.sub("?", name) for name in doubtful_names], 3)
        cause = "no class name in another file shows which code page it uses"
        raise InputError(f"{path}: {shown} is not UTF-8, and {cause}. {_ADVICE}")
    say_once(f"{path} is not UTF-8, and is read as {best}.")
    readings = (decoded(doubtful_names, page) for page in (best, *as_good))
    unsettled = [spellings[0] for spellings in zip(*readings, strict=True) if len(set(spellings)) > 1]
    if unsettled:
        warn_once(f"{path}: check the spelling of {listed(unsettled)}, or save the file as UTF-8.")
    return best


def code_page_of_texts(
    path: Path, names: Iterable[str], known: Sequence[str], texts: Sequence[str], words: Sequence[str] = ()
) -> str:
    """As `code_page`, where the `texts` matter too.

    If no name settles the page, the `words` of a trained model do, or else the texts' own letters.
    """
    doubtful = [text for text in texts if _UNDECODED.search(text)]
    sample, keys = doubtful[:200], set(map(name_key, known))
    is_settled = any(name_key(text) in keys for page in CODE_PAGES for text in decoded(sample, page))
    if not doubtful or is_settled or any(map(_UNDECODED.search, names)):
        return code_page(path, names, known, texts)
    vocabulary = set(words_of(" ".join(words)))
    whole = "\n".join(sample)[:20_000]
    hits = {page: len(vocabulary.intersection(words_of(_decoded(whole, page)))) for page in CODE_PAGES}
    if len(set(hits.values())) > 1:
        page = max(hits, key=hits.__getitem__)
        say_once(f"{path} is not UTF-8, and is read as {page}, which gives the model's words.")
        return page
    is_latin = 4 * len("".join(_UNDECODED_RUN.findall(whole))) < len(_UNDECODED.findall(whole))
    page = CODE_PAGES[0] if is_latin else _detected(whole, path)
    shown = dict.fromkeys(_decoded(word, page) for word in whole.split() if _UNDECODED.search(word))
    advice = "If those are misspelt, save it as UTF-8 (in Excel, 'CSV UTF-8')."
    warn_once(f"{path} is not UTF-8, and is read as {page}: {listed(shown, 4)}. {advice}")
    return page


def _detected(text: str, path: Path) -> str:
    """The one page under which `text` looks most like a language."""
    from charset_normalizer import from_bytes

    matches = list(from_bytes(text.encode("utf-8", "surrogateescape"), cp_isolation=list(CODE_PAGES)))
    merits = [(match.chaos, match.coherence) for match in matches]
    if not matches or merits.count(merits[0]) > 1:
        raise InputError(f"{path} is not UTF-8, and its words do not show which code page it uses. {_ADVICE}")
    return matches[0].encoding


def _decoded(text: str, page: str) -> str:
    if not _UNDECODED.search(text):
        return text
    plain = text.encode("utf-8", "surrogateescape").decode(page, "replace")
    return unicodedata.normalize("NFC", " ".join(plain.split()))


MAX_TEXT_BYTES = 512 * MB

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Byte-order marks (files joined end to end keep theirs), zero-width spaces, direction marks, DOS's end mark.
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_CONTROL = re.compile("[\x00-\x08]")


def encoding_of(start: bytes) -> str:
    """The Unicode encoding that a file's first bytes show."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[0:200:2].count(0), start[1:200:2].count(0)
    if max(even, odd) > len(start[:200]) / 4 and min(even, odd) == 0:
        return "utf-16-be" if even else "utf-16-le"
    return "utf-8"


def visible(text: str) -> str:
    return _INVISIBLE.sub("", text)


def read_text(path: Path | str, legacy: bool = False, by_line: bool = True) -> str:
    """The file's text, with `\\n` line ends.

    A legacy code page is refused, unless the caller allows it and then decodes by `code_page`.
    So is an overlong line, unless the text is not read `by_line`, as JSON is not.
    """
    path = Path(path)
    with reading(path, "a text file"):
        check_size(path, path.stat().st_size, MAX_TEXT_BYTES, "check that it is the right file")
        if by_line:
            check_lines(path)
        content = path.read_bytes()
    encoding = encoding_of(content[:200])
    if _CONTROL.search(content[:4096].decode(encoding, "replace")):
        raise InputError(f"{path} is not a text file. Save it as plain text or CSV, in UTF-8.")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if legacy and encoding == "utf-8" and not content.startswith(codecs.BOM_UTF8):
            return _unix_line_ends(visible(undecoded(content)))
        before = _unix_line_ends(content[: error.start].decode(encoding, "replace")).split("\n")
        place = f"{path}, line {len(before)}: byte 0x{content[error.start]:02X} after {before[-1][-30:]!r}"
        cause = "the file does not say which encoding or code page it uses"
        raise InputError(f"{place} is not {encoding.upper()}, and {cause}. {_ADVICE}") from error
    return _unix_line_ends(visible(text))


def read_lines(path: Path | str, legacy: bool = False) -> list[str]:
    """The file's lines, stripped, without the blank ones."""
    return [line for line in map(str.strip, read_text(path, legacy).split("\n")) if line]


def _unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
