"""Testing a model on a task's test rows.

`evaluate` streams the rows through in blocks, so no table of rows × classes is ever held. `UpdateEvaluation`
measures what few-shot and transductive updates would gain; the model that is saved has neither.
"""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.data.dataset import FeatureRows
from synczsl.data.task import Task, ties
from synczsl.evaluation.metrics import (
    ExpectedCalibrationError,
    SeenUnseenCurve,
    accuracy_of,
    class_hits,
    contests,
    per_class_accuracy,
    tie_leaders,
)
from synczsl.evaluation.ranking import RankingMetrics
from synczsl.model.classifier import Candidates, Model, SynthesizedClassifier
from synczsl.model.updates import adapt, check_batch, few_shot_update
from synczsl.runtime import ranks
from synczsl.runtime.progress import Progress, Report, silent
from synczsl.runtime.validators import one_of, whole_number
from synczsl.solvers.rows import block_rows, stream

log = logging.getLogger(__name__)


MOST_DETAILED_CLASSES = 200  # Past this no figure could show each class, and no row's prediction is kept.
DRAWS = 5  # of the support set


@dataclass(frozen=True)
class Predictions:
    """For n test rows, the best three unseen classes or fewer. Classes are numbered as in the task."""

    rows: np.ndarray  # (n,)
    classes: np.ndarray  # (n, 3)
    scores: np.ndarray  # (n, 3)


@dataclass
class Evaluation:
    """A run's `results`, as results.json has them, and what its figures are drawn from."""

    results: dict[str, Any] = field(default_factory=lambda: {"accuracy": None})
    predictions: Predictions | None = None
    curve: SeenUnseenCurve | None = None


@torch.no_grad()
def evaluate(
    model: Model,
    task: Task,
    features: FeatureRows,
    hierarchy: Sequence[tuple[str, str]] = (),
    scenarios: Mapping[str, Sequence[str]] | None = None,
    report: Report = silent,
) -> Evaluation:
    """Test among the unseen classes; and among all, if the task holds test rows of seen classes.

    Parameters
    ----------
    model : Model
        With the task's classes, in the task's order.
    task : Task
        Names the test rows and their labels.
    features : (N, D) array
        Of every row of the task. Each rank reads its share.
    hierarchy : list of (str, str)
        Edges from parent to child. With any, ranking metrics are added.
    scenarios : dict of str to list of str, optional
        Nested sets of unseen classes for those metrics, narrowest first.
    report : callable
        Is given the `Progress` after each block.

    Returns
    -------
    Evaluation
        The same on every rank. Its accuracy is None without test rows, or with one unseen class.
    """
    if not len(task.test_rows):
        return Evaluation()
    first, device, unseen = task.seen_count, model.descriptions.device, task.classes[task.seen_count :]
    ranking = RankingMetrics(unseen, hierarchy, scenarios or {}, device) if hierarchy else None
    hits, best = torch.zeros(2, len(unseen), dtype=torch.int64, device=device), []
    classifier = model.classifier_for(model.own(range(first, len(task.classes))))
    calibration = ExpectedCalibrationError(device)
    descriptions = model.descriptions[first:].cpu().numpy()
    leaders = torch.as_tensor(tie_leaders(descriptions), device=device)
    for rows, scores, labels in _scored(classifier, task, features, task.test_rows, report):
        top = scores.topk(min(3, len(unseen)))
        truth, guess = labels - first, scores.max(1).indices
        hits += class_hits(truth.where(leaders[guess] == leaders[truth], guess), truth, len(unseen))
        if model.inverse_temperature:
            calibration.update((model.inverse_temperature * scores).softmax(1), truth)
        if ranking:
            ranking.update(scores, truth)
        if len(unseen) <= MOST_DETAILED_CLASSES:
            best.append((rows, top.indices.cpu().numpy() + first, top.values.cpu().numpy()))

    hits = ranks.total(hits).double()
    hits[0] /= leaders.bincount()[leaders]  # Classes that tie share each win, whichever is listed first.
    counts = zip(unseen, hits.T.tolist(), strict=True)
    by_class = {name: 100 * right / rows for name, (right, rows) in counts if rows}
    evaluation = Evaluation()
    if len(unseen) > 1:  # The only candidate is always right, which measures nothing.
        evaluation.results = {"accuracy": float(per_class_accuracy(hits)), "per_class_accuracy": by_class}
        if model.inverse_temperature:
            evaluation.results["calibration_error"] = calibration.error()
        if equal := ties(unseen, descriptions):
            evaluation.results["ties"] = equal
    best = [block for of_rank in ranks.gather(best) for block in of_rank]
    if best:
        evaluation.predictions = Predictions(*map(np.concatenate, zip(*best, strict=True)))
    if ranking:
        evaluation.results["ranking"] = ranking.result()
    if len(task.test_seen_rows):
        evaluation.curve = _seen_unseen_curve(model, task, features, report)
        evaluation.results |= _generalized_results(evaluation.curve, model.seen_offset or 0)
    return evaluation


