"""Rows that are labelled by synset id, of which there may be fourteen million."""

import re
from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np

from synczsl.data.formats.guards import reading
from synczsl.data.formats.text import encoding_of, visible
from synczsl.data.photos import find_photos
from synczsl.errors import InputError

SYNSET = re.compile(r"n\d{8}")


@dataclass(frozen=True)
class SynsetRows:
    synsets: list[str]  # those that have rows, sorted
    labels: np.ndarray  # (N,), into `synsets`


def read_synsets(path: Path) -> SynsetRows:
    """A file of one id per line, streamed: only the distinct lines are ever kept as text."""
    codes: defaultdict[str, int] = defaultdict(count().__next__)
    with reading(path, "a list of synset ids"):
        with path.open("rb") as stream:
            encoding = encoding_of(stream.read(200))
        with path.open(encoding=encoding) as lines:
            coded = np.fromiter(map(codes.__getitem__, lines), dtype=np.int32)
    names = [visible(line).strip() for line in codes]
    for code, name in enumerate(names):
        if name and not SYNSET.fullmatch(name):
            line = np.argmax(coded == code) + 1
            raise InputError(f"{path}, line {line}: {name[:60]!r} is not a synset id such as n01440764.")
    position = {name: index for index, name in enumerate(sorted(set(names) - {""}))}
    if not position:
        raise InputError(f"{path} lists no synsets.")
    labels = np.array([position.get(name, -1) for name in names], dtype=np.int32)[coded]
    return SynsetRows(list(position), labels[labels >= 0])


def synset_folders(folder: Path) -> list[Path]:
    """The folders named by a synset id, in `folder` itself or in its `images`."""
    found = [*folder.glob("n*"), *folder.glob("images/n*")]
    folders = [path for path in found if SYNSET.fullmatch(path.name) and path.is_dir()]
    return sorted(folders, key=lambda path: path.name)


def list_photos(folders: list[Path]) -> tuple[SynsetRows, list[Path]]:
    photos: defaultdict[str, list[Path]] = defaultdict(list)
    for folder in folders:
        if found := find_photos(folder):
            photos[folder.name] += found
    if not photos:
        raise InputError(f"The synset folders in {folders[0].parent} hold no images.")
    labels = np.repeat(np.arange(len(photos)), [len(paths) for paths in photos.values()])
    return SynsetRows(list(photos), labels), [path for paths in photos.values() for path in paths]
