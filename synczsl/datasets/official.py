"""Reading the benchmarks' official files, and choosing the classes that are held out."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import FeatureRows
from synczsl.data.names import match_one_to_one
from synczsl.errors import InputError
from synczsl.inputs.feature_files import open_features
from synczsl.io.containers import file_of
from synczsl.io.matlab import read_mat
from synczsl.io.text import read_lines
from synczsl.runtime.validators import whole_number

log = logging.getLogger(__name__)

MOST_SEED = 2**64 - 1


def first_existing(*paths: Path) -> Path | None:
    return next((path for path in paths if path.exists()), None)


def read_numbered(path: Path) -> dict[int, str]:
    """Lines of `number text`, in the file's order."""
    entries: dict[int, str] = {}
    for line in read_lines(path):
        number, *text = line.split(maxsplit=1)
        if not (number.isdecimal() and text):
            raise InputError(f"{path}: the line {line[:60]!r} should be a number and then a value.")
        if int(number) in entries:
            raise InputError(f"{path}: two lines have the number {number}.")
        entries[int(number)] = text[0]
    if not entries:
        raise InputError(f"{path} is empty.")
    return entries


def read_names(path: Path) -> list[str]:
    """The names of a list that is numbered from 1, in the order of their numbers."""
    entries = read_numbered(path)
    names: list[str] = []
    for number in range(1, len(entries) + 1):
        if number not in entries:
            raise InputError(f"{path}: no line has the number {number}.")
        if entries[number] in names:
            raise InputError(f"{path} lists {entries[number]!r} twice.")
        names.append(entries[number])
    return names


def parse_numbers(text: str, count: int, where: str) -> np.ndarray:
    """Exactly `count` finite numbers, separated by blanks."""
    try:
        values = np.array(text.split(), dtype=np.float64)
    except ValueError as error:
        raise InputError(f"{where}: {error}.") from error
    if len(values) != count:
        raise InputError(f"{where} has {len(values)} values where {count} are expected.")
    if not np.isfinite(values).all():
        raise InputError(f"{where} has a value that is not finite.")
    return values


def read_matrix(path: Path, rows: int, columns: int) -> np.ndarray:
    """(rows, columns) from a text with a line of numbers for each class."""
    lines = read_lines(path)
    if len(lines) != rows:
        raise InputError(f"{path} has {len(lines)} rows where {rows} are expected, one for each class.")
    return np.stack([parse_numbers(line, columns, f"{path}, row {n}") for n, line in enumerate(lines, 1)])


def from_one_based(values: np.ndarray, limit: int, where: str) -> np.ndarray:
    """A vector of whole numbers from 1 to `limit`, of any type, as int64 indices from 0."""
    if values.size == 0 or values.size != max(values.shape, default=1):
        raise InputError(f"{where} must be a list of numbers, but its shape is {values.shape}.")
    try:
        numbers = values.astype(np.float64).ravel()
    except (ValueError, TypeError) as error:
        raise InputError(f"{where} must hold numbers only ({error}).") from error
    valid = (numbers >= 1) & (numbers <= limit) & (numbers == np.floor(numbers))
    if not valid.all():
        place = int(valid.argmin())
        raise InputError(
            f"{where}, entry {place + 1}: {numbers[place]:g} is not a whole number from 1 to {limit:,}."
        )
    return numbers.astype(np.int64) - 1


def read_mat_texts(path: Path, variable: str) -> list[str]:
    """A .mat file's list of text."""
    values = read_mat(path, [variable])[variable]
    if values.dtype.kind != "U" or values.size == 0:
        raise InputError(f"{path}: {variable} must be a cell array of text.")
    return [text.strip() for text in values.ravel().tolist()]


def read_mat_matrix(path: Path, variable: str) -> np.ndarray:
    """A .mat file's matrix, in float64."""
    values = read_mat(path, [variable])[variable]
    if values.ndim != 2 or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise InputError(f"{path}: {variable} must be a matrix of finite numbers.")
    return values.astype(np.float64)


def stored_features(path: Path, rows: int) -> Callable[[], FeatureRows] | None:
    """If `path` exists, a function that opens it and checks that it has `rows` rows."""

    def open_stored() -> FeatureRows:
        features = open_features(path, rows)
        log.info("Using the features in %s as they are (%d x %d)", path, *features.shape)
        return features

    return open_stored if file_of(path).exists() else None


def choose_split(split: object, names: Sequence[str] = (), rotations: int = 0) -> str | int:
    """`dataset.split` as one of `names` or as a number below `rotations`."""
    choices: list[str | int] = [*names, *range(rotations)]
    for choice in choices:
        if str(split) == str(choice):
            return choice
    raise InputError(f"dataset.split={split} must be one of {', '.join(map(str, choices))}.")


def rotating_split(classes: int, part: int, parts: int, seed: int) -> np.ndarray:
    """Part `part` of a random partition of the classes. Under one seed, each class is held out once."""
    whole_number("dataset.seed", seed, 0, MOST_SEED)
    if classes < parts:
        raise InputError(f"dataset.split={part}: {classes} classes are too few for {parts} splits.")
    order = np.random.default_rng(seed).permutation(classes)
    return np.sort(np.array_split(order, parts)[part])


def listed_split(names: Sequence[str], classes: Sequence[str], where: str) -> np.ndarray:
    """The sorted indices into `classes` of `names`, which come from the file or setting `where`."""
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"{where} must list the unseen classes by name.")
    unseen = match_one_to_one([str(name) for name in names], classes, where)
    if len(unseen) == len(classes):
        raise InputError(f"{where} lists every class, which leaves none to train on.")
    return np.sort(unseen)
