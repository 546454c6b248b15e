"""Scoring a saved model on labelled examples."""

import logging
from collections import Counter
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import torch

from synczsl.data.digests import MOST_SAMPLES, are_among, digests_of
from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.evaluation.metrics import ExpectedCalibrationError, harmonic_mean, tie_leaders
from synczsl.inputs.batches import Batch
from synczsl.inputs.labelled import Labelled
from synczsl.model.classifier import Candidates, Model, TopK

log = logging.getLogger(__name__)

MOST_CONFUSIONS = 10


def scorable(examples: Labelled, model: Model, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
    """Which examples count, and each one's class among the `candidates`. Those left out are named."""
    place_of = {label: place for place, label in enumerate(candidates.labels)}
    truth = np.array([place_of.get(label, -1) for label in examples.labels])
    others = Counter(label for label in examples.labels if label not in place_of)
    known = [label for label in others if label in model.classes]
    unknown = [label for label in others if label not in known]
    if not (truth >= 0).any():
        fix = "Add --among all" if known else "Describe them with --classes FILE"
        raise InputError(
            f"None of the examples' classes, {listed(map(str, others), 4)}, is a candidate. {fix}."
        )
    for labels, cause in ((known, "no candidates (see --among)"), (unknown, "unknown to the model")):
        if labels:
            count = sum(others[label] for label in labels)
            log.warning("%d examples are left out: %s are %s.", count, listed(map(str, labels), 4), cause)

    is_learned = (truth >= 0) & were_learned(examples, model)
    kept = np.flatnonzero((truth >= 0) & ~is_learned)
    if not len(kept):  # A program may use them to see that teaching took, so they are not refused.
        log.warning("These are all training examples, so the scores say nothing of new ones. Give others.")
        kept = np.flatnonzero(is_learned)
    elif is_learned.any():
        log.warning("%d training examples of seen or taught classes are left out.", is_learned.sum())
    return kept, truth[kept]


def were_learned(examples: Labelled, model: Model) -> np.ndarray:
    """(N,): whether `model` may have learned from each of the `examples`.

    Those are of a class that it has had samples of. Either it knows them again, or their files mark others
    for testing and not them.
    """
    has_samples = model.seen | (model.updates.counts > 0) if model.updates else model.seen
    learned_classes = set(compress(model.classes, has_samples.tolist()))
    is_learned = np.array([label in learned_classes for label in examples.labels])
    is_known = np.zeros_like(is_learned)
    is_known[is_learned] = are_among(example_digests(examples.batches, is_learned), model.digests)
    if examples.is_test.any():
        is_known |= is_learned & ~examples.is_test
    elif is_learned.any() and (len(model.digests) == MOST_SAMPLES or not model.digests.any(1).all()):
        log.warning("This model does not know all its training samples again, so any here flatter the score.")
    return is_known


def example_digests(batches: Sequence[Batch], is_wanted: np.ndarray) -> np.ndarray:
    """(n, 2): those of the inputs in `batches` that `is_wanted` (N,) marks."""
    starts = np.cumsum([len(batch.names) for batch in batches])[:-1]
    pairs = zip(batches, np.split(is_wanted, starts), strict=True)
    return np.concatenate([digests_of(x.features, x.photos, np.flatnonzero(wanted)) for x, wanted in pairs])


def example_metrics(best: TopK, truth: np.ndarray, candidates: Candidates) -> dict[str, Any]:
    """Measure predictions against the truth.

    Parameters
    ----------
    best : TopK
        The predictions for n examples.
    truth : (n,) ndarray
        Their classes, as places among the candidates.
    candidates : Candidates
        The classes that were chosen among.

    Returns
    -------
    dict
        Accuracies in percent, each averaged over classes; the calibration error; and the commonest
        mistakes.
    """
    classes, labels = np.unique(truth), candidates.labels

    def by_class(credit: np.ndarray) -> np.ndarray:
        return 100 * np.bincount(truth, credit)[classes] / np.bincount(truth)[classes]

    leaders = _tie_leaders(candidates)
    guesses = best.places[:, 0]
    # Classes that tie share each win, as in a run's own results.
    accuracies = by_class((leaders[guesses] == leaders[truth]) / np.bincount(leaders)[leaders[truth]])
    is_hit = best.places == truth[:, None]
    within = {str(k): float(by_class(is_hit[:, :k].any(1)).mean()) for k in range(2, is_hit.shape[1] + 1)}
    metrics = {
        "accuracy": float(accuracies.mean()),
        "top_k_accuracy": {"1": float(accuracies.mean()), **within},
        "calibration_error": _calibration_error(best, is_hit[:, 0]),
        "unfamiliar": None if np.isnan(best.probabilities).any() else 100 * float(best.unfamiliar.mean()),
        "examples": len(truth),
        "classes": len(classes),
        "candidates": len(labels),
        "per_class_accuracy": {str(labels[c]): float(x) for c, x in zip(classes, accuracies, strict=True)},
        "confusions": _confusions(truth, guesses, labels),
    }
    is_seen = candidates.seen.cpu().numpy()[classes]
    if is_seen.any() and not is_seen.all():
        seen, unseen = float(accuracies[is_seen].mean()), float(accuracies[~is_seen].mean())
        metrics |= {"seen": seen, "unseen": unseen, "harmonic_mean": float(harmonic_mean(seen, unseen))}
    return metrics


def _tie_leaders(candidates: Candidates) -> np.ndarray:
    """(C,): for each unseen class, the first with the very same classifier. A seen class leads itself."""
    parts = [candidates.descriptions, (candidates.seen * candidates.seen.cumsum(0))[:, None]]
    if candidates.updates:
        parts.append(candidates.updates.sums)
    return tie_leaders(np.hstack([part.cpu().numpy() for part in parts]))


def _calibration_error(best: TopK, is_right: np.ndarray) -> float | None:
    if np.isnan(best.probabilities).any():
        return None
    error = ExpectedCalibrationError(torch.device("cpu"))
    error.add(torch.from_numpy(best.probabilities[:, 0]), torch.from_numpy(is_right))
    return error.error()


def _confusions(truth: np.ndarray, guesses: np.ndarray, labels: Sequence[Any]) -> list[dict[str, Any]]:
    """The commonest mistakes, with their share of the true class's examples in percent."""
    sizes, wrong = np.bincount(truth), truth != guesses
    counts = Counter(zip(truth[wrong].tolist(), guesses[wrong].tolist(), strict=True))
    confusions = []
    for (true, guess), count in counts.most_common(MOST_CONFUSIONS):
        share = 100 * count / sizes[true]
        confusions.append({"class": labels[true], "predicted": labels[guess], "count": count, "share": share})
    return confusions
