"""Classes that CLIP's text encoder is to describe: by their names, or by names and prose."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence, Set
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.arrays import Label, as_labels, described_labels
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.features.text_encoder import TextEncoder
from synczsl.model.classifier import Model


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
