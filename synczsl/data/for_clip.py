"""What a data set or a file gives `semantic=clip`: stored text vectors, or else names and prose to encode."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.descriptions import holds_matrix
from synczsl.data.formats.list_text import is_key
from synczsl.data.formats.listing import read_listing
from synczsl.data.formats.prose import holds_prose, prose_for, read_prose
from synczsl.data.task import describe
from synczsl.data.tfidf import as_prose
from synczsl.data.traits import needs_encoding
from synczsl.data.user_files.class_files import read_descriptions
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def holds_vectors(path: Path | str | None) -> bool:
    """Whether `path`, which is `semantic.path`, names stored vectors, and not prose."""
    return path is not None and not holds_prose(Path(str(path)).expanduser())


def describe_for_clip(
    dataset: Dataset, kinds: Sequence[str], path: Path | str | None, use_prose: bool = True
) -> dict[str, Descriptions]:
    """The descriptions by kind. The last, `clip`, is stored vectors, or else each class's prose or ""."""
    others = [kind for kind in kinds if kind != "clip"]
    sources = describe(dataset, others) if others else {}
    if holds_vectors(path):
        return sources | {"clip": describe(dataset, ["word_vectors"], str(path))["word_vectors"]}
    file = dataset.prose if path is None else Path(str(path)).expanduser()
    texts = prose_for(dataset.classes, file) if file and use_prose else [""] * len(dataset.classes)
    return sources | {"clip": as_prose(dataset.classes, texts)}


def read_for_clip(file: Path, known: Sequence[str], width: int) -> Descriptions:
    """The classes in `file`, with vectors of this `width`; or else with their prose, or with "".

    `known` are the classes of a model, which help to read the file.
    """
    if holds_prose(file):
        texts = read_prose(file, known, allows_blanks=True)
        if not _lists_names_by_id(file, known, list(texts.values())):
            return as_prose(list(texts), list(texts.values()))
    elif holds_matrix(file):
        with suppress(InputError):
            table = read_descriptions(file, known, as_vectors=True)
            if table.values.shape[1] == width and not needs_encoding(table):
                return table
            log.warning("%s: its columns are no text vectors, so only the classes' names are used.", file)
            return as_prose(table.classes, [""] * len(table.classes))
    # Any name can be a class, so an unknown first name must not be taken for a heading.
    names = read_listing(file).settled(known).names
    if not names:
        raise InputError(f"{file} names no class; write one name per line.")
    return as_prose(names, [""] * len(names))


def _lists_names_by_id(file: Path, known: Sequence[str], texts: Sequence[str]) -> bool:
    """Whether what looks like classes with `texts` is ids with names, as in `1,zebra`."""
    try:
        listing = read_listing(file, known).settled(known)
    except InputError:
        return False
    return bool(listing.keys) and all(map(is_key, listing.keys)) and set(listing.names) <= set(texts)
