"""JSON and JSON Lines, parsed, with messages that name the place of a fault."""

import json
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from synczsl.data.formats.guards import MB, check_size, reading
from synczsl.data.formats.text import read_text
from synczsl.data.names import listed
from synczsl.errors import InputError

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson")
MAX_JSON_BYTES = 64 * MB
MAX_DEPTH = 16
_SPACE = re.compile(r"\s*")
_SURROGATE = re.compile("[\ud800-\udfff]")


def is_json(path: Path) -> bool:
    return path.suffix.lower() in JSON_SUFFIXES


def read_json(path: Path) -> Any:
    """The file's value. JSON Lines, under any of the suffixes, gives the list of its lines' values."""
    with reading(path, "a JSON file"):
        check_size(path, path.stat().st_size, MAX_JSON_BYTES, "keep only what is in use")
    text = read_text(path)
    try:
        values = list(_values(text, path))
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").removesuffix(" starting")
        raise InputError(f"{path}, line {error.lineno}, column {error.colno}: not JSON. {cause}.") from error
    except RecursionError:
        raise _too_deep(path) from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} holds a number that is too long to read.") from error
    if not values:
        raise InputError(f"{path} is empty; expected a JSON file.")
    _check_content(values, path)
    is_one_line = path.suffix.lower() != ".json" and not isinstance(values[0], list)
    return values if len(values) > 1 or is_one_line else values[0]


def _values(text: str, path: Path) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(object_pairs_hook=partial(_without_repeats, path)), 0
    while (space := _SPACE.match(text, end)) and space.end() < len(text):
        if end and "\n" not in space[0]:
            raise json.JSONDecodeError("Extra data", text, space.end())
        value, end = decoder.raw_decode(text, space.end())
        yield value


def _without_repeats(path: Path, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Python would keep the last of two equal keys, in silence."""
    if len(mapping := dict(pairs)) < len(pairs):
        repeated = [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]
        raise InputError(f"{path}: the key {listed(repeated)} stands twice in one object. Keep one.")
    return mapping


def _check_content(values: list[Any], path: Path) -> None:
    for _ in range(MAX_DEPTH + 1):
        inner: list[Any] = []
        for value in values:
            if isinstance(value, dict):
                inner += [*value, *value.values()]
            elif isinstance(value, list):
                inner += value
            elif isinstance(value, str) and _SURROGATE.search(value):
                raise InputError(f"{path}: {listed([value])} holds half of a character. Save it as UTF-8.")
        values = inner
    if values:
        raise _too_deep(path)


def _too_deep(path: Path) -> InputError:
    return InputError(f"{path} is nested more than {MAX_DEPTH} levels deep; expected a table or a list.")
