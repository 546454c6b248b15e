"""Labelled rows, and how two files that both name their rows are paired."""

import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from synczsl.data.columns import NamedRows
from synczsl.data.formats.listing import Listing
from synczsl.data.names import is_file_name, spelling


@dataclass(frozen=True)
class Examples:
    """Each row's label, and the photos or the features that the labels fit. There may be neither."""

    labels: Listing
    photos: Sequence[Path] = ()
    features: Callable[[], NamedRows] | None = None


def places_among(names: Sequence[str], files: Sequence[str]) -> list[int | None]:
    """Where each name stands in `files`: by its path, by ever less of it, and at last with no suffix."""

    def ending(path: str, depth: int) -> str:
        parts = PurePosixPath(unicodedata.normalize("NFC", path).replace("\\", "/")).parts or ("",)
        if depth:
            return "/".join(parts[-depth:])
        return spelling(parts[-1].rpartition(".")[0] if is_file_name(parts[-1]) else parts[-1]).casefold()

    places: list[int | None] = [None] * len(names)
    for depth in (100, 3, 2, 1, 0):
        if None not in places:
            break
        endings = [ending(file, depth) for file in files]
        counts = Counter(endings)
        index = {own: place for place, own in enumerate(endings) if counts[own] == 1}
        places = [
            index.get(ending(x, depth)) if at is None else at for x, at in zip(names, places, strict=True)
        ]
    return places
