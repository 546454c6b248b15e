"""Updating a trained model by moving its classes' prototypes u (see prototypes.py).

    δ = n / (n + prior) · (the mean of a class's n examples − u)

In a few-shot update (`few_shot_update`) the examples are a labelled support set. In transductive inference
(`adapt`) they are an unlabelled batch, shared among the classes by expectation-maximisation.
No function here changes the model that it is given.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.data.dataset import Label
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model, unit_rows
from synczsl.model.prototypes import PrototypeSpace, PrototypeUpdates, TransductiveSettings
from synczsl.model.self_training import balanced, self_trained, spread
from synczsl.solvers import products

log = logging.getLogger(__name__)


ROUNDS = 8  # More would let a class that is absent drift into a large one.
BALANCING_ROUNDS = 10
MOST_NUMBERS = 2**28  # in the batch's features, or in its scores


def including(model: Model, new: Candidates) -> tuple[Model, list[int]]:
    """A model that knows the classes `new` too, and their places. A known class takes its new description."""
    classes, places = list(model.classes), []
    for label, place in zip(new.labels, new.places, strict=True):
        if place is None and label in model.classes:
            raise InputError(
                f"Row {label} of descriptions is not the model's class {label}. "
                "Give {label: vector} in place of a matrix."
            )
        if place is None:
            place = len(classes)
            classes.append(label)
        places.append(place)
    _check_spelt_apart(classes)
    known, added = range(len(model.classes)), range(len(model.classes), len(classes))
    descriptions = torch.cat([model.descriptions, new.descriptions.new_zeros(len(added), model.space.width)])
    descriptions[places] = new.descriptions
    is_same = model.has_descriptions(known, descriptions[: len(known)]).tolist()
    if changed := [str(classes[place]) for place in known if not is_same[place]]:
        log.warning("The model knew %s already; their descriptions are replaced.", listed(changed))

    everything = model.described(classes, descriptions, [*known, *(None for _ in added)])
    model = replace(
        model,
        classes=classes,
        descriptions=descriptions,
        seen=everything.seen,
        updates=everything.updates,
        chosen=[*model.chosen, *added] if model.chosen else None,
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


def _no_updates(model: Model, classes: int) -> PrototypeUpdates:
    return PrototypeUpdates.blank(classes, model.feature_width, model.seen.device)


def few_shot_update(model: Model, features: Tensor, labels: Sequence[Label]) -> Model:
    """Learn from a few labelled examples.

    Only each class's count and sum are kept, so updating in parts equals updating at once. Transductive
    shifts are dropped, since they were measured from the old prototypes.

    Parameters
    ----------
    model : Model
        It needs a prototype space.
    features : (n, D) Tensor
        The support set, on the model's device.
    labels : list of str or int
        Their n classes. A label that the model lacks is a new class.

    Returns
    -------
    Model
        A new model.
    """
    space = model.checked_prototype_space()
    _, ood_detector = model.checked_calibration()
    was_candidate = set(model.own(model.candidates()).labels)
    model = replace(model, updates=model.updates or _no_updates(model, len(model.classes)))
    if undescribed := [label for label in dict.fromkeys(labels) if label not in model.classes]:
        log.info("New classes, known from their examples alone: %s.", listed(map(str, undescribed)))
        blank = model.descriptions.new_zeros(len(undescribed), model.space.width)
        model, _ = including(model, model.described(undescribed, blank, [None] * len(undescribed)))
    assert model.updates is not None

    place_of = {label: place for place, label in enumerate(model.classes)}
    places = torch.tensor([place_of[label] for label in labels], device=features.device)
    rows, before = unit_rows(features, model.blocks), model.updates
    counts = places.bincount(minlength=len(model.classes)).to(rows)
    updates = _no_updates(model, len(model.classes))._replace(
        described=before.described,
        counts=before.counts + counts,
        sums=before.sums.index_add(0, places, space.whiten(rows)),
    )
    has_support = updates.counts > 0
    support_means = space.unwhiten(updates.sums[has_support] / updates.counts[has_support, None])
    ood_detector = ood_detector.with_support(int(model.seen.sum()), support_means)
    updated = replace(model, updates=updates, ood_detector=ood_detector)
    if undescribed:
        _warn_of_classes_that_lose(updated, features, labels, undescribed)
    _warn_of_classes_out_of_play(updated, was_candidate.union(labels))
    return updated


def _warn_of_classes_that_lose(
    model: Model, features: Tensor, labels: Sequence[Label], new: list[Label]
) -> None:
    candidates = model.own(model.candidates())
    winners = model.classifier_for(candidates)(features).argmax(1).tolist()
    found = {
        label for label, winner in zip(labels, winners, strict=True) if candidates.labels[winner] == label
    }
    if losing := [str(label) for label in new if label not in found]:
        log.warning(
            "%s: loses even on its own examples. Give more of them, or a description.", listed(losing)
        )


def _warn_of_classes_out_of_play(model: Model, expected: set[Label]) -> None:
    if absent := expected.difference(model.own(model.candidates()).labels):
        log.warning(
            "%s had training samples, and are no candidates by default, since they would win too often. "
            "A model trained as generalized weighs both kinds fairly.",
            listed(sorted(map(str, absent))),
        )


def check_batch(rows: int, model: Model, classes: int) -> None:
    """Refuse a batch that is too large to update on, before any of it is read."""
    model.checked_prototype_space()
    most = MOST_NUMBERS // max(model.feature_width, classes)
    if rows > most:
        raise InputError(
            f"Rows to learn from are held in memory: this model takes {most:,} rows, not {rows:,}."
        )


def adapt(model: Model, candidates: Candidates, features: Tensor, *, even: bool = False) -> Candidates:
    """Refine the candidates on a batch of unlabelled samples.

    Parameters
    ----------
    model : Model
        It needs a prototype space.
    candidates : Candidates
        The classes that the batch may hold.
    features : (n, D) Tensor
        The batch, on the model's device.
    even : bool
        Whether all candidates are equally frequent there.

    Returns
    -------
    Candidates
        With their updates; or unchanged, with a warning, where adapting is not safe.
    """
    space = model.checked_prototype_space()
    inverse_temperature, ood_detector = model.checked_calibration()
    rows = unit_rows(features, model.blocks)
    rows = rows[~ood_detector.is_ood(rows)]  # These belong to no class, and must not pull on one.
    if not len(rows):
        log.warning("Every input is unfamiliar, so adapting changes nothing.")
        return candidates
    moved, predicted = model.moves(candidates)
    scores, prototypes = model.classifier_for(candidates)(rows), predicted + moved

    settings = model.update_settings.balanced if even else model.update_settings.transductive
    if model.is_plain_text_model or model.scorer.is_fusion:
        shifts, boosts = _by_self_training(model, rows, inverse_temperature * scores, prototypes, even)
    elif settings is None:
        log.warning("Adapting did harm on this model's held-out classes, so it changes nothing.")
        return candidates
    elif candidates.seen.any() and not even:
        log.warning(
            "Adapting this method is not safe where seen classes are candidates, so it changes nothing. "
            "Train with the method fusion, choose among the unseen classes alone, or say that all candidates "
            "are even if they are."
        )
        return candidates
    elif spread(inverse_temperature * scores) < settings.least_spread:
        log.warning(
            "This batch looks uneven. Adapting to such did harm on held-out classes, so it is skipped."
        )
        return candidates
    else:
        whitened = space.whiten(rows)
        shifts, boosts = refine(space, whitened, scores, prototypes, inverse_temperature, settings, even=even)
    before = candidates.updates or _no_updates(model, len(shifts))
    updates = before._replace(shifts=before.shifts + shifts, boosts=before.boosts + boosts)
    return candidates._replace(updates=updates)


def _by_self_training(
    model: Model, rows: Tensor, logits: Tensor, prototypes: Tensor, even: bool
) -> tuple[Tensor, Tensor]:
    """The shifts (C, D) and boosts (C,) that add `self_trained`'s classifiers to the model's."""
    space, (inverse_temperature, _) = model.checked_prototype_space(), model.checked_calibration()
    columns = torch.ones(model.feature_width, dtype=torch.bool, device=rows.device)
    if padding := model.space.sources[-1].padding:  # Another backbone does not share the text model's errors.
        columns[padding[0] : model.feature_width - padding[1]] = False
    weights = rows.new_zeros(len(prototypes), model.feature_width)
    weights[:, columns], biases = self_trained(rows[:, columns], logits, even)
    shifts = space.gain * weights @ space.factor / inverse_temperature
    _, biases_of_shifts = space.on_raw_features(*space.change(shifts, prototypes))
    return shifts, biases / inverse_temperature - biases_of_shifts


def choosing_among(model: Model, candidates: Candidates) -> Model:
    """A new model whose default candidates are `candidates`, with their updates."""
    model, places = including(model, candidates)
    if set(places) != set(model.candidates()):
        model = replace(model, chosen=places)
    if candidates.updates is None:
        return model
    updates = model.updates or _no_updates(model, len(model.classes))
    index = torch.tensor(places, device=model.seen.device)
    merged = (old.index_copy(0, index, new) for old, new in zip(updates, candidates.updates, strict=True))
    return replace(model, updates=PrototypeUpdates(*merged))


def refine(
    space: PrototypeSpace,
    rows: Tensor,
    scores: Tensor,
    prototypes: Tensor,
    inverse_temperature: float,
    settings: TransductiveSettings,
    *,
    even: bool,
) -> tuple[Tensor, Tensor]:
    """The prototypes' shifts (C, D) and the scores' boosts (C,), for whitened `rows` with `scores` (n, C).

    The prior counts grow with the batch. A class therefore moves only as far as it holds a
    fair share of the rows, which keeps an absent class from taking over half of a present one.
    """
    prior = settings.prior.plus(settings.prior_growth * len(rows) / len(prototypes))
    current = scores
    for _ in range(ROUNDS):
        logits = inverse_temperature * current
        shares = balanced(logits, BALANCING_ROUNDS) if even else logits.softmax(1)
        counts = shares.sum(0)
        shifts = space.shifts(products.weighted_sums(shares, rows), counts, prototypes, prior)
        boosts = settings.class_prior_weight * counts.log1p() / inverse_temperature
        current = space.rescored(scores, rows, shifts, prototypes) + boosts
    return shifts, boosts - boosts.mean()
