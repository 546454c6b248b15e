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
    is_pair = sources > 1 and isinstance(descriptions, list | tuple) and len(descriptions) == sources
    if sources > 1 and not is_pair:
        return [descriptions], dict.fromkeys(described_labels(descriptions, 1), "")
    *others, last = descriptions if is_pair else [descriptions]
    texts = _as_texts(last)
    return (others, texts) if texts else ([*others, last], None)


def _as_texts(source: Any) -> dict[Label, str] | None:
    """{class: prose or ""}, unless `source` holds numbers."""
    is_series = hasattr(source, "to_dict") and getattr(source, "ndim", 0) == 1
    if is_series and all(isinstance(label, str) for label in source.index):
        source = source.to_dict()
    if isinstance(source, Mapping):
        if not _are_strings(source.values()):
            return None
        return dict(zip(as_labels(list(source), "The keys of descriptions"), source.values(), strict=True))
    is_list = isinstance(source, list | tuple | Set) or getattr(source, "ndim", 0) == 1
    if not (is_list and _are_strings(source)):
        return None
    names = list(map(str, sorted(source) if isinstance(source, set | frozenset) else source))
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"descriptions names {listed(repeated)} twice.")
    return dict.fromkeys(names, "")


def _are_strings(values: Collection[Any]) -> bool:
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
    if weights and (model.backbone is None or model.backbone["digest"] == encoder.backbone.digest):
        encoder = encoder.with_weights(weights)
    values[is_new] = encoder.encode(*names_and_prose(new), device=model.seen.device).values
    return values
