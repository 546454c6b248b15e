"""Describing classes to a trained model, which may never have met them: by files, or by Python objects."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence, Set
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from synczsl.data.dataset import Descriptions, Label, as_prose, is_prose, needs_encoding
from synczsl.data.names import find_names, listed
from synczsl.data.task import check_descriptions
from synczsl.errors import InputError
from synczsl.features.text_encoder import TextEncoder
from synczsl.inputs.arrays import as_labels, as_matrix
from synczsl.inputs.class_files import holds_matrix, read_descriptions
from synczsl.inputs.lists import read_name_list
from synczsl.inputs.prose_tables import prose_for, read_prose
from synczsl.model.classifier import Candidates, Model
from synczsl.semantics.attributes import filled, with_category_columns
from synczsl.semantics.kinds import read_for_clip
from synczsl.semantics.objects import as_sources, described_labels, is_matrix
from synczsl.semantics.prose import prose_vectors
from synczsl.semantics.space import Source
from synczsl.semantics.word_vectors import align_columns, describe_by_vectors, select_from_file

# MERGED:
# Classes that CLIP's text encoder is to describe: by their names, or by names and prose.


def split_texts(descriptions: Any, sources: int) -> tuple[list[Any], dict[Label, str] | None]:
    """The sources that a Python caller gave as numbers, and {class: prose or ""} if one is to be encoded.

    One source is names, {name: prose}, or vectors. Of two, the attributes may come alone, with the names.
    """
    if sources == 1:
        texts = _as_texts(descriptions)
        return ([], texts) if texts else ([descriptions], None)
    if isinstance(descriptions, list | tuple) and _are_texts(descriptions):
        raise InputError(
            "With combined_clip, descriptions must give each class's attributes, not only its name."
        )
    is_pair = isinstance(descriptions, list | tuple) and len(descriptions) == sources
    attributes, second = descriptions if is_pair else (descriptions, None)
    texts = _as_texts(second)
    if is_pair and not texts:
        return [attributes, second], None
    return [attributes], dict.fromkeys(described_labels(attributes, 1), "") | (texts or {})


def _as_texts(source: Any) -> dict[Label, str] | None:
    """{class: prose or ""}, unless `source` holds numbers."""
    if isinstance(source, str | Path):
        raise InputError(
            f"descriptions must be a list of names, or {{name: prose}}, not the one text {source}."
        )
    if hasattr(source, "to_dict"):  # pandas: a column of names, or one of texts that is indexed by name
        source = source.squeeze(axis=1) if source.ndim == 2 else source
        if source.ndim == 1 and all(isinstance(label, str) for label in source.index):
            source = source.to_dict()
    if isinstance(source, Mapping):
        texts = ["" if _is_missing(text) else text for text in source.values()]
        labels = as_labels(list(source), "The keys of descriptions")
        return dict(zip(labels, texts, strict=True)) if _are_texts(texts) else None
    is_list = isinstance(source, list | tuple | Set) or getattr(source, "ndim", 0) == 1
    if not (is_list and _are_texts(source)):
        return None
    names = list(map(str, sorted(source) if isinstance(source, set | frozenset) else source))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"descriptions names {listed(repeated)} twice.")
    return dict.fromkeys(names, "")


def _is_missing(value: object) -> bool:
    return value is None or (isinstance(value, float) and np.isnan(value))


def _are_texts(values: Collection[Any]) -> bool:
    return len(values) > 0 and all(isinstance(value, str) for value in values)


def names_and_prose(texts: Mapping[Label, str]) -> tuple[list[str], list[str]]:
    if numbered := [label for label in texts if not isinstance(label, str)]:
        raise InputError(
            f"CLIP describes a class by its name, but {numbered[0]!r} is a number. Name the classes."
        )
    return list(map(str, texts)), list(texts.values())


def text_vectors_for(
    model: Model, texts: Mapping[Label, str], places: Sequence[int | None], weights: Path | str | None
) -> np.ndarray:
    """(C, D). A class of the model's own, at `places`, keeps its vector unless it comes with new prose."""
    source = model.space.sources[-1]
    stored = model.descriptions[:, -source.width :].cpu().numpy()
    values = stored[[place or 0 for place in places]]
    is_new = [
        place is None or bool(text) or not stored[place].any()
        for place, text in zip(places, texts.values(), strict=True)
    ]
    new = {label: text for (label, text), encodes in zip(texts.items(), is_new, strict=True) if encodes}
    if not new:
        return values
    if source.encoder is None:
        raise InputError(
            f"The model has no text encoder to describe {listed(map(str, new), 4)}, since it was trained on "
            "stored vectors. Give their vectors, in a table or by --word-vectors FILE."
        )
    encoder = TextEncoder.from_dict(source.encoder)
    if weights and (not _has_another_backbone(model) or are_for_text_alone(model, weights)):
        encoder = encoder.with_weights(weights)
    values[is_new] = encoder.encode(*names_and_prose(new), device=model.seen.device).values
    return values


def are_for_text_alone(model: Model, weights: Path | str) -> bool:
    """Whether `weights` are those of the text encoder, in a model whose backbone is another network."""
    stored = model.space.sources[-1].encoder
    if stored is None or not _has_another_backbone(model):
        return False
    try:
        TextEncoder.from_dict(stored).with_weights(weights)
    except InputError:
        return False
    return True


def _has_another_backbone(model: Model) -> bool:
    encoder = TextEncoder.from_dict(model.space.sources[-1].encoder)
    return model.backbone is not None and model.backbone["digest"] != encoder.backbone.digest


# MERGED:
# Which of a model's own classes the rows of a bare matrix of descriptions are.

SAME = 1e-3  # a distance between embeddings that a cast to half precision explains


def places_of_rows(model: Model, rows: Tensor, by_number: Sequence[int | None]) -> list[int | None]:
    """The place of each of `rows` (C, A) among the model's classes, or None for a class that it lacks.

    Row c of `A[unseen]` is not the model's label c, so a row is known by its content. `by_number` holds the
    places of the labels 0 to C − 1. They count only if the matrix lines up with the model's own.
    """
    is_same = torch.cdist(model.space.embed(rows), model.space.embed(model.descriptions)) < SAME
    by_content: list[int | None] = []
    for numbered, own in zip(by_number, is_same, strict=True):
        equal = [place for place in own.nonzero()[:, 0].tolist() if place not in by_content]
        # Of classes with equal descriptions, an unseen one is the likelier to be meant.
        equal.sort(key=lambda place: (place != numbered, bool(model.seen[place])))
        by_content.append(equal[0] if equal else None)

    matched = [
        found == numbered for found, numbered in zip(by_content, by_number, strict=True) if found is not None
    ]
    lines_up = all(matched) if matched else len(rows) == len(model.classes)
    return list(by_number) if lines_up else by_content


def numbered_as(model: Model, new: Candidates, y: Any) -> Candidates:
    """`new`, with its row c as the model's label c after all, if the labels `y` are those row numbers."""
    is_numbered = new.labels == list(range(len(new.labels)))
    if not (is_numbered and np.ndim(y) == 1 and set(as_labels(y, "y")) <= set(new.labels)):
        return new
    known = {label: place for place, label in enumerate(model.classes)}
    return model.described(new.labels, new.descriptions, [known.get(label) for label in new.labels])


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
