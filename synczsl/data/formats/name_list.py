"""Files with one class name per line: labels.txt and unseen.txt."""

import logging
import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.table import CLASS_HEADINGS
from synczsl.data.formats.text import read_lines
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

_HEADINGS = CLASS_HEADINGS | {"target", "unseen", "unseen class", "unseen classes"}
_QUOTED = re.compile(r'"((?:[^"]|"")*)"')


def read_name_list(path: Path, known: Sequence[str] = ()) -> list[str]:
    """The names in order, without blank lines, `# ` comments or a heading, unless that is a `known` class."""
    lines = read_lines(path)
    cleaned = {line: _cleaned(line) for line in set(lines)}
    keys = {name_key(name) for name in known}
    comments = {name for name in cleaned.values() if name.startswith("# ") and name_key(name) not in keys}
    names = [cleaned[line] for line in lines if cleaned[line] and cleaned[line] not in comments]
    if names and name_key(names[0]) in _HEADINGS - keys and names.count(names[0]) == 1:
        log.info("%s: skipped the heading %s.", path, listed([names.pop(0)]))
    if not names:
        raise InputError(f"{path} names no class; write one name per line.")
    return names


def _cleaned(line: str) -> str:
    """A spreadsheet that saves one column may quote its cells, and follow them with empty ones."""
    if len(line) > 1:
        line = line.rstrip(",;\t ")
    if quoted := _QUOTED.fullmatch(line):
        line = quoted[1].replace('""', '"')
    return unicodedata.normalize("NFC", " ".join(line.split()))
