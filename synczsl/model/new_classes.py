"""Describing classes to a trained model, which may never have met them: by files, or by Python objects."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.backbones.backbone import Backbone
from synczsl.data.dataset import Descriptions, Label, is_prose, needs_encoding
from synczsl.data.findings import warn_once
from synczsl.data.names import find_names, listed
from synczsl.data.task import check_descriptions
from synczsl.errors import InputError
from synczsl.features.text_encoder import TextEncoder
from synczsl.inputs.arrays import as_labels
from synczsl.model.classifier import SAME_DESCRIPTION, Candidates, Model
from synczsl.model.text_classifier import SeenClassifiers
from synczsl.semantics.kinds import KINDS, describe_new
from synczsl.semantics.objects import as_sources, is_matrix
from synczsl.semantics.source import ClassFiles
from synczsl.semantics.text_vectors import check_named

Weights = Path | str | torch.nn.Module | None  # where a network's weights are now; or the module itself


def new_classes(model: Model, descriptions: Any, weights: Weights = None) -> Candidates:
    """The classes in `descriptions` as candidates, in their order.

    Parameters
    ----------
    model : Model
        Its sources say which kinds of description are needed.
    descriptions : ClassFiles, a path, or what the estimator's `fit` takes
        Those of C classes. A class that the model knows by name stays seen, or taught.
    weights : path, optional
        Where a text encoder's weights are now.
    """
    sources = model.space.sources
    if isinstance(descriptions, str | Path):
        descriptions = ClassFiles(Path(descriptions))
    labels: list[Label]
    if isinstance(descriptions, ClassFiles):
        where, known = str(descriptions.classes), list(map(str, model.classes))
        given = describe_new(descriptions, known, sources)
        labels = list(given[0].classes)
        found = find_names(given[0].classes, known, where)
        places = [found.get(name) for name in given[0].classes]
    else:
        where = "descriptions"
        kinds = [source.kind for source in sources]
        labels, given = as_sources(descriptions, kinds, sources[0].columns, model.classes)
        given = [_without_numbered_columns(source) for source in given]
        places = _places_by_label(model, labels)

    if sources[-1].kind == "clip" and is_prose(given[-1]):
        vectors = _text_vectors(model, labels, given[-1].values[:, 0], places, weights)
        given[-1] = Descriptions(given[-1].classes, vectors)
    seen = model.descriptions[model.seen] if model.seen.any() else model.descriptions
    parts = zip(given, sources, seen.cpu().split(model.space.widths, dim=1), strict=True)
    values = np.hstack(
        [KINDS[source.kind].encode(part, source, of_seen.numpy(), where) for part, source, of_seen in parts]
    )
    described = model.descriptions.new_tensor(values)
    if labels == list(range(len(labels))) and is_matrix(descriptions, given):
        places = _places_of_rows(model, described, places)
    candidates = model.described(labels, described, places)
    by_description = np.arange(len(labels))
    if isinstance(model.scorer, SeenClassifiers):
        by_description = by_description[~candidates.seen.cpu().numpy()]
        _warn_of_seen_classes(model, candidates, where)
    check_descriptions([str(labels[row]) for row in by_description], values[by_description], where)
    return candidates


def named_classes(model: Model, names: Sequence[str], weights: Weights = None) -> Candidates:
    """New classes of which only the names are known. In any other source they get the seen classes' mean."""
    places: list[int | None] = [None] * len(names)
    vectors = _text_vectors(model, names, np.full(len(names), ""), places, weights)
    described = model.descriptions[model.seen].mean(0).repeat(len(names), 1)
    described[:, -vectors.shape[1] :] = described.new_tensor(vectors)
    return model.described(list(names), described, places)


def _warn_of_seen_classes(model: Model, given: Candidates, where: str) -> None:
    """What a seen class learned goes with its name. Say where a name and a description have parted."""
    is_changed = given.seen & ~model.has_descriptions(given.places, given.descriptions)
    is_renamed = _are_same(model, given.descriptions)[:, model.seen].any(1)
    is_renamed &= is_renamed.new_tensor([place is None for place in given.places])
    for is_meant, finding in (
        (is_changed, "are seen classes with new descriptions. They keep what their samples taught"),
        (is_renamed, "have seen classes' descriptions but not their names, so they count as new classes"),
    ):
        if names := list(compress(map(str, given.labels), is_meant.tolist())):
            warn_once(f"{where}: {listed(names, 4)} {finding}.")


