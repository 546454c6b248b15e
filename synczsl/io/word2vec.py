"""word2vec (text or binary), GloVe and fastText .vec files, plain or gzipped, read in one streaming pass."""

import codecs
import gzip
import io
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, takewhile
from pathlib import Path

import numpy as np

from synczsl.data.findings import warn_once
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import counts_up
from synczsl.io.guards import MB, reading
from synczsl.io.text import encoding_of, read_text, visible

MAX_ENTRY_BYTES = MB
_OTHER_FORMATS = {
    b"\xba\x16\x4f\x2f": "a fastText model; use the .vec file that comes with it",
    b"PK\x03\x04": "a zip archive; unpack it",
    b"\x80": "a pickle, which is never opened; export it with gensim's save_word2vec_format",
}
_GZIP = b"\x1f\x8b"
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")
_HEADER = re.compile(rb"\s*(\d+)[ \t]+(\d+)\s*")
_NUMBER = re.compile(rb"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?(nan|inf)", re.IGNORECASE)
_INITIAL_LETTERS = re.compile(rb"[A-Za-z]*+(?![\x80-\xff])|")

Entries = Iterator[tuple[str, np.ndarray]]
Lines = Iterator[tuple[int, bytes]]  # each with its number
Wanted = Callable[[bytes], bool]


def read_word_vectors(path: Path | str, words: Iterable[str]) -> dict[str, np.ndarray]:
    """The float32 vector of every word in the file that shares a `name_key` with one of `words`, in order."""
    path = Path(path)
    keys = {name_key(word) for word in words}
    initials = {b"", *(_initial_letters(key.encode(errors="replace")) for key in keys)}

    def may_be_wanted(entry: bytes) -> bool:  # Spares nearly every entry its decoding and parsing.
        return _initial_letters(entry) in initials

    vectors: dict[str, np.ndarray] = {}
    with reading(path, "a word2vec, GloVe or fastText .vec file"), _open(path) as stream:
        for word, vector in _entries(stream, path, may_be_wanted, lambda word: name_key(_text(word)) in keys):
            if not np.isfinite(vector).all():
                raise InputError(f"{path}: the vector of {listed([word])} is not finite in float32.")
            if not np.array_equal(vectors.setdefault(word, vector), vector):
                warn_once(f"{path} has two vectors for {listed([word])}; the first is used.")
    return vectors


def _initial_letters(entry: bytes) -> bytes:
    """The leading ASCII letters in lower case, or none if an accent or another alphabet follows them."""
    match = _INITIAL_LETTERS.match(entry)
    return match[0].lower() if match else b""


def _text(word: bytes) -> str:
    return word.decode(errors="replace").strip()  # word2vec cuts long words in mid-character.


def _open(path: Path) -> io.BufferedIOBase:
    with path.open("rb") as stream:
        start = stream.read(MAX_ENTRY_BYTES)
    for mark, description in _OTHER_FORMATS.items():
        if start.startswith(mark):
            raise InputError(f"{path} is {description}.")
    if start.startswith(_GZIP):
        return io.BufferedReader(gzip.GzipFile(path), MB)
    if encoding_of(start) != "utf-8" or (b"\r" in start and b"\n" not in start):  # saved by an editor
        return io.BytesIO(read_text(path).encode())
    return io.BufferedReader(io.FileIO(path), MB)


def _entries(stream: io.BufferedIOBase, path: Path, may_be_wanted: Wanted, wanted: Wanted) -> Entries:
    lines = _lines(stream, path)
    number, line = next(lines, (0, b""))
    count = None
    if header := _HEADER.fullmatch(line):
        count, width = map(int, header.groups())
        body = stream.tell()
        sample = stream.read(4096)
        is_binary = _CONTROL.search(sample) or not _is_text(sample)
        stream.seek(body)
        if not 0 < 4 * width < MAX_ENTRY_BYTES:
            raise InputError(f"{path}, line {number}: vectors cannot have {width:,} dimensions.")
        if is_binary:
            return _binary_entries(stream, path, count, width, lambda x: may_be_wanted(x) and wanted(x))
    else:
        width = _width_of(line)
        if not width:
            expected = "expected a word and then numbers with decimal points, separated by spaces"
            raise InputError(f"{path}, line {number or 1}: {expected}, but found {listed([_text(line)])}.")
        lines = chain([(number, line)], lines)
    return _text_entries(lines, path, count, width, may_be_wanted, wanted)


