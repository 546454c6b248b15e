"""Transductive inference: a batch of unlabelled samples moves the prototypes, by expectation-maximisation."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model, unit_rows
from synczsl.model.few_shot import including
from synczsl.model.prototypes import PrototypeSpace, PrototypeUpdates, TransductiveSettings
from synczsl.solvers import products

log = logging.getLogger(__name__)

ROUNDS = 8  # More would let a class that is absent drift into a large one.
BALANCING_ROUNDS = 10
MOST_NUMBERS = 2**28  # in the batch's features, or in its scores


def check_batch(rows: int, model: Model, classes: int) -> None:
    """Refuse a batch that is too large to update on, before any of it is read."""
    model.checked_prototype_space()
    if rows > (most := MOST_NUMBERS // max(model.feature_width, classes)):
        raise InputError(
            f"Rows to learn from are held in memory: this model takes {most:,} rows, not {rows:,}."
        )


def adapt(model: Model, candidates: Candidates, features: Tensor, *, even: bool = False) -> Candidates:
    """`candidates`, refined on `features` (n, D). With `even`, all are taken to be equally frequent there."""
    space, (inverse_temperature, ood_detector) = model.checked_prototype_space(), model.checked_calibration()
    settings = model.update_settings.balanced if even else model.update_settings.transductive
    if settings is None:
        log.warning("Adapting did harm on this model's held-out classes, so it changes nothing.")
        return candidates
    if candidates.seen.any() and not even:
        log.warning(
            "Adapting is not safe where seen classes are candidates, so it changes nothing. Choose among "
            "the unseen classes alone, or say that all candidates are even if they are."
        )
        return candidates
    rows = unit_rows(features)
    rows = rows[~ood_detector.is_ood(rows)]  # These belong to no class, and must not pull on one.
    if not len(rows):
        log.warning("Every input is unfamiliar, so adapting changes nothing.")
        return candidates

    scores, prototypes = model.classifier_for(candidates)(rows), model.prototypes_of(candidates)
    if spread(scores, inverse_temperature) < settings.least_spread:
        log.warning(
            "This batch looks uneven. Adapting to such did harm on held-out classes, so it is skipped."
        )
        return candidates
    shifts, boosts = refine(
        space, space.whiten(rows), scores, prototypes, inverse_temperature, settings, even=even
    )
    before = candidates.updates or PrototypeUpdates.blank(len(shifts), model.feature_width, shifts.device)
    updates = before._replace(shifts=before.shifts + shifts, boosts=before.boosts + boosts)
    return candidates._replace(updates=updates)


def choosing_among(model: Model, candidates: Candidates) -> Model:
    """A new model whose default candidates are `candidates`, with their updates."""
    model, places = including(model, candidates)
    if set(places) != set(model.candidates()):
        model = replace(model, chosen=places)
    if candidates.updates is None:
        return model
    device = model.seen.device
    updates = model.updates or PrototypeUpdates.blank(len(model.classes), model.feature_width, device)
    index = torch.tensor(places, device=device)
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
        shares = (
            _balanced(inverse_temperature * current) if even else (inverse_temperature * current).softmax(1)
        )
        counts = shares.sum(0)
        shifts = space.shifts(products.weighted_sums(shares, rows), counts, prototypes, prior)
        boosts = settings.class_prior_weight * counts.log1p() / inverse_temperature
        weights, biases = space.change(shifts, prototypes)
        current = scores + products.scores(rows, weights) + biases + boosts
    return shifts, boosts - boosts.mean()


def spread(scores: Tensor, inverse_temperature: float) -> float:
    """The effective share of the classes that the predictions use: exp(entropy of their mean) / C."""
    shares = (inverse_temperature * scores).softmax(1).mean(0)
    return float(torch.special.entr(shares).sum().exp()) / len(shares)


def _balanced(logits: Tensor) -> Tensor:
    """Probabilities (n, C) whose columns have about equal sums, by Sinkhorn's scaling."""
    shares = logits.softmax(1)
    for _ in range(BALANCING_ROUNDS):
        shares = shares / shares.sum(0).clamp(min=1e-20)
        shares = shares / shares.sum(1, keepdim=True)
    return shares
