"""Tables that label photos: where each split keeps its own, and which photo each entry means."""

import re
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.formats.splits import SPLIT_NAMES
from synczsl.data.formats.table import TABLE_SUFFIXES
from synczsl.data.names import listed
from synczsl.data.user_files.examples import places_among
from synczsl.errors import InputError

SUFFIXES = (*TABLE_SUFFIXES, ".txt", ".parquet")
_STEMS = ("metadata", "_classes", "labels")  # Hugging Face's, Roboflow's, and ours


def usual_tables(root: Path, home: Path) -> list[Path]:
    """Those in each split's folder; or else one in `root` or `home`; or else `train.csv` and its like."""
    in_splits = [table for folder in _split_folders(root) for table in _usual_in(folder)]
    of_splits = [path for path in _tables_in(home) if SPLIT_NAMES.fullmatch(path.stem)]
    return in_splits or _usual_in(root) or _usual_in(home) or of_splits


def with_siblings(table: Path, root: Path) -> list[Path]:
    """A table in one split's folder stands for those of its name in the other splits too."""
    folders = _split_folders(root)
    if not any(map(table.parent.samefile, folders)):
        return [table]
    return [folder / table.name for folder in folders if (folder / table.name).is_file()]


def split_named_by(table: Path) -> str:
    """`train`, for train.csv and train_labels.csv."""
    words = [word for word in re.findall(r"[^\W\d_]+", table.stem) if SPLIT_NAMES.fullmatch(word)]
    return words[0] if len(words) == 1 else ""


def photos_of(keys: Sequence[str], table: Path, paths: Sequence[str], root: Path) -> list[int]:
    """Each key's place among the photos' `paths`. Splits may reuse names, so the table's own comes first."""
    folders = _split_folders(root)
    inside = [folder.name for folder in folders if table.parent.samefile(folder)]
    own = inside or [
        folder.name for folder in folders if folder.name.lower() == split_named_by(table).lower()
    ]
    near = [place for place, path in enumerate(paths) if path.partition("/")[0] in own]
    others = {folder.name for folder in folders}.difference(own)

    places = places_among(keys, paths)
    for entry, at in enumerate(places_among(keys, [paths[place] for place in near]) if own else ()):
        if others.isdisjoint(re.split(r"[/\\]", keys[entry])[:-1]) and (inside or at is not None):
            places[entry] = None if at is None else near[at]
    if missing := [key for key, place in zip(keys, places, strict=True) if place is None]:
        raise InputError(
            f"{table} lists {listed(missing, 20)}, but {root} has no such photo, or several. "
            "If folders reuse names, give each photo's path, or name one folder with dataset.image_folder."
        )
    return [place for place in places if place is not None]


def _split_folders(root: Path) -> list[Path]:
    return sorted(path for path in root.iterdir() if path.is_dir() and SPLIT_NAMES.fullmatch(path.name))


def _tables_in(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and path.is_file())


def _usual_in(folder: Path) -> list[Path]:
    """At most one. Any other is later named as unused."""
    tables = _tables_in(folder)
    return [path for stem in _STEMS for path in tables if path.stem.lower() == stem][:1]
