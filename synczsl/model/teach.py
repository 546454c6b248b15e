"""Teaching: a few labelled examples move their classes' means, as far as the descriptions are not trusted."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.data.names import listed
from synczsl.model.classifier import Candidates, Label, Model, unit_rows
from synczsl.model.lessons import Lessons

log = logging.getLogger(__name__)


def including(model: Model, new: Candidates) -> Model:
    """A model that knows the classes `new` too. One that it knew already takes its new description."""
    known = {label: place for place, label in enumerate(model.classes)}
    classes = list(dict.fromkeys([*model.classes, *new.labels]))
    added = len(classes) - len(known)
    descriptions = torch.cat([model.descriptions, new.descriptions.new_zeros(added, model.space.width)])
    descriptions[[classes.index(label) for label in new.labels]] = new.descriptions
    everything = model.described(classes, descriptions, [known.get(label) for label in classes])
    return replace(
        model, classes=classes, descriptions=descriptions, seen=everything.seen, lessons=everything.lessons
    )


def teach(model: Model, features: Tensor, labels: Sequence[Label]) -> Model:
    """A new model, which has also learned from `features` (n, D). A label that it lacks is a new class.

    Only each class's count and sum are kept, so teaching in parts equals teaching all at once. What was
    adapted is dropped, since it was measured from the old means.
    """
    space, (_, familiarity) = model.checked_class_space(), model.checked_confidence()
    was_candidate = set(model.own(model.candidates()).labels)
    if model.lessons is None:
        model = replace(
            model, lessons=Lessons.blank(len(model.classes), model.feature_width, features.device)
        )
    if undescribed := [label for label in dict.fromkeys(labels) if label not in model.classes]:
        log.info("New classes, known from their examples alone: %s.", listed(map(str, undescribed)))
        blank = model.descriptions.new_zeros(len(undescribed), model.space.width)
        model = including(model, model.described(undescribed, blank, [None] * len(undescribed)))
    assert model.lessons is not None

    place_of = {label: place for place, label in enumerate(model.classes)}
    places = torch.tensor([place_of[label] for label in labels], device=features.device)
    rows, before = unit_rows(features), model.lessons
    counts = places.bincount(minlength=len(model.classes)).to(rows)
    lessons = Lessons.blank(len(model.classes), model.feature_width, rows.device)._replace(
        described=before.described,
        counts=before.counts + counts,
        sums=before.sums.index_add(0, places, space.whiten(rows)),
    )
    raw_sums = torch.zeros_like(before.sums).index_add(0, places, rows)
    taught = replace(model, lessons=lessons, familiarity=familiarity.including(raw_sums[counts > 0]))
    _warn_of_classes_out_of_play(taught, was_candidate.union(labels))
    return taught


def _warn_of_classes_out_of_play(model: Model, expected: set[Label]) -> None:
    if absent := expected.difference(model.own(model.candidates()).labels):
        log.warning(
            "%s had training rows, and are no candidates beside the new classes unless you ask for all "
            "classes. A model trained as generalized weighs both kinds fairly.",
            listed(sorted(map(str, absent))),
        )
