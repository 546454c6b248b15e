"""The weights of a sum of classifiers, by likelihood on held-out seen classes (stacked generalization).

An episode holds out a fifth of the seen classes, which then stand for unseen ones, and a fifth of the other
classes' samples. With f(x, c) the J terms' scores, the weights w minimise

    −Σ log softmax_c(w · f(x, c) + log π_c)[y]  +  Σ_j precision_j (w_j − mean_j)² / 2

Both sides count equally, and π_c is a class's share of the episode's samples. The problem is convex.
The last term is 1 for a seen class, so its weight is the offset of calibrated stacking.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.evaluation.metrics import accuracy_of
from synczsl.tuning.cross_validation import Validation, spare_samplewise

FEWEST_FOR_ESTIMATE = 10  # held-out samples
MOST_ODDS = 4.0  # by which a class of the side with fewer is favoured


class Term(NamedTuple):
    """One weight's Gaussian prior, and its lower bound."""

    name: str
    mean: float
    precision: float
    least: float | None = 0.0


class Episode(NamedTuple):
    """n held-out samples of S seen classes, scored for those and for U unseen ones, which have no samples."""

    scores: Tensor  # (n, S + U, J)
    labels: Tensor  # (n,)
    is_trained: Tensor  # (S,) bool: false for a class that is held out whole
    rows: np.ndarray  # (n,): which samples these are

    def for_likelihood(self) -> tuple[Tensor, Tensor, Tensor]:
        """The scores (n, S, J); log π (S,), −∞ for a side with no samples; and the samples' weights."""
        of_trained = self.is_trained[self.labels]
        side_sizes = torch.where(of_trained, of_trained.sum(), (~of_trained).sum())
        class_counts = torch.where(self.is_trained, self.is_trained.sum(), (~self.is_trained).sum())
        has_samples = torch.where(self.is_trained, of_trained.any(), (~of_trained).any())
        log_shares = (has_samples / class_counts).log()
        return self.scores[:, : len(self.is_trained)].contiguous(), log_shares, 1 / side_sizes


class Estimate(NamedTuple):
    """Per-class accuracies in percent, with all classes competing. None where too few were held out."""

    seen: float | None
    unseen: float | None
    by_seen_class: dict[int, float]

    @property
    def mean(self) -> float:
        """Of the sides that have an estimate; 0 if neither has."""
        return float(np.mean([side for side in (self.seen, self.unseen) if side is not None] or 0))


def held_out_samples(labels: np.ndarray, folds: int, episodes: int, seed: int) -> Iterator[np.ndarray]:
    """For each episode, which samples (N,) it holds out. At least two classes always train."""
    classes = int(labels.max()) + 1
    size = min(max(round(classes / max(folds, 1)), 2), classes - 2)
    random = np.random.default_rng(seed)
    for episode in range(episodes):
        repeat, fold = divmod(episode, folds)
        if fold == 0:
            order, row_folds = random.permutation(classes), spare_samplewise(labels, folds, seed + repeat)
        held_out_classes = np.roll(order, -fold * size)[:size]
        held_out = np.isin(labels, held_out_classes) | (row_folds == fold)
        if held_out.any():
            yield held_out