def _width_of(line: bytes) -> int:
    """How many numbers end the line, after its word."""
    return len(list(takewhile(_NUMBER.fullmatch, reversed(line.split()[1:]))))


def holds_word_vectors(path: Path) -> bool:
    """By its start: packed or binary; word2vec's header; or lines of a word and then several numbers."""
    with reading(path, "a file of classes"), path.open("rb") as stream:
        start = stream.read(MAX_ENTRY_BYTES)
    if start.startswith((_GZIP, *_OTHER_FORMATS)):
        return path.suffix.lower() not in (".csv", ".tsv")  # Such a zip archive is a workbook.
    text = visible(start.decode(encoding_of(start), "replace"))
    lines = [line.encode() for line in re.split("[\r\n]+", text.strip(), maxsplit=2)[:2]]
    header = _HEADER.fullmatch(lines[0])
    if header and len(lines) > 1:
        width = _width_of(lines[1])
        return width >= int(header[2]) > 1 or _CONTROL.search(start) is not None
    are_words = [not _NUMBER.fullmatch(line.split()[0]) for line in lines if line.strip()]
    is_headed = counts_up(lines[0].decode().split()[1:])  # as pandas numbers the columns
    has_words = all(are_words) if is_headed else any(are_words)
    return has_words and min(map(_width_of, lines)) > 1


def _is_text(sample: bytes) -> bool:
    """Whether the first entry has a written number after its word."""
    return any(map(_NUMBER.fullmatch, sample.replace(b",", b".").split()[1:20]))


def _lines(stream: io.BufferedIOBase, path: Path) -> Lines:
    for number, line in enumerate(iter(lambda: stream.readline(MAX_ENTRY_BYTES), b""), start=1):
        if len(line) == MAX_ENTRY_BYTES:
            raise InputError(f"{path}, line {number}: over 1 MB long, so this is no file of word vectors.")
        if line := line.removeprefix(codecs.BOM_UTF8).lstrip(b" \t\r\n\x1a"):
            yield number, line


def _text_entries(
    lines: Lines, path: Path, count: int | None, width: int, may_be_wanted: Wanted, wanted: Wanted
) -> Entries:
    found = 0
    for number, line in lines:
        found += 1
        # A word may hold spaces, so it is whatever precedes the last `width` fields.
        if may_be_wanted(line) and (wanted(line.split(None, 1)[0]) or wanted(line.rsplit(None, width)[0])):
            word, vector = _parse(line, width, f"{path}, line {number}")
            if wanted(word):
                yield _text(word), vector
    if found:
        _parse(line, width, f"{path}, line {number}")  # A download that was cut off ends in mid-line.
    if count not in (None, found):
        raise InputError(f"{path} announces {count:,} words but holds {found:,}; it is cut short or edited.")


def _parse(line: bytes, width: int, place: str) -> tuple[bytes, np.ndarray]:
    word, *fields = line.rstrip().removesuffix(b"\x1a").rsplit(None, width)
    try:
        if len(fields) == width:
            with np.errstate(over="ignore"):
                return word, np.array(list(map(float, fields)), dtype=np.float32)
        cause = f"{len(fields)} values, not {width}; the line is cut short"
    except ValueError:
        fault = next(field for field in fields if not _NUMBER.fullmatch(field))
        cause = f"{listed([_text(fault)])} where one of {width} numbers with a decimal point belongs"
    raise InputError(f"{place}: {listed([_text(word)])} has {cause}.")


def _binary_entries(stream: io.BufferedIOBase, path: Path, count: int, width: int, wanted: Wanted) -> Entries:
    """Each entry is a word, a space, `width` little-endian floats, and perhaps a line end."""
    buffer, start = b"", 0
    for index in range(count):
        while (space := buffer.find(b" ", start)) < 0 or space + 1 + 4 * width > len(buffer):
            more = stream.read(MB)
            if not more or len(buffer) - start > MAX_ENTRY_BYTES:
                raise InputError(f"{path} announces {count:,} words but holds {index:,}; it is cut short.")
            buffer, start = buffer[start:] + more, 0
        word = buffer[start:space].lstrip()
        start = space + 1 + 4 * width
        if wanted(word):
            yield _text(word), np.frombuffer(buffer, "<f4", width, space + 1).astype(np.float32)
    if (buffer[start:] + stream.read(MB)).strip():
        raise InputError(f"{path} holds more than the {count:,} words of {width} floats that it announces.")
