from dataclasses import replace

import numpy as np
import pytest
import torch

from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluate
from synczsl.evaluation.metrics import SeenUnseenCurve
from synczsl.methods.sync.plain import SynC
from synczsl.model.scorer import Bilinear
from synczsl.pipeline import plan as memory
from synczsl.pipeline.trainer import Trainer
from synczsl.training.method import Context, Fit, Method
from synczsl.tuning.calibration import tune_calibrated_stacking
from synczsl.tuning.tuner import Tuner
from tests.problems import CPU, LOSSES, METHODS, training_set, zero_shot


def test_combined_sources_cross_validate_no_worse_than_either_alone():
    def score(*kinds, weight=None):
        method = SynC(lam=[2**-6, 2**-10], sigma=[0.5, 1, 2], weight=weight)
        return zero_shot(kinds=kinds, noise=0.4).train(method).selection.validation.likelihood

    kinds = "attributes", "word_vectors"
    for both in (kinds, kinds[::-1]):  # The first source decides the folds.
        alone = score(both[0])
        assert score(*both, weight=1) == pytest.approx(alone)
        assert score(*both) >= alone


def test_test_rows_have_no_say_in_training():
    problem = zero_shot(generalized=True)
    features = problem.features.copy()
    features[np.r_[problem.task.test_rows, problem.task.test_seen_rows]] = np.nan
    first, second = (p.train(METHODS["struct"]) for p in (problem, replace(problem, features=features)))
    assert (first.selection, first.seen_offset) == (second.selection, second.seen_offset)
    assert torch.equal(first.fit.scorer.bases, second.fit.scorer.bases)


def test_a_context_used_twice_carries_nothing_from_one_training_to_the_next():
    context, method = Context(), METHODS["costa"]
    zero_shot(seed=1).train(method, context)
    assert zero_shot().train(method, context).fit.metrics == zero_shot().train(method).fit.metrics


class Favouring(Method):
    """On one-hot features a class scores 1 on its own rows, and 3 more everywhere if it was trained on."""

    def stages(self, classes, sources):
        return []

    def fit(self, seen, hyper, context):
        return Fit(Bilinear(matrix=torch.eye(10) + 3 * seen.embeddings.sum(0)[:, None]))


def test_calibration_finds_a_known_bias_towards_seen_classes():
    labels = np.repeat(range(10), 5)
    seen = training_set(np.eye(10)[labels], labels, np.eye(10))
    assert tune_calibrated_stacking(Favouring(), seen, {}, Context())[1] == pytest.approx(3)


class Watched(Favouring):
    """Notes the rows, numbered by their last feature, that each fit learns from and that it then scores."""

    def __init__(self):
        self.trained, self.scored = [], []

    def fit(self, seen, hyper, context):
        self.trained.append(set(seen.rows.features[:, -1].tolist()))
        scorer = Bilinear(matrix=torch.eye(10, 11))
        scorer.encode = lambda features: self.scored.append(set(features[:, -1].tolist())) or features
        return Fit(scorer)


def test_calibration_scores_each_folds_held_out_rows_with_a_fit_that_never_saw_them():
    labels, method = np.repeat(range(10), 5), Watched()
    seen = training_set(np.c_[np.eye(10)[labels], np.arange(50)], labels, np.eye(10))
    tune_calibrated_stacking(method, seen, {}, Context())
    assert [len(rows) for rows in method.scored] == [2 * 5 + 8] * 5  # two classes, and a row of each other
    for trained, scored in zip(method.trained, method.scored, strict=True):
        assert (len(trained), trained & scored) == (32, set())


def test_calibration_counts_a_class_apart_in_each_fold(monkeypatch):
    """Else a class's many rows as an unseen class would thin out its few as a seen one."""
    labels, curves = np.repeat(range(10), 5), []
    of = SeenUnseenCurve.of
    monkeypatch.setattr(SeenUnseenCurve, "of", lambda rows: curves.append(rows) or of(rows))
    tune_calibrated_stacking(Favouring(), training_set(np.eye(10)[labels], labels, np.eye(10)), {}, Context())
    _, _, is_seen, classes = curves[0].T
    assert len(set(classes)) == 50
    assert not set(classes[is_seen == 1]) & set(classes[is_seen == 0])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_calibration_with_a_single_spare_row_is_finite(seed):
    labels = np.array([0, 1, 2, 2])
    seen = training_set(np.eye(10)[labels], labels, np.eye(10)[:3])
    assert np.isfinite(tune_calibrated_stacking(Favouring(), seen, {}, Context(seed=seed))[1])


def test_calibration_raises_the_harmonic_mean_on_test_rows():
    problem = zero_shot(30, 8, generalized=True, rows=20, width=24, attributes=12, noise=0.4)
    model = problem.model(problem.train(SynC(lam=2**-12, sigma=0.7), folds=0))
    results = evaluate(model, problem.task, problem.features).results["generalized"]
    assert results["calibrated"]["harmonic_mean"] > results["uncalibrated"]["harmonic_mean"] + 5


@pytest.mark.parametrize(
    ("trainer", "labels", "message"),
    [
        (Trainer(SynC()), [0, 0], "needs 2 seen classes"),
        (Trainer(SynC(), generalized=True), [0, 1, 1], "needs 3 seen classes"),
        (Trainer(SynC(lam=1), Tuner(folds=0)), [0, 1], "give a number to semantic.sigma"),
        (Trainer(SynC(), generalized=True), range(10), "needs spare rows"),
        (Trainer(SynC(lam=-1)), range(10), "loss.lam must be"),
    ],
)
def test_what_cannot_work_is_refused_from_the_labels_alone(trainer, labels, message):
    with pytest.raises(InputError, match=message):
        trainer.check(np.array(labels), 1)


def test_training_that_cannot_fit_in_memory_is_refused_with_its_need(monkeypatch):
    monkeypatch.setattr(memory, "bytes_available", lambda _: 10e9)
    imagenet = memory.Size(1_280_000, 1024, 1000, 21_842), 0, CPU
    memory.check_memory(SynC(), *imagenet)
    with pytest.raises(InputError, match=r"needs about 10\.5 GB on cpu, and 10\.0 GB are free"):
        memory.check_memory(SynC(LOSSES["cs"]), *imagenet)
