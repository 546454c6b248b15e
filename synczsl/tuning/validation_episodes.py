"""Choosing the settings of few-shot and transductive updates, by episodes on held-out seen classes."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from synczsl.evaluation.metrics import accuracy_of, best_inverse_temperature
from synczsl.model.prototypes import PriorCounts, PrototypeSpace, TransductiveSettings, UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.model.self_training import spread
from synczsl.model.updates import refine
from synczsl.training.training_set import TrainingSet

MOST_ROWS = 1500  # of one fold
MOST_DRAWS = 4
TAIL = 0.03  # the rarest class's samples in a long-tailed batch, as a share of the commonest's
HARMLESS = 1.0  # points that transductive inference may lose on a kind of batch, a standard error included

LOOKS_EVEN = 0.9  # a spread; each setting is also tried on only the batches that have it
EVEN_WEIGHT = 3  # against 1 for each kind of uneven batch

PRIORS = [
    PriorCounts(*pair) for pair in product([1, 3, 8, 20, 50], [3, 8, 25, 100, 1e6]) if pair[0] <= pair[1]
]
TRANSDUCTIVE = [  # The strongest updates first.
    TransductiveSettings(PriorCounts(5, 60), prior_growth=0.3, class_prior_weight=0),
    TransductiveSettings(PriorCounts(5, 60), prior_growth=0.3, class_prior_weight=0.25),
    TransductiveSettings(PriorCounts(5, 60), prior_growth=1, class_prior_weight=0),
    TransductiveSettings(PriorCounts(5, 60), prior_growth=1, class_prior_weight=0.25),
    TransductiveSettings(PriorCounts(5, 60), prior_growth=2, class_prior_weight=0.25),
    TransductiveSettings(PriorCounts(5, 60), prior_growth=3, class_prior_weight=0),
]
BALANCED = [
    TransductiveSettings(PriorCounts(10, 20), 0, 0),
    TransductiveSettings(PriorCounts(5, 60), 0.3, 0),
]


@dataclass(frozen=True)
class ValidationEpisode:
    """One fold's held-out samples, scored by the model that was fitted without their classes."""

    space: PrototypeSpace
    prototypes: Tensor  # (C, D), as predicted
    rows: Tensor  # (n, D), whitened
    scores: Tensor  # (n, C)
    labels: Tensor  # (n,)
    by_class: list[np.ndarray]  # each class's sample indices, shuffled

    @classmethod
    def of(
        cls, held_out: TrainingSet, scorer: Scorer, space: PrototypeSpace, seed: int
    ) -> "ValidationEpisode":
        features, labels = held_out.rows.sample(max(MOST_ROWS // held_out.class_count, 10), seed)
        by_class = np.split(np.arange(len(labels)), labels.bincount().cumsum(0)[:-1].tolist())
        scores = scorer.score(features, *scorer.synthesize(held_out.embeddings))
        prototypes = space.prototypes(scorer.learned_weights(held_out.embeddings))
        return cls(space, prototypes, space.whiten(features).contiguous(), scores, labels, by_class)

    def few_shot_likelihoods(self, shots: int, every: int, described: bool) -> np.ndarray:
        """For each of `PRIORS`, the queries' likelihood once every `every`-th class has `shots` examples.

        As in tuning, that is steadier than accuracy. A small fold is averaged over several support sets.
        """
        likelihoods = []
        for draw in range(min(max(MOST_ROWS // len(self.rows), 1), MOST_DRAWS)):
            support = []
            for members in self.by_class[draw % every :: every]:
                spare = np.roll(members, -draw * shots)[:-1]  # One is always left as a query.
                support += spare[:shots].tolist()
            likelihoods.append(self._likelihoods_after(support, described))
        return np.mean(likelihoods, axis=0)

    def _likelihoods_after(self, support: list[int], described: bool) -> list[float]:
        space, classes = self.space, len(self.prototypes)
        queries = sorted(set(range(len(self.rows))) - set(support))
        counts = self.labels[support].bincount(minlength=classes).to(self.rows)
        sums = torch.zeros_like(self.prototypes).index_add(0, self.labels[support], self.rows[support])
        rows, scores, prototypes = self.rows[queries], self.scores[queries], self.prototypes
        if not described:
            scores = scores.where(counts == 0, space.blank_score)
            prototypes = prototypes.where(counts[:, None] == 0, 0)

        likelihoods = []
        for prior in PRIORS:
            updated = space.rescored(scores, rows, space.shifts(sums, counts, prototypes, prior), prototypes)
            _, cross_entropy = best_inverse_temperature([(updated, self.labels[queries])], whole=True)
            likelihoods.append(math.exp(-cross_entropy))
        return likelihoods

    def transductive_gains(
        self, batch: np.ndarray, inverse_temperature: float, even: bool = False
    ) -> list[float]:
        """The points of accuracy that each setting gains on the samples at `batch`."""
        places, gains = batch.tolist(), []
        rows, scores, labels = self.rows[places], self.scores[places], self.labels[places]
        before = accuracy_of(scores, labels)
        for settings in BALANCED if even else TRANSDUCTIVE:
            shifts, boosts = refine(
                self.space, rows, scores, self.prototypes, inverse_temperature, settings, even=even
            )
            updated = self.space.rescored(scores, rows, shifts, self.prototypes) + boosts
            gains.append(accuracy_of(updated, labels) - before)
        return gains

    def batches(self, seed: int) -> Iterator[tuple[str, np.ndarray]]:
        """Draw test batches (whole, long-tailed, partial and small), each with its kind."""
        yield "whole", np.concatenate(self.by_class)
        order = np.random.default_rng(seed).permutation(len(self.by_class))
        classes = [self.by_class[place] for place in order]
        shares = np.geomspace(1, TAIL, len(classes))
        for turn in range(4):
            pairs = zip(classes, np.roll(shares, turn * len(shares) // 4), strict=True)
            kept = [members[: max(1, round(share * len(members)))] for members, share in pairs]
            yield "long-tailed", np.concatenate(kept)
        for few in (slice(5), slice(-5, None)):
            yield "small", np.concatenate([members[few] for members in classes])
        for first in range(min(5, len(classes))):
            yield "partial", np.concatenate(classes[first::5])


def choose_update_settings(
    episodes: Sequence[ValidationEpisode], inverse_temperature: float, seed: int, transductive: bool = True
) -> UpdateSettings:
    """Choose the prior counts of few-shot updates, and the settings of transductive inference.

    Parameters
    ----------
    episodes : list of ValidationEpisode
        One for each class-wise fold.
    inverse_temperature : float
        Of the folds' models.
    seed : int
        Fixes which classes the uneven batches favour.
    transductive : bool
        False leaves those settings at their defaults, for a method that adapts by self-training.

    Returns
    -------
    UpdateSettings
        Its `transductive` is None if every setting did harm.
    """
    described, undescribed = [], []
    for episode in episodes:
        for shots in (1, 5):
            described += [episode.few_shot_likelihoods(shots, every, described=True) for every in (1, 2)]
            undescribed.append(episode.few_shot_likelihoods(shots, every=2, described=False))
    settings = UpdateSettings(described=PRIORS[_best(described)], undescribed=PRIORS[_best(undescribed)])
    if not transductive:
        return settings
    wholes = [(episode, np.concatenate(episode.by_class)) for episode in episodes]
    evenly = [episode.transductive_gains(whole, inverse_temperature, even=True) for episode, whole in wholes]
    uneven = _safe_transductive(episodes, inverse_temperature, seed)
    return settings._replace(transductive=uneven, balanced=BALANCED[_best(evenly)])


def _best(scores_by_trial: Sequence[np.ndarray] | Sequence[list[float]]) -> int:
    return int(np.mean(scores_by_trial, axis=0).argmax())


def _safe_transductive(
    episodes: Sequence[ValidationEpisode], inverse_temperature: float, seed: int
) -> TransductiveSettings | None:
    """The setting that gains most, of those that do no harm on any kind of batch."""
    choices = [*TRANSDUCTIVE, *(settings._replace(least_spread=LOOKS_EVEN) for settings in TRANSDUCTIVE)]
    by_kind: dict[str, list[list[float]]] = defaultdict(list)
    for episode in episodes:
        for kind, batch in episode.batches(seed):
            gains = episode.transductive_gains(batch, inverse_temperature)
            looks_even = spread(inverse_temperature * episode.scores[batch.tolist()]) >= LOOKS_EVEN
            only_if_even = [gain if looks_even else 0.0 for gain in gains]
            by_kind[kind].append(gains + only_if_even)

    merit, is_safe = np.zeros(len(choices)), np.ones(len(choices), dtype=bool)
    for kind, by_batch in by_kind.items():
        mean, error = np.mean(by_batch, axis=0), np.std(by_batch, axis=0) / len(by_batch) ** 0.5
        merit += mean * (EVEN_WEIGHT if kind == "whole" else 1)
        is_safe &= mean - error >= -HARMLESS
    best = int(np.where(is_safe, merit, -np.inf).argmax())
    return choices[best] if is_safe[best] and merit[best] > 0 else None