def _are_same(model: Model, descriptions: Tensor) -> Tensor:
    """(C', C): whether each of `descriptions` is that of each of the model's classes, but for rounding."""
    distances = torch.cdist(model.space.embed(descriptions), model.space.embed(model.descriptions))
    return distances < SAME_DESCRIPTION


def _places_by_label(model: Model, labels: Sequence[Label]) -> list[int | None]:
    known = {label: place for place, label in enumerate(model.classes)}
    return [known.get(label) for label in labels]


def _without_numbered_columns(given: Descriptions) -> Descriptions:
    """Plain vectors go by position."""
    if all(map(str.isdecimal, given.columns)) and not needs_encoding(given):
        return Descriptions(given.classes, given.values)
    return given


def _text_vectors(
    model: Model,
    labels: Sequence[Label],
    prose: np.ndarray,
    places: Sequence[int | None],
    weights: Weights,
) -> np.ndarray:
    """(C, D). A class of the model's own, at `places`, keeps its vector unless it comes with new prose."""
    source = model.space.sources[-1]
    stored = model.descriptions[:, -source.width :].cpu().numpy()
    values = stored[[place or 0 for place in places]]
    new = [row for row, place in enumerate(places) if place is None or prose[row] or not stored[place].any()]
    if not new:
        return values
    names = [str(labels[row]) for row in new]
    _, encoder = networks_of(model, weights)
    if encoder is None:
        raise InputError(
            f"The model has no text encoder to describe {listed(names, 4)}, since it was trained on "
            "stored vectors. Give their vectors, in a table or by --word-vectors FILE."
        )
    check_named([labels[row] for row in new])
    values[new] = encoder.encode(names, prose[new].tolist(), device=model.seen.device).values
    return values


def networks_of(model: Model, weights: Weights) -> tuple[list[Backbone], TextEncoder | None]:
    """A model's backbones, and its text encoder if it has one. Those that `weights` fit find theirs there."""
    stored_encoder = model.space.sources[-1].encoder
    encoder = TextEncoder.from_dict(stored_encoder) if stored_encoder else None
    networks = [Backbone.from_dict(stored) for stored in model.backbones]
    if encoder:
        networks.append(encoder.backbone)
    refusals = []
    for place, network in enumerate(() if weights is None else networks):
        try:
            networks[place] = network.with_weights(weights)
        except InputError as refusal:  # They may be another of the networks'.
            refusals.append(refusal)
    if refusals and len(refusals) == len(networks):
        raise refusals[0]
    if encoder:
        encoder = replace(encoder, backbone=networks.pop())
    return networks, encoder


def _places_of_rows(model: Model, rows: Tensor, by_number: Sequence[int | None]) -> list[int | None]:
    """The place of each of `rows` (C, A) among the model's classes, or None for a class that it lacks.

    Row c of `A[unseen]` is not the model's label c, so a row is known by its content. `by_number` holds the
    places of the labels 0 to C − 1. They count only if the matrix lines up with the model's own.
    """
    by_content: list[int | None] = []
    for numbered, same in zip(by_number, _are_same(model, rows), strict=True):
        equal = [place for place in same.nonzero()[:, 0].tolist() if place not in by_content]
        # Of classes with equal descriptions, an unseen one is the likelier to be meant.
        equal.sort(key=lambda place: (place != numbered, bool(model.seen[place])))
        by_content.append(equal[0] if equal else None)

    pairs = zip(by_content, by_number, strict=True)
    matched = [found == numbered for found, numbered in pairs if found is not None]
    lines_up = all(matched) if matched else len(rows) == len(model.classes)
    return list(by_number) if lines_up else by_content


def numbered_as(model: Model, new: Candidates, y: Any) -> Candidates:
    """`new`, with its row c as the model's label c after all, if the labels `y` are those row numbers."""
    is_numbered = new.labels == list(range(len(new.labels)))
    if not (is_numbered and np.ndim(y) == 1 and set(as_labels(y, "y")) <= set(new.labels)):
        return new
    return model.described(new.labels, new.descriptions, _places_by_label(model, new.labels))
