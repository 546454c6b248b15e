from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.decomposition import PCA
from sklearn.metrics import auc, recall_score

from synczsl.evaluation import evaluate as evaluation
from synczsl.evaluation.metrics import (
    SeenUnseenCurve,
    class_hits,
    components_for,
    contests,
    per_class_accuracy,
)
from tests.problems import METHODS, unit, zero_shot


def mean_recall(labels, predictions):
    return 100 * np.mean([np.mean(predictions[labels == c] == c) for c in np.unique(labels)])


def by_brute_force(scores, labels, seen, offset):
    predictions = (scores - offset * seen).argmax(1)
    s, u = (mean_recall(labels[side], predictions[side]) for side in (seen[labels], ~seen[labels]))
    return {"seen": s, "unseen": u, "harmonic_mean": 2 * s * u / (s + u) if s + u else 0}


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), min_size=1))
def test_per_class_accuracy_is_scikit_learns_macro_recall_over_classes_with_rows(pairs):
    labels, predictions = torch.tensor(pairs).T
    expected = 100 * recall_score(
        labels.numpy(), predictions.numpy(), labels=labels.unique().numpy(), average="macro"
    )
    assert float(per_class_accuracy(class_hits(predictions, labels, 6))) == pytest.approx(expected)


@given(st.integers(0, 999), st.booleans())
def test_the_seen_unseen_curve_equals_trying_every_offset(seed, with_ties):
    random, seen = np.random.default_rng(seed), np.array([True, False, True, True, False])
    labels = np.r_[0, 1, random.integers(5, size=25)]
    scores = random.normal(size=(27, 5)) + np.eye(5)[labels]
    scores = scores.round() if with_ties else scores
    curve = SeenUnseenCurve.of(contests(*map(torch.tensor, (scores, labels, seen))).numpy())
    leads = np.unique(scores[:, seen].max(1) - scores[:, ~seen].max(1))
    offsets = np.r_[leads[0] - 1, (leads[1:] + leads[:-1]) / 2, leads[-1] + 1]
    points = [by_brute_force(scores, labels, seen, offset) for offset in offsets]
    for offset, point in zip(offsets, points, strict=True):
        assert curve.at(offset) == pytest.approx(point, abs=1e-9)
    assert curve.ausuc == pytest.approx(
        auc(*([p[side] for p in points] for side in ("unseen", "seen"))) / 100
    )
    best = by_brute_force(scores, labels, seen, curve.best_offset())
    assert best["harmonic_mean"] == pytest.approx(max(point["harmonic_mean"] for point in points))


@pytest.fixture(scope="module")
def problem():
    return zero_shot(generalized=True, noise=0.4)


@pytest.fixture(scope="module")
def model(problem):
    return problem.model(problem.train(METHODS["eszsl"]))


@pytest.mark.parametrize("block", [5, 1000])
def test_evaluation_in_blocks_gives_the_figures_of_the_whole_table(monkeypatch, problem, model, block):
    monkeypatch.setattr(evaluation, "block_rows", lambda *_: block)
    task, seen = problem.task, model.seen.numpy()
    found = evaluation.evaluate(model, task, problem.features)
    scores = unit(problem.features) @ (unit(model.descriptions.numpy()) @ model.scorer.matrix.numpy()).T
    labels, ranked = task.labels[task.test_rows], 12 + np.argsort(-scores[task.test_rows, 12:])
    assert found.results["accuracy"] == pytest.approx(mean_recall(labels, ranked[:, 0]))
    assert found.results["per_class_accuracy"]["class 13"] == 100 * np.mean(ranked[labels == 13, 0] == 13)
    np.testing.assert_array_equal(found.predictions.rows, task.test_rows)
    np.testing.assert_array_equal(found.predictions.classes, ranked[:, :3])
    rows = np.r_[task.test_rows, task.test_seen_rows]
    for name, offset in [("calibrated", model.seen_offset), ("uncalibrated", 0)]:
        expected = by_brute_force(scores[rows], task.labels[rows], seen, offset)
        assert found.results["generalized"][name] == pytest.approx(expected)
    assert found.results["harmonic_mean"] == found.results["generalized"]["calibrated"]["harmonic_mean"]


def test_unseen_classes_with_no_rows_have_no_accuracy(problem, model):
    task = replace(problem.task, test_rows=np.arange(0))
    assert evaluation.evaluate(model, task, problem.features).results == {"accuracy": None}


@pytest.mark.parametrize("share", [0.5, 0.8, 0.95])
def test_the_count_of_components_is_scikit_learns(share):
    weights = np.random.default_rng(0).normal(size=(20, 12)) * 0.8 ** np.arange(12) + 3
    assert components_for(torch.tensor(weights), share) == PCA(share).fit(weights).n_components_


def test_one_stray_sample_drags_the_best_offset_but_not_the_central_one():
    seen = [[lead, 1, 1, 0] for lead in np.linspace(8, 12, 30)]
    unseen = [[lead, 1, 0, 1] for lead in [*np.linspace(-4, 0, 29), 7.8]]
    curve = SeenUnseenCurve.of(np.array(seen + unseen))
    assert curve.best_offset() == pytest.approx(7.9)
    assert curve.central_offset(30) == pytest.approx(4, abs=0.2)
