"""A folder of .npy shards: their order, and the labels that their names lead to."""

import re
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.listing import Listing, read_listing
from synczsl.data.formats.npy import NpyRows
from synczsl.data.names import count_known, listed
from synczsl.errors import InputError

_LABEL_WORDS = {"label", "labels", "y", "target", "targets"}
_FEATURE_WORDS = {"feature", "features", "feats", "x", "embeddings"}


def find_shards(folder: Path) -> list[Path]:
    """In natural order: part2 comes before part10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem)
        return [int(part) if part.isdecimal() else part for part in parts], path.name

    arrays = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy"]
    shards = [path for path in arrays if not _LABEL_WORDS & set(_words(path))]
    if not shards:
        raise InputError(f"{folder} holds no .npy shards.")
    return sorted(shards, key=natural)


def check_numbered(shards: Sequence[Path]) -> None:
    """One list of labels can only follow an order that the shards' names state."""
    if len({re.sub(r"\d+", "0", shard.stem) for shard in shards}) > 1:
        raise InputError(
            f"{shards[0].parent}: the names {listed((shard.name for shard in shards), 4)} do not say "
            "in which order the labels list them. Number them in that order, as part1.npy and part2.npy, "
            f"or give each its own labels, as {shards[0].stem}_labels.txt."
        )


def labels_of_shards(folder: Path, known: Sequence[str]) -> Listing | None:
    """From a file of labels for each shard, or from shards that are named after `known` classes."""
    shards = find_shards(folder)
    files, counts = _label_files(folder), NpyRows(shards).counts
    own = [files.get(_subject(shard)) for shard in shards]
    names: list[str] = []
    if all(own):
        for shard, file, count in zip(shards, filter(None, own), counts, strict=True):
            labels = read_listing(file, known).settled(known).names
            if len(labels) != count:
                raise InputError(f"{shard} has {count:,} rows, but {file} has {len(labels):,} labels.")
            names += labels
        splits = [_subject(shard) for shard, count in zip(shards, counts, strict=True) for _ in range(count)]
        return Listing(folder, names, splits=splits)
    stems = [shard.stem for shard in shards]
    if count_known(stems, known) == len(stems) and not all(stem.isdecimal() for stem in stems):
        return Listing(
            folder, [stem for stem, count in zip(stems, counts, strict=True) for _ in range(count)]
        )
    return None


def _label_files(folder: Path) -> dict[str, Path]:
    """By subject: beside the shards, in a folder `labels`, or beside that."""
    beside = [x for x in folder.glob("[!.]*") if x.suffix.lower() != ".npy" or _LABEL_WORDS & set(_words(x))]
    above = [path for path in folder.parent.glob("[!.]*") if _LABEL_WORDS & set(_words(path))]
    files = [*sorted(above), *sorted(folder.parent.glob("labels/[!.]*")), *sorted(beside)]
    return {_subject(path): path for path in files if path.is_file()}


def _words(path: Path) -> list[str]:
    return re.findall(r"[^\W\d_]+|\d+", path.stem.lower())


def _subject(path: Path) -> str:
    """What `X_train.npy` and `train_labels.txt` have in common."""
    return " ".join(word for word in _words(path) if word not in _LABEL_WORDS | _FEATURE_WORDS)
