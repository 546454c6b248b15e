"""Few-shot updates: a support set of labelled examples moves its classes' prototypes towards their means."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Label, Model, unit_rows
from synczsl.model.updates import PrototypeUpdates

log = logging.getLogger(__name__)


def including(model: Model, new: Candidates) -> Model:
    """A model that knows the classes `new` too. One that it knew already takes its new description."""
    known = {label: place for place, label in enumerate(model.classes)}
    classes = list(dict.fromkeys([*model.classes, *new.labels]))
    _check_spelt_apart(classes)
    room = new.descriptions.new_zeros(len(classes) - len(known), model.space.width)
    descriptions = torch.cat([model.descriptions, room])
    descriptions[[classes.index(label) for label in new.labels]] = new.descriptions
    is_changed = (descriptions[: len(known)] != model.descriptions).any(1).tolist()
    if changed := [str(label) for label, differs in zip(known, is_changed, strict=True) if differs]:
        log.warning("The model knew %s already; their descriptions are replaced.", listed(changed))

    everything = model.described(classes, descriptions, [known.get(label) for label in classes])
    # With no unseen class the seen ones were the candidates, and an offset keeps them so.
    offset = 0.0 if model.seen_offset is None and model.seen.all() else model.seen_offset
    tables: dict[str, Any] = {
        "descriptions": descriptions,
        "seen": everything.seen,
        "updates": everything.updates,
    }
    return replace(model, classes=classes, seen_offset=offset, **tables)


def _check_spelt_apart(classes: Sequence[Label]) -> None:
    names = {label for label in classes if isinstance(label, str)}
    if twins := [label for label in classes if not isinstance(label, str) and str(label) in names]:
        raise InputError(
            f"The label {twins[0]} comes both as a number and as a string. Give it as the model has it."
        )


def few_shot_update(model: Model, features: Tensor, labels: Sequence[Label]) -> Model:
    """A new model, which has also learned from `features` (n, D). A label that it lacks is a new class.

    Only each class's count and sum are kept, so teaching in parts equals teaching all at once. What was
    adapted is dropped, since it was measured from the old means.
    """
    space, (_, ood_detector) = model.checked_prototype_space(), model.checked_calibration()
    was_candidate = set(model.own(model.candidates()).labels)
    if model.updates is None:
        model = replace(
            model, updates=PrototypeUpdates.blank(len(model.classes), model.feature_width, features.device)
        )
    if undescribed := [label for label in dict.fromkeys(labels) if label not in model.classes]:
        log.info("New classes, known from their examples alone: %s.", listed(map(str, undescribed)))
        blank = model.descriptions.new_zeros(len(undescribed), model.space.width)
        model = including(model, model.described(undescribed, blank, [None] * len(undescribed)))
    assert model.updates is not None

    place_of = {label: place for place, label in enumerate(model.classes)}
    places = torch.tensor([place_of[label] for label in labels], device=features.device)
    rows, before = unit_rows(features), model.updates
    counts = places.bincount(minlength=len(model.classes)).to(rows)
    updates = PrototypeUpdates.blank(len(model.classes), model.feature_width, rows.device)._replace(
        described=before.described,
        counts=before.counts + counts,
        sums=before.sums.index_add(0, places, space.whiten(rows)),
    )
    is_taught = updates.counts > 0
    taught_means = space.unwhiten(updates.sums[is_taught] / updates.counts[is_taught, None])
    ood_detector = ood_detector.with_support(int(model.seen.sum()), taught_means)
    taught = replace(model, updates=updates, ood_detector=ood_detector)
    _warn_of_classes_out_of_play(taught, was_candidate.union(labels))
    return taught


def _warn_of_classes_out_of_play(model: Model, expected: set[Label]) -> None:
    if absent := expected.difference(model.own(model.candidates()).labels):
        log.warning(
            "%s had training rows, and are no candidates by default, since they would win too often. "
            "A model trained as generalized weighs both kinds fairly.",
            listed(sorted(map(str, absent))),
        )
