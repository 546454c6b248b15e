"""Choosing how to teach and adapt, by rehearsing both on held-out seen classes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from synczsl.evaluation.accuracy import class_hits, per_class_accuracy
from synczsl.model.adapt import refine, spread
from synczsl.model.class_space import ClassSpace, Trust
from synczsl.model.lessons import Adapting, Recipes
from synczsl.model.scorer import Scorer
from synczsl.solvers import products
from synczsl.training.training_set import TrainingSet

MOST_ROWS = 1500  # of one fold
TAIL = 0.03  # the rarest class's rows in a long-tailed batch, as a share of the commonest's
HARMLESS = 1.0  # points that adapting may lose on a kind of batch, a standard error included

LOOKS_EVEN = 0.9  # a spread; each recipe is also tried on only the batches that have it
EVEN_WEIGHT = 3  # against 1 for each kind of uneven batch

TRUSTS = [Trust(*pair) for pair in product([1, 3, 8, 20, 50], [3, 8, 25, 100, 1e6]) if pair[0] <= pair[1]]
ADAPTING = [  # The boldest first.
    Adapting(Trust(5, 60), caution=0.3, follow=0),
    Adapting(Trust(5, 60), caution=0.3, follow=0.25),
    Adapting(Trust(5, 60), caution=1, follow=0),
    Adapting(Trust(5, 60), caution=1, follow=0.25),
    Adapting(Trust(5, 60), caution=2, follow=0.25),
    Adapting(Trust(5, 60), caution=3, follow=0),
]
ADAPTING_EVENLY = [Adapting(Trust(10, 20), 0, 0), Adapting(Trust(5, 60), 0.3, 0)]


@dataclass(frozen=True)
class Rehearsal:
    """One fold's held-out classes, as a model that was fitted without them sees them."""

    space: ClassSpace
    means: Tensor  # (C, D), as predicted
    rows: Tensor  # (n, D), whitened
    scores: Tensor  # (n, C)
    labels: Tensor  # (n,)
    by_class: list[np.ndarray]  # each class's places among the rows, shuffled

    @classmethod
    def of(cls, held_out: TrainingSet, scorer: Scorer, space: ClassSpace, seed: int) -> "Rehearsal":
        most = max(MOST_ROWS // held_out.class_count, 10)
        drawn = [own[:most] for own in held_out.rows.shuffled_by_class(seed)]
        chosen = np.concatenate(drawn)
        features = held_out.rows.gathered(chosen)
        labels = torch.as_tensor(held_out.rows.labels[chosen], device=features.device)
        by_class = np.split(np.arange(len(chosen)), np.cumsum([len(own) for own in drawn])[:-1])
        weights, biases = scorer.synthesize(held_out.embeddings)
        scores = scorer.score(features, weights, biases)
        return cls(space, space.means(weights), space.whiten(features).contiguous(), scores, labels, by_class)

    def accuracy(self, scores: Tensor, places: list[int]) -> float:
        hits = class_hits(scores.argmax(1), self.labels[places], len(self.means))
        return float(per_class_accuracy(hits))

    def after_teaching(self, shots: int, every: int, described: bool) -> list[float]:
        """For each of `TRUSTS`, the accuracy on other rows once each `every`-th class has been taught."""
        space, classes = self.space, len(self.means)
        taught = [place for own in self.by_class[::every] for place in own[:-1][:shots].tolist()]
        others = sorted(set(range(len(self.rows))) - set(taught))
        counts = self.labels[taught].bincount(minlength=classes).to(self.rows)
        sums = torch.zeros_like(self.means).index_add(0, self.labels[taught], self.rows[taught])
        rows, scores, means = self.rows[others], self.scores[others], self.means
        if not described:
            scores, means = scores.where(counts == 0, space.blank_score), means.where(counts[:, None] == 0, 0)

        accuracies = []
        for trust in TRUSTS:
            weights, biases = space.change(space.shifts(sums, counts, means, trust), means)
            accuracies.append(self.accuracy(scores + products.scores(rows, weights) + biases, others))
        return accuracies

    def gains(self, batch: np.ndarray, sharpness: float, even: bool = False) -> list[float]:
        """The points of accuracy that each recipe gains on the rows at `batch`."""
        places, gains = batch.tolist(), []
        rows, scores = self.rows[places], self.scores[places]
        before = self.accuracy(scores, places)
        for recipe in ADAPTING_EVENLY if even else ADAPTING:
            shifts, boosts = refine(self.space, rows, scores, self.means, sharpness, recipe, even=even)
            weights, biases = self.space.change(shifts, self.means)
            gains.append(
                self.accuracy(scores + products.scores(rows, weights) + biases + boosts, places) - before
            )
        return gains

    def batches(self, seed: int) -> Iterator[tuple[str, np.ndarray]]:
        """Batches as users bring them, each with its kind."""
        yield "whole", np.concatenate(self.by_class)
        order = np.random.default_rng(seed).permutation(len(self.by_class))
        classes = [self.by_class[place] for place in order]
        shares = np.geomspace(1, TAIL, len(classes))
        for turn in range(4):
            own_shares = np.roll(shares, turn * len(shares) // 4)
            kept = [
                own[: max(1, round(share * len(own)))] for own, share in zip(classes, own_shares, strict=True)
            ]
            yield "long-tailed", np.concatenate(kept)
        for few in (slice(5), slice(-5, None)):
            yield "small", np.concatenate([own[few] for own in classes])
        for first in range(min(5, len(classes))):
            yield "partial", np.concatenate(classes[first::5])


def choose_recipes(rehearsals: Sequence[Rehearsal], sharpness: float, seed: int) -> Recipes:
    described = [
        own.after_teaching(shots, every, True) for own in rehearsals for shots in (1, 5) for every in (1, 2)
    ]
    undescribed = [own.after_teaching(shots, 2, False) for own in rehearsals for shots in (1, 5)]
    evenly = [own.gains(np.concatenate(own.by_class), sharpness, even=True) for own in rehearsals]
    return Recipes(
        described=TRUSTS[_best(described)],
        undescribed=TRUSTS[_best(undescribed)],
        adapting=_safe_adapting(rehearsals, sharpness, seed),
        adapting_evenly=ADAPTING_EVENLY[_best(evenly)],
    )


def _best(scores_by_trial: Sequence[Sequence[float]]) -> int:
    return int(np.mean(scores_by_trial, axis=0).argmax())


def _safe_adapting(rehearsals: Sequence[Rehearsal], sharpness: float, seed: int) -> Adapting | None:
    """The recipe that gains most, of those that do no harm on any kind of batch."""
    recipes = [*ADAPTING, *(recipe._replace(least_spread=LOOKS_EVEN) for recipe in ADAPTING)]
    by_kind: dict[str, list[list[float]]] = defaultdict(list)
    for own in rehearsals:
        for kind, batch in own.batches(seed):
            gains = own.gains(batch, sharpness)
            looks_even = spread(own.scores[batch.tolist()], sharpness) >= LOOKS_EVEN
            by_kind[kind].append(gains + [gain * looks_even for gain in gains])

    merit, is_safe = np.zeros(len(recipes)), np.ones(len(recipes), dtype=bool)
    for kind, by_batch in by_kind.items():
        mean, error = np.mean(by_batch, axis=0), np.std(by_batch, axis=0) / len(by_batch) ** 0.5
        merit += mean * (EVEN_WEIGHT if kind == "whole" else 1)
        is_safe &= mean - error >= -HARMLESS
    best = int(np.where(is_safe, merit, -np.inf).argmax())
    return recipes[best] if is_safe[best] and merit[best] > 0 else None
