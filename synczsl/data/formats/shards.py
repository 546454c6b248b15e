"""A folder of .npy shards: their order, and the labels that their names lead to."""

import re
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import TypeVar

from synczsl.data.formats.cells import is_word
from synczsl.data.formats.listing import Listing, read_listing
from synczsl.data.formats.npy import NpyRows
from synczsl.data.names import count_known, listed
from synczsl.data.unused import name_unused, say_once
from synczsl.errors import InputError

T = TypeVar("T")

_LABEL_WORDS = {"label", "labels", "y", "target", "targets"}
_FEATURE_WORDS = {"feature", "features", "feats", "x", "embeddings"}
_SPLIT_WORDS = re.compile(
    r"train|test|(?:un)?seen|(?<![a-z])(?:e?val|dev(?![a-z])|holdout|query|support|novel)"
)


def find_shards(folder: Path) -> list[Path]:
    """In natural order: part2 comes before part10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem)
        return [int(part) if part.isdecimal() else part for part in parts], path.name

    arrays = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy"]
    shards = [path for path in arrays if not _holds_labels(path)] or arrays
    if not shards:
        raise InputError(f"{folder} holds no .npy shards.")
    return sorted(shards, key=natural)


def are_numbered(shards: Sequence[Path]) -> bool:
    """Whether their names differ only in numbers, or each starts with a number of its own."""
    leading = {int(found[0]) for shard in shards if (found := re.match(r"\d+", shard.stem))}
    return len(leading) == len(shards) or len({re.sub(r"\d+", "0", shard.stem) for shard in shards}) == 1


def check_order(shards: Sequence[Path]) -> None:
    """One list of labels follows the shards in name order, which would put `test` before `train`."""
    if are_numbered(shards):
        return
    folder, names = shards[0].parent, listed((shard.name for shard in shards), 4)
    fix = (
        "Number them in that order, as part1.npy and part2.npy, or give each its own labels, as "
        f"{shards[0].stem}_labels.txt."
    )
    if len({tuple(_SPLIT_WORDS.findall(shard.stem.lower())) for shard in shards}) > 1:
        raise InputError(f"{folder}: the names {names} do not say in which order the labels list them. {fix}")
    say_once(
        f"{folder}: the labels are taken to list {names} in that order. Is theirs another? {fix}", warn=True
    )


def labels_of_shards(
    folder: Path, known: Sequence[str], listed_labels: Listing | None, is_named: bool = False
) -> Listing | None:
    """From a list that names each shard, a file of labels for each, or shards named after `known` classes.

    Nothing, if one list of labels has to follow the shards' order, as it does if the user named it.
    """
    shards = find_shards(folder)
    counts, stems = NpyRows(shards).counts, [shard.stem for shard in shards]
    if listed_labels:
        places = {PurePath(key).stem: place for place, key in enumerate(listed_labels.keys)}
        # Numbers, one for each row, are the rows' own ids and not the shards'.
        are_rows = all(map(str.isdecimal, places)) and (len(places) >= sum(counts))
        if places.keys() >= set(stems) and len(places) == len(listed_labels.keys) and not are_rows:
            name_unused(listed_labels.path, "label", sorted(places.keys() - set(stems)))
            return listed_labels.at(_repeated([places[stem] for stem in stems], counts))
        if is_named or (
            are_numbered(shards) and count_known(stems, set(filter(is_word, known))) < len(stems)
        ):
            return None
    files = _label_files(folder)
    own = [files.get(_subject(shard)) for shard in shards]
    names: list[str] = []
    if all(own):
        for shard, file, count in zip(shards, filter(None, own), counts, strict=True):
            labels = read_listing(file, known).settled(known).names
            if len(labels) != count:
                raise InputError(f"{shard} has {count:,} rows, but {file} has {len(labels):,} labels.")
            names += labels
        splits = _repeated([_subject(shard) for shard in shards], counts)
        return Listing(folder, names, splits=splits, sources=[*filter(None, own)])
    if count_known(stems, known) == len(stems) and not all(stem.isdecimal() for stem in stems):
        return Listing(folder, _repeated(stems, counts))
    return None


def _repeated(values: Sequence[T], counts: Sequence[int]) -> list[T]:
    """Each shard's value, for each of its rows."""
    return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]


def _label_files(folder: Path) -> dict[str, Path]:
    """By subject: beside the shards, in a folder `labels`, or beside that."""
    beside = [path for path in folder.glob("[!.]*") if path.suffix == ".txt" or _holds_labels(path)]
    above = [path for path in folder.parent.glob("[!.]*") if _holds_labels(path) and _subject(path)]
    files = [*sorted(above), *sorted(folder.parent.glob("labels/[!.]*")), *sorted(beside)]
    return {_subject(path): path for path in files if path.is_file()}


def _holds_labels(path: Path) -> bool:
    words = set(_words(path))
    return bool(words & _LABEL_WORDS) and not words & _FEATURE_WORDS


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", path.stem.lower())


def _subject(path: Path) -> str:
    """What `X_train.npy` and `train_labels.txt` have in common."""
    return " ".join(word for word in _words(path) if word not in _LABEL_WORDS | _FEATURE_WORDS)
