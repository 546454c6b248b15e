"""Adapting: a batch of unlabelled rows moves the classes' means, by expectation-maximisation."""

import logging
from dataclasses import replace

import torch
from torch import Tensor

from synczsl.errors import InputError
from synczsl.model.class_space import ClassSpace
from synczsl.model.classifier import Candidates, Model, unit_rows
from synczsl.model.lessons import Adapting, Lessons
from synczsl.solvers import products

log = logging.getLogger(__name__)

ROUNDS = 8  # More would let a class that is absent drift into a large one.
BALANCING_ROUNDS = 10
MOST_NUMBERS = 2**28  # in the batch's features, or in its scores


def check_batch(rows: int, model: Model, classes: int) -> None:
    """Refuse what cannot be adapted to, before any row is read."""
    model.checked_class_space()
    if rows > (most := MOST_NUMBERS // max(model.feature_width, classes)):
        raise InputError(
            f"Rows to learn from are held in memory: this model takes {most:,} rows, not {rows:,}."
        )


def adapt(model: Model, candidates: Candidates, features: Tensor, *, even: bool = False) -> Candidates:
    """`candidates`, refined on `features` (n, D). With `even`, all are taken to be equally frequent there."""
    space, (sharpness, familiarity) = model.checked_class_space(), model.checked_confidence()
    settings = model.recipes.adapting_evenly if even else model.recipes.adapting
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
    rows = rows[~familiarity.is_unfamiliar(rows)]  # These belong to no class, and must not pull on one.
    if not len(rows):
        log.warning("Every input is unfamiliar, so adapting changes nothing.")
        return candidates

    scores, means = model.classifier_for(candidates)(rows), model.means_of(candidates)
    if spread(scores, sharpness) < settings.least_spread:
        log.warning(
            "This batch looks uneven. Adapting to such did harm on held-out classes, so it is skipped."
        )
        return candidates
    shifts, boosts = refine(space, space.whiten(rows), scores, means, sharpness, settings, even=even)
    before = candidates.lessons or Lessons.blank(len(shifts), model.feature_width, shifts.device)
    lessons = before._replace(shifts=before.shifts + shifts, boosts=before.boosts + boosts)
    return candidates._replace(lessons=lessons)


def adapted_model(model: Model, features: Tensor, *, even: bool = False) -> Model:
    """A new model, whose default candidates are refined on `features`."""
    places = model.candidates()
    refined = adapt(model, model.own(places), features, even=even).lessons
    if refined is None:
        return replace(model)
    lessons = model.lessons or Lessons.blank(len(model.classes), model.feature_width, features.device)
    index = torch.tensor(places, device=features.device)
    merged = (old.index_copy(0, index, new) for old, new in zip(lessons, refined, strict=True))
    return replace(model, lessons=Lessons(*merged))


def refine(
    space: ClassSpace,
    rows: Tensor,
    scores: Tensor,
    means: Tensor,
    sharpness: float,
    settings: Adapting,
    *,
    even: bool,
) -> tuple[Tensor, Tensor]:
    """The shifts (C, D) of `means`, and the boosts (C,) of scores, for whitened `rows` with `scores` (n, C).

    The trust in the predicted means grows with the batch. A class therefore moves only as far as it holds a
    fair share of the rows, which keeps an absent class from taking over half of a present one.
    """
    trust = settings.trust.plus(settings.caution * len(rows) / len(means))
    current = scores
    for _ in range(ROUNDS):
        shares = _balanced(sharpness * current) if even else (sharpness * current).softmax(1)
        counts = shares.sum(0)
        shifts = space.shifts(products.weighted_sums(shares, rows), counts, means, trust)
        boosts = settings.follow * counts.log1p() / sharpness
        weights, biases = space.change(shifts, means)
        current = scores + products.scores(rows, weights) + biases + boosts
    return shifts, boosts - boosts.mean()


def spread(scores: Tensor, sharpness: float) -> float:
    """The effective share of the classes that the predictions use: exp(entropy of their mean) / C."""
    shares = (sharpness * scores).softmax(1).mean(0)
    return float(torch.special.entr(shares).sum().exp()) / len(shares)


def _balanced(logits: Tensor) -> Tensor:
    """Probabilities (n, C) whose columns have about equal sums, by Sinkhorn's scaling."""
    shares = logits.softmax(1)
    for _ in range(BALANCING_ROUNDS):
        shares = shares / shares.sum(0).clamp(min=1e-20)
        shares = shares / shares.sum(1, keepdim=True)
    return shares
