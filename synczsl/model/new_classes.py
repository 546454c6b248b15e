"""Descriptions of classes that a trained model may never have met."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.descriptions import (
    align_columns,
    check_descriptions,
    describe_by_vectors,
    holds_matrix,
    select_descriptions,
)
from synczsl.data.formats.listing import read_name_list
from synczsl.data.formats.prose import read_prose
from synczsl.data.names import find_names, match_one_to_one
from synczsl.data.tfidf import as_prose, prose_vectors
from synczsl.data.user_files.class_files import read_descriptions
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model
from synczsl.model.semantic import Source


def read_new_classes(
    model: Model, file: Path, word_vectors: Path | None = None, prose: Path | None = None
) -> tuple[Candidates, list[int | None]]:
    """The classes in `file`, and where each stands among the model's own, if it does.

    `file` is a table of attributes. For a model of prose alone it is a table of texts, and for one of word
    vectors alone it may be a list of names.
    """
    kinds = {source.kind for source in model.space.sources}
    has_attributes = bool(kinds - {"word_vectors", "text"})
    if "text" in kinds and not has_attributes:
        prose = prose or file
    _check_files(kinds, word_vectors, prose)
    table, own_names = None, list(map(str, model.classes))
    if prose == file and not has_attributes:
        names = list(read_prose(file, own_names))
    elif has_attributes:
        table = read_descriptions(file, own_names, model.space.sources[0].columns)
        names = list(table.classes)
    elif holds_matrix(file) and (table := _table_or_nothing(file, own_names)):
        names = list(table.classes)
    else:
        names = read_name_list(file, own_names)
    match_one_to_one(names, names, str(file))

    parts = []
    for source in model.space.sources:
        if source.kind == "word_vectors" and word_vectors:
            parts.append(_by_word_vectors(source, word_vectors, names))
        elif source.kind == "text" and prose:
            parts.append(_by_prose(source, prose, names))
        elif table:
            parts.append(align_columns(table, source.columns, str(file)))
    values = np.hstack([part.values for part in parts])
    check_descriptions(names, values, str(file))
    known = find_names(names, own_names, str(file))
    places = [known.get(name) for name in names]
    return model.described(names, model.descriptions.new_tensor(values), places), places


def _table_or_nothing(file: Path, known: Sequence[str]) -> Descriptions | None:
    """A model of word vectors needs only names, which may come with attributes or without."""
    with suppress(InputError):
        return read_descriptions(file, known)
    return None


def _check_files(kinds: set[str], word_vectors: Path | None, prose: Path | None) -> None:
    if "word_vectors" in kinds and not word_vectors:
        raise InputError(
            "The model describes classes by word vectors: name the classes in --classes FILE, and give the "
            "vectors that it was trained with by --word-vectors FILE."
        )
    if "text" in kinds and not prose:
        raise InputError("The model describes classes in prose too: give their texts by --descriptions FILE.")
    for kind, file in (("word_vectors", word_vectors), ("text", prose)):
        if file and kind not in kinds:
            raise InputError(
                f"{file} is of no use: the model describes classes by {' and '.join(sorted(kinds))} alone."
            )


def _by_word_vectors(source: Source, file: Path, names: Sequence[str]) -> Descriptions:
    vectors = describe_by_vectors(file, names)
    if (width := vectors.values.shape[1]) != source.width:
        raise InputError(f"{file} has {width} dimensions, but the model takes {source.width}.")
    return vectors


def _by_prose(source: Source, file: Path, names: Sequence[str]) -> Descriptions:
    texts = read_prose(file, names)
    prose = select_descriptions(as_prose(list(texts), list(texts.values())), names, str(file))
    return prose_vectors(prose, source.columns, source.idf, str(file))
