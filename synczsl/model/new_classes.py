"""Descriptions of classes that a trained model may never have met."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.descriptions import (
    align_columns,
    check_distinct,
    describe_by_word_vectors,
    select_descriptions,
)
from synczsl.data.formats.attributes import read_attributes
from synczsl.data.formats.name_list import read_name_list
from synczsl.data.formats.prose import TABLE_SUFFIXES, read_prose
from synczsl.data.names import find_names, match_one_to_one
from synczsl.data.tfidf import as_prose, prose_vectors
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
    table = None
    if prose == file and not has_attributes:
        names = list(read_prose(file))
    elif has_attributes or file.suffix.lower() in TABLE_SUFFIXES:
        table = read_attributes(file)
        names = list(table.classes)
    else:
        names = read_name_list(file)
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
    check_distinct(names, values, str(file))
    known = find_names(names, list(map(str, model.classes)), str(file))
    places = [known.get(name) for name in names]
    return model.described(names, model.descriptions.new_tensor(values), places), places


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
    vectors = describe_by_word_vectors(file, names)
    if (width := vectors.values.shape[1]) != source.width:
        raise InputError(f"{file} has {width} dimensions, but the model takes {source.width}.")
    return vectors


def _by_prose(source: Source, file: Path, names: Sequence[str]) -> Descriptions:
    texts = read_prose(file)
    prose = select_descriptions(as_prose(list(texts), list(texts.values())), names, str(file))
    return prose_vectors(prose, source.columns, source.idf, str(file))
