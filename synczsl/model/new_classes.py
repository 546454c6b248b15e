"""Describing classes to a trained model, which may never have met them: by files, or by Python objects."""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from synczsl.data.arrays import as_matrix, as_sources, is_matrix
from synczsl.data.dataset import Descriptions
from synczsl.data.descriptions import (
    align_columns,
    check_descriptions,
    describe_by_vectors,
    holds_matrix,
    select_from_file,
)
from synczsl.data.for_clip import read_for_clip
from synczsl.data.formats.listing import read_name_list
from synczsl.data.formats.prose import prose_for, read_prose
from synczsl.data.names import find_names, listed
from synczsl.data.tfidf import as_prose, is_prose, prose_vectors
from synczsl.data.traits import filled, needs_encoding, with_category_columns
from synczsl.data.user_files.class_files import read_descriptions
from synczsl.errors import InputError
from synczsl.model.class_texts import split_texts, text_vectors_for
from synczsl.model.classifier import Candidates, Label, Model
from synczsl.model.semantic import Source
from synczsl.model.unlabelled_rows import places_of_rows


class ClassFiles(NamedTuple):
    """`classes` is a table of attributes. For a model of prose alone it is a table of texts, and for one of
    word vectors alone it may be a list of names. For CLIP alone it is names, texts or vectors.
    """

    classes: Path
    word_vectors: Path | None = None
    prose: Path | None = None


class _Given(NamedTuple):
    """C classes with a description for each of the model's sources."""

    labels: Sequence[Label]
    places: list[int | None]  # among the model's own classes, for those that it knows
    descriptions: list[Descriptions]
    where: str


def new_classes(model: Model, descriptions: Any, weights: Path | str | None = None) -> Candidates:
    """The classes in `descriptions`, in their order: `ClassFiles`, a path, or what `fit` takes.

    `weights` is where a text encoder's weights file is now.
    """
    if isinstance(descriptions, str | Path):
        descriptions = ClassFiles(Path(descriptions))
    read = _from_files if isinstance(descriptions, ClassFiles) else _from_objects
    labels, places, by_source, where = read(model, descriptions, weights)
    seen = model.descriptions[model.seen] if model.seen.any() else model.descriptions
    parts = zip(by_source, model.space.sources, seen.split(model.space.widths, dim=1), strict=True)
    values = np.hstack([_values(given, source, own, where) for given, source, own in parts])
    check_descriptions(list(map(str, labels)), values, where)
    described = model.descriptions.new_tensor(values)
    if is_matrix(descriptions, len(by_source)) and labels == list(range(len(labels))):
        places = places_of_rows(model, described, places)
    return model.described(labels, described, places)


def _values(given: Descriptions, source: Source, seen: Tensor, where: str) -> np.ndarray:
    """(C, width), in the columns that `source` was trained with. Unknown cells take the mean of `seen`."""
    if is_prose(given) != (source.kind == "text"):
        raise InputError(f"{where} must be {'texts' if source.kind == 'text' else 'numbers'} for this model.")
    if source.kind == "text":
        given = prose_vectors(given, source.columns, source.idf, where, source.by_script)
    elif source.columns and given.columns:
        given = align_columns(with_category_columns(given, source.columns, where), source.columns, where)
        given = filled(given, seen.cpu().numpy(), where)
    elif given.categories:
        raise InputError(f"{where} has words under {listed(given.categories)}, and the model takes numbers.")
    return as_matrix(given.values, where, np.float64, source.width)


def _from_objects(model: Model, descriptions: Any, weights: Path | str | None) -> _Given:
    known = {label: place for place, label in enumerate(model.classes)}
    if model.space.sources[-1].kind == "clip":
        sources, texts = split_texts(descriptions, len(model.space.sources))
        if texts:
            vectors = text_vectors_for(model, texts, [known.get(label) for label in texts], weights)
            sources.append(dict(zip(texts, vectors, strict=True)))
        descriptions = sources if len(sources) > 1 else sources[0]
    labels, by_source = as_sources(descriptions, len(model.space.sources), model.space.sources[0].columns)
    for place, given in enumerate(by_source):
        if all(map(str.isdecimal, given.columns)) and not needs_encoding(
            given
        ):  # Plain vectors go by position.
            by_source[place] = Descriptions(given.classes, given.values)
    return _Given(labels, [known.get(label) for label in labels], by_source, "descriptions")


