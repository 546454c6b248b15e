"""Text files, as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from synczsl.data.formats.code_pages import undecoded
from synczsl.data.formats.guards import MB, check_size, reading
from synczsl.errors import InputError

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


def read_text(path: Path | str, legacy: bool = False) -> str:
    """The file's text, with `\\n` line ends.

    A legacy code page is refused, unless the caller allows it and then decodes by `code_pages`.
    """
    path = Path(path)
    with reading(path, "a text file"):
        check_size(path, path.stat().st_size, MAX_TEXT_BYTES, "check that it is the right file")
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
        raise InputError(
            f"{path}, line {len(before)}: byte 0x{content[error.start]:02X} after {before[-1][-30:]!r} "
            f"is not {encoding.upper()}, and the file does not say which encoding or code page it uses. "
            "Save it as UTF-8 (in Excel, 'CSV UTF-8')."
        ) from error
    return _unix_line_ends(visible(text))


def read_lines(path: Path | str, legacy: bool = False) -> list[str]:
    """The file's lines, stripped, without the blank ones."""
    return [line for line in map(str.strip, read_text(path, legacy).split("\n")) if line]


def _unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
