"""Descriptions of classes that a trained model may never have met."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from synczsl.data.descriptions import align_columns, check_distinct, describe_by_word_vectors
from synczsl.data.formats.attributes import read_attributes
from synczsl.data.formats.name_list import read_name_list
from synczsl.data.names import find_names, match_one_to_one
from synczsl.errors import InputError
from synczsl.model.classifier import Model


def read_new_classes(
    model: Model, file: Path, word_vectors: Path | None
) -> tuple[Sequence[str], Tensor, Tensor]:
    """Names, descriptions (C, A) as the model takes them, and which of the classes it was trained on (C,).

    `file` is a table of attributes, or for a model of word vectors alone it may be a list of names.
    """
    kinds = {source.kind for source in model.space.sources}
    if "word_vectors" in kinds and not word_vectors:
        raise InputError(
            "The model describes classes by word vectors: name the classes in --classes FILE, and give the "
            "vectors that it was trained with by --word-vectors FILE."
        )
    if "word_vectors" not in kinds and word_vectors:
        raise InputError(f"{word_vectors} is of no use: the model describes classes by attributes alone.")
    is_table = kinds != {"word_vectors"} or file.suffix.lower() in (".csv", ".tsv", ".xlsx")
    table = read_attributes(file) if is_table else None
    names = table.classes if table else read_name_list(file)
    match_one_to_one(names, names, str(file))

    parts = []
    for source in model.space.sources:
        if table and source.kind != "word_vectors":
            parts.append(align_columns(table, source.columns, str(file)).values)
        elif word_vectors:
            parts.append(describe_by_word_vectors(word_vectors, names).values)
            if (width := parts[-1].shape[1]) != source.width:
                raise InputError(
                    f"{word_vectors} has {width} dimensions, but the model takes {source.width}."
                )
    values = np.hstack(parts)
    check_distinct(names, values, str(file))
    known, seen = find_names(names, list(map(str, model.classes)), str(file)), model.seen.tolist()
    trained = [name in known and seen[known[name]] for name in names]
    return names, model.descriptions.new_tensor(values), model.seen.new_tensor(trained, dtype=torch.bool)