def _from_files(model: Model, files: ClassFiles, weights: Path | str | None) -> _Given:
    kinds, known = {source.kind for source in model.space.sources}, list(map(str, model.classes))
    has_attributes, where = bool(kinds & {"attributes", "binary"}), str(files.classes)
    if "text" in kinds and not has_attributes:
        files = files._replace(prose=files.prose or files.classes)
    _check_files(kinds, files)
    table = _table_in(files.classes, model, has_attributes)
    names = list(table.classes) if table else _names_in(files, known, model.space.sources[-1])
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{where} names {listed(repeated)} twice. Keep one.")
    found = find_names(names, known, where)
    places = [found.get(name) for name in names]

    by_source = []
    for source in model.space.sources:
        if source.kind in ("word_vectors", "clip") and files.word_vectors:
            by_source.append(_word_vectors(files.word_vectors, names, source.width))
        elif source.kind == "clip" and table and (has_attributes or is_prose(table)):
            vectors = text_vectors_for(model, _texts(table, files.prose), places, weights)
            by_source.append(Descriptions(names, vectors))
        elif source.kind == "text" and files.prose:
            texts = _prose_in(files.prose, names, source)
            described = as_prose(list(texts), list(texts.values()))
            by_source.append(select_from_file(described, names, files.prose))
        elif table:
            by_source.append(table)
    return _Given(names, places, by_source, where)


def _table_in(file: Path, model: Model, has_attributes: bool) -> Descriptions | None:
    """The attributes, or what CLIP alone takes. Any other model finds only names or texts in `file`."""
    first, known = model.space.sources[0], list(map(str, model.classes))
    if first.kind == "clip":
        return read_for_clip(file, known, first.width)
    return read_descriptions(file, known, first.columns) if has_attributes else None


def _texts(table: Descriptions, prose_file: Path | None) -> dict[Label, str]:
    """{class: prose or ""} for the text encoder. `prose_file` wins over the table's own prose."""
    own = table.values[:, 0] if is_prose(table) else [""] * len(table.classes)
    given = prose_for(table.classes, prose_file) if prose_file else own
    return {name: text or fallback for name, text, fallback in zip(table.classes, given, own, strict=True)}


def _prose_in(file: Path, known: Sequence[str], source: Source) -> dict[str, str]:
    """Models of formats 1 and 2, which do not go `by_script`, were trained on one column of a table."""
    is_released = source.kind == "text" and not source.by_script
    return read_prose(file, known, words=source.columns, one_column=is_released)


def _names_in(files: ClassFiles, known: Sequence[str], source: Source) -> list[str]:
    """A model with no attributes needs only names, which may come with texts, with attributes, or alone."""
    if files.prose == files.classes:
        return list(_prose_in(files.classes, known, source))
    if holds_matrix(files.classes):
        with suppress(InputError):
            return list(read_descriptions(files.classes, known).classes)
    return read_name_list(files.classes, known)


def _check_files(kinds: set[str], files: ClassFiles) -> None:
    if "word_vectors" in kinds and not files.word_vectors:
        raise InputError(
            "The model describes classes by word vectors: name the classes in --classes FILE, and give the "
            "vectors that it was trained with by --word-vectors FILE."
        )
    if "text" in kinds and not files.prose:
        raise InputError("The model describes classes in prose too: give their texts by --descriptions FILE.")
    for kind, file in (("word_vectors", files.word_vectors), ("text", files.prose)):
        if file and kinds.isdisjoint((kind, "clip")):
            raise InputError(
                f"{file} is of no use: the model describes classes by {' and '.join(sorted(kinds))} alone."
            )


def _word_vectors(file: Path, names: Sequence[str], width: int) -> Descriptions:
    vectors = describe_by_vectors(file, names)
    if vectors.values.shape[1] != width:
        raise InputError(f"{file} has {vectors.values.shape[1]} dimensions, but the model takes {width}.")
    return vectors
