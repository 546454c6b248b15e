"""Text vectors (`semantic=clip`): an image-text model's embedding of each class's name, and of any prose.

They are read as stored vectors, or else as each class's prose, which is "" for a name alone. Encoding that
takes a network, so `pipeline/` does it for training, and `model/new_classes.py` for a trained model.
"""

import logging
from collections.abc import Sequence
from pathlib import Path

from synczsl.data.dataset import Dataset, Descriptions, Label, as_prose, is_prose, needs_encoding
from synczsl.data.findings import Attempt
from synczsl.errors import InputError
from synczsl.inputs.lists import read_class_list, read_name_list
from synczsl.inputs.prose_tables import holds_prose, prose_for, read_prose
from synczsl.io.headings import is_key
from synczsl.semantics.source import ClassFiles, Source
from synczsl.semantics.word_vectors import WordVectors, table_in

log = logging.getLogger(__name__)


class TextVectors(WordVectors):
    class_file = "classes"
    can_be_standardized = False
    vector_name = "(learned from the text vectors)"

    def default_file(self, dataset: Dataset) -> Path | None:
        return dataset.prose

    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        if file is None:
            return as_prose(dataset.classes)
        if file == dataset.prose or holds_prose(file):
            return as_prose(dataset.classes, prose_for(dataset.classes, file))
        return super().read(dataset, file)

    def read_classes(self, files: ClassFiles, known: Sequence[str], source: Source) -> Descriptions:
        return read_for_clip(files.classes, known, source.width)

    def read_new(self, files: ClassFiles, classes: Descriptions, source: Source) -> Descriptions:
        """`classes` hold prose, text vectors or no more than names. `files.prose` wins over their prose."""
        if files.word_vectors:
            return super().read_new(files, classes, source)
        if not (files.prose and is_prose(classes)):
            return classes
        texts = zip(prose_for(classes.classes, files.prose), classes.values[:, 0], strict=True)
        return as_prose(classes.classes, [text or fallback for text, fallback in texts])


def check_named(labels: Sequence[Label]) -> None:
    """Refuse to encode a class that has a number for a label."""
    if numbered := [label for label in labels if not isinstance(label, str)]:
        raise InputError(
            f"A text model describes a class by its name, but {numbered[0]!r} is a number. Name the classes."
        )


def read_for_clip(file: Path, known: Sequence[str], width: int | None) -> Descriptions:
    """The classes in `file`, with vectors of this `width`, or of any; or else with their prose, or with "".

    `known` are the classes of a model, which help to read the file.
    """
    if holds_prose(file):
        texts = read_prose(file, known, allows_blanks=True)
        # What looks like classes with texts may be ids with names, as in `1,zebra`.
        by_id = Attempt(lambda: read_class_list(file, known, may_skip=False).settled(known)).value
        has_ids = by_id and by_id.keys and all(map(is_key, by_id.keys))
        if not (by_id and has_ids and set(by_id.names) <= set(texts.values())):
            return as_prose(list(texts), list(texts.values()))
    elif table := table_in(file, known, as_vectors=True):
        if width in (None, table.values.shape[1]) and not needs_encoding(table):
            return table
        log.warning("%s: its columns are no text vectors, so only the classes' names are used.", file)
        return as_prose(table.classes)
    # Any name can be a class, so an unknown first name must not be taken for a heading.
    return as_prose(read_name_list(file, known, may_skip=False))