def fit_weights(
    episodes: Sequence[Episode],
    terms: Sequence[Term],
    samples: int,
    unseen_count: int,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Find the most probable weights.

    Parameters
    ----------
    episodes : list of Episode
        With none, the weights are the priors' means.
    terms : list of Term
        The J weights' priors. One of infinite precision stays at its mean.
    samples : int
        How many samples the episodes were drawn from. Together they count as that many, however they overlap.
    unseen_count : int
        How many unseen classes will compete. As in an episode, both sides then get half of the prior, up to
        `MOST_ODDS` for one class.
    start : (J,) ndarray, optional
        Where the search begins.

    Returns
    -------
    (J,) ndarray
    """
    means = np.array([term.mean for term in terms], dtype=float)
    if not episodes:
        return means
    found = _minimum(episodes, terms, samples, start).x
    if all(episode.is_trained.all() for episode in episodes):
        # Two classes cannot spare one. The offset then lies halfway up what their own samples gained.
        of_truth = torch.cat([x.scores.take_along_dim(x.labels[:, None, None], 1)[:, 0] for x in episodes])
        found[-1] -= max(float(of_truth.mean(0).cpu().numpy() @ (found - means)), 0) / 2
    seen_count = len(episodes[0].is_trained)
    found[-1] -= math.log(np.clip(seen_count / (unseen_count or seen_count), 1 / MOST_ODDS, MOST_ODDS))
    return found


def cost(episodes: Sequence[Episode], terms: Sequence[Term], samples: int) -> float:
    """The least value of the objective, in nats, by which two priors of equal precisions compare."""
    return float(_minimum(episodes, terms, samples).fun)


def _minimum(
    episodes: Sequence[Episode], terms: Sequence[Term], samples: int, start: np.ndarray | None = None
) -> "scipy.optimize.OptimizeResult":
    means = np.array([term.mean for term in terms], dtype=float)
    is_fixed = np.isinf([term.precision for term in terms])
    precisions = np.where(is_fixed, 0, [term.precision for term in terms])
    parts = [episode.for_likelihood() for episode in episodes]
    sample_weight = samples / sum(float(weights.sum()) for _, _, weights in parts)

    def objective(w: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = precisions @ (w - means) ** 2 / 2, precisions * (w - means)
        for episode, (scores, log_shares, weights) in zip(episodes, parts, strict=True):
            log_probabilities = (scores @ scores.new_tensor(w) + log_shares).log_softmax(1)
            truth = torch.arange(len(scores), device=scores.device), episode.labels
            value -= sample_weight * float(weights.double() @ log_probabilities[truth].double())
            errors = log_probabilities.exp_()
            errors[truth] -= 1
            slopes = (weights[:, None] * errors).flatten() @ scores.flatten(0, 1)
            gradient += sample_weight * slopes.cpu().numpy()
        return value, gradient

    bounds = [(x.mean, x.mean) if x.precision == math.inf else (x.least, None) for x in terms]
    start = means if start is None else start
    return scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-7}
    )


def estimate(episodes: Sequence[Episode], weights: Sequence[np.ndarray]) -> Estimate:
    """The accuracy to expect on new samples of seen and of unseen classes. Each episode has its `weights`."""
    pairs = zip(episodes, weights, strict=True)
    guesses = torch.cat([(x.scores @ x.scores.new_tensor(w)).argmax(1) for x, w in pairs]).cpu().numpy()
    labels = torch.cat([episode.labels for episode in episodes]).cpu().numpy()
    rows = np.concatenate([episode.rows for episode in episodes])
    was_trained = torch.cat([episode.is_trained[episode.labels] for episode in episodes]).cpu().numpy()

    def by_class(side: np.ndarray) -> dict[int, float]:
        if len(set(rows[side])) < FEWEST_FOR_ESTIMATE or len(set(labels[side])) < 2:
            return {}
        classes = np.unique(labels[side]).tolist()
        return {c: 100 * float(np.mean(guesses[side & (labels == c)] == c)) for c in classes}

    seen, unseen = by_class(was_trained), by_class(~was_trained)
    return Estimate(_mean(seen), _mean(unseen) if len(episodes[0].is_trained) > 3 else None, seen)


def _mean(by_class: Mapping[int, float]) -> float | None:
    return float(np.mean(list(by_class.values()))) if by_class else None


def among_held_out(episodes: Sequence[Episode], weights: Sequence[np.ndarray]) -> Validation | None:
    """The class-wise cross-validation accuracy: each episode's held-out classes, among themselves."""
    folds = []
    for episode, w in zip(episodes, weights, strict=True):
        classes, rows = (~episode.is_trained).nonzero()[:, 0], ~episode.is_trained[episode.labels]
        if len(classes) > 1:
            scores = episode.scores[rows][:, classes] @ episode.scores.new_tensor(w)
            labels = torch.searchsorted(classes, episode.labels[rows])
            likelihood = math.exp(-functional.cross_entropy(scores, labels))
            folds.append([100 * likelihood, accuracy_of(scores, labels), 100 / len(classes)])
    if len(folds) < 2:
        return None
    likelihood, accuracy, chance = np.mean(folds, axis=0).tolist()
    standard_error = float(np.std(folds, axis=0, ddof=1)[1] / len(folds) ** 0.5)
    return Validation(likelihood, accuracy, standard_error, chance)