def evaluation_bytes(classes: int, width: int, device: torch.device) -> int:
    """A block's features and their copies, its scores and theirs, and the classifiers in double precision."""
    return 4 * _block_size(classes, width, device) * (3 * width + 4 * classes) + 20 * classes * width


def _block_size(classes: int, width: int, device: torch.device) -> int:
    """A CPU's blocks would be too small to spread the cost of reading thousands of classifiers."""
    return block_rows(max(classes // 16 if device.type == "cpu" else classes, width), device)


def _scored(
    classifier: SynthesizedClassifier, task: Task, features: FeatureRows, rows: np.ndarray, report: Report
) -> Iterator[tuple[np.ndarray, Tensor, Tensor]]:
    """This rank's share of `rows` in blocks, with their scores and labels."""
    rows, device, done = ranks.share(rows), classifier.weight.device, 0
    size = _block_size(len(classifier.weight), features.shape[1], device)
    for block, tensor in stream(features, rows, size, device):
        yield block, classifier(tensor), torch.as_tensor(task.labels[block], device=device)
        done += len(block)
        report(Progress("evaluate", done, len(rows)))


def _seen_unseen_curve(model: Model, task: Task, features: FeatureRows, report: Report) -> SeenUnseenCurve:
    rows = np.concatenate([task.test_seen_rows, task.test_rows])
    without_offset = model.classifier(model.descriptions, places=range(len(model.classes)))
    blocks = _scored(without_offset, task, features, rows, report)
    ours = [contests(scores, labels, model.seen).cpu().numpy() for _, scores, labels in blocks]
    return SeenUnseenCurve.of(np.concatenate([block for part in ranks.gather(ours) for block in part]))


def _generalized_results(curve: SeenUnseenCurve, offset: float) -> dict[str, Any]:
    calibrated = curve.at(offset)
    details = {"calibrated": calibrated, "uncalibrated": curve.at(0), "area": curve.ausuc}
    headline = {"harmonic_mean": calibrated["harmonic_mean"], "base_accuracy": float(curve.seen[0])}
    return headline | {"generalized": details | {"seen_offset": offset}}


@dataclass(frozen=True)
class UpdateEvaluation:
    """Which updates to measure on the test rows.

    Attributes
    ----------
    shots : int or None
        How many test rows of each unseen class are taught; the others are scored.
    transductive : bool or "even"
        Whether to adapt to the test rows; with "even", as if all classes were equally frequent.
    """

    shots: int | None = None
    transductive: bool | str = False

    def __post_init__(self) -> None:
        if self.shots is not None:
            whole_number("shots", self.shots, 1)
        one_of("transductive", self.transductive, (False, True, "even"))

    @torch.no_grad()
    def measure(self, model: Model, task: Task, features: FeatureRows, seed: int) -> dict[str, Any]:
        """The results to add. All are among the unseen classes."""
        if self == UpdateEvaluation() or not len(task.test_rows) or len(task.classes) - task.seen_count < 2:
            return {}
        if model.prototype_space is None:
            log.warning("This model cannot be taught or adapted, so neither is measured.")
            return {}
        unseen = model.own(range(task.seen_count, len(task.classes)))
        check_batch(len(task.test_rows), model, len(unseen.labels))
        rows = torch.as_tensor(features[task.test_rows], dtype=torch.float32, device=model.seen.device)
        labels = task.labels[task.test_rows] - task.seen_count
        results: dict[str, Any] = {}
        if self.shots:
            results |= _few_shot(model, task.seen_count, rows, labels, self.shots, seed)
        if self.transductive:
            adapted = adapt(model, unseen, rows, even=self.transductive == "even")
            results["transductive_accuracy"] = _accuracy(model, adapted, rows, labels)
        return results


def _few_shot(
    model: Model, seen_count: int, rows: Tensor, labels: np.ndarray, shots: int, seed: int
) -> dict[str, Any]:
    by_class = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    if small := sum(len(members) <= shots for members in by_class):
        log.warning("%d unseen classes have at most %d rows; all but one of those are taught.", small, shots)
    random, unseen = np.random.default_rng(seed), range(seen_count, len(model.classes))
    before, after = [], []
    for _ in range(DRAWS):
        support = np.concatenate([random.permutation(members)[:-1][:shots] for members in by_class])
        queries = np.setdiff1d(range(len(labels)), support)
        names = [model.classes[seen_count + label] for label in labels[support]]
        updated = few_shot_update(model, rows[support.tolist()], names) if names else model
        before.append(_accuracy(model, model.own(unseen), rows[queries.tolist()], labels[queries]))
        after.append(_accuracy(updated, updated.own(unseen), rows[queries.tolist()], labels[queries]))
    details = {"shots": shots, "draws": DRAWS, "untaught_accuracy": float(np.mean(before))}
    return {"few_shot_accuracy": float(np.mean(after)), "few_shot": details}


def _accuracy(model: Model, candidates: Candidates, rows: Tensor, labels: np.ndarray) -> float:
    return accuracy_of(model.classifier_for(candidates)(rows), torch.as_tensor(labels, device=rows.device))
