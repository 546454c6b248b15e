"""Few-shot updates: a support set of labelled examples moves its classes' prototypes towards their means."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.data.dataset import Label
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model, unit_rows
from synczsl.model.prototypes import PrototypeUpdates

log = logging.getLogger(__name__)


def including(model: Model, new: Candidates) -> tuple[Model, list[int]]:
    """A model that knows the classes `new` too, and their places. A known class takes its new description."""
    classes, places = list(model.classes), []
    for label, place in zip(new.labels, new.places, strict=True):
        if place is None and label in model.classes:
            raise InputError(
                f"Row {label} of descriptions is not the model's class {label}. "
                "Give {label: vector} in place of a matrix."
            )
        places.append(len(classes) if place is None else place)
        classes += [label] if place is None else []
    _check_spelt_apart(classes)
    known, added = range(len(model.classes)), range(len(model.classes), len(classes))
    descriptions = torch.cat([model.descriptions, new.descriptions.new_zeros(len(added), model.space.width)])
    descriptions[places] = new.descriptions
    is_changed = (descriptions[: len(known)] != model.descriptions).any(1).tolist()
    if changed := [str(classes[place]) for place in known if is_changed[place]]:
        log.warning("The model knew %s already; their descriptions are replaced.", listed(changed))

    everything = model.described(classes, descriptions, [*known, *(None for _ in added)])
    model = replace(
        model,
        classes=classes,
        descriptions=descriptions,
        seen=everything.seen,
        updates=everything.updates,
        chosen=model.chosen and [*model.chosen, *added],
        # With no unseen class the seen ones were the candidates, and an offset keeps them so.
        seen_offset=0.0 if added and model.seen_offset is None and model.seen.all() else model.seen_offset,
    )
    return model, places


def _check_spelt_apart(classes: Sequence[Label]) -> None:
    names = {label for label in classes if isinstance(label, str)}
    if twins := [label for label in classes if not isinstance(label, str) and str(label) in names]:
        raise InputError(
            f"The label {twins[0]} comes both as a number and as a string. Give it as the model has it."
        )


def few_shot_update(model: Model, features: Tensor, labels: Sequence[Label]) -> Model:
    """A new model, which has also learned from `features` (n, D). A label that it lacks is a new class.

    Only each class's count and sum are kept, so updating in parts equals updating at once. Transductive
    shifts are dropped, since they were measured from the old prototypes.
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
        model, _ = including(model, model.described(undescribed, blank, [None] * len(undescribed)))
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
    has_support = updates.counts > 0
    support_means = space.unwhiten(updates.sums[has_support] / updates.counts[has_support, None])
    ood_detector = ood_detector.with_support(int(model.seen.sum()), support_means)
    updated = replace(model, updates=updates, ood_detector=ood_detector)
    _warn_of_classes_out_of_play(updated, was_candidate.union(labels))
    return updated


def _warn_of_classes_out_of_play(model: Model, expected: set[Label]) -> None:
    if absent := expected.difference(model.own(model.candidates()).labels):
        log.warning(
            "%s had training samples, and are no candidates by default, since they would win too often. "
            "A model trained as generalized weighs both kinds fairly.",
            listed(sorted(map(str, absent))),
        )
