"""Methods that start from CLIP's text classifier, against their formulas."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression

from synczsl.evaluation.evaluate import evaluate
from synczsl.methods import Exemplar
from synczsl.methods.clip_baselines import LinearProbe, TipAdapter
from synczsl.tuning.calibration import class_folds_like
from tests.problems import TEXT_METHODS, unit, with_clip

pytestmark = pytest.mark.usefixtures("few_episodes")

PROBLEM = with_clip()
ROWS, TEXTS = unit(PROBLEM.features), PROBLEM.task.descriptions["clip"].values
LABELS, TRAIN = PROBLEM.task.labels, PROBLEM.task.train_rows
CLIP = 100 * ROWS @ TEXTS.T


def scores_of(method, problem=PROBLEM, **tuning):
    """(N, C), less each row's mean, which decides nothing."""
    model = problem.model(problem.train(method, **tuning))
    with torch.no_grad():
        return centred(model.classifier(model.descriptions)(torch.tensor(problem.features).float()).numpy())


def centred(scores):
    return scores - scores.mean(1, keepdims=True)


def test_cosine_is_the_text_classifier():
    np.testing.assert_allclose(scores_of(TEXT_METHODS["cosine"]), centred(CLIP), atol=1e-3)


@pytest.mark.parametrize("name", ["exemplar", "sync_plus"])
@pytest.mark.slow
def test_at_zero_weights_the_blend_is_clip_alone(name):
    method = replace(TEXT_METHODS[name], blend=0, seen_weight=0)
    np.testing.assert_allclose(scores_of(method), centred(CLIP), atol=1e-3)


@pytest.mark.parametrize("name", ["exemplar", "sync_plus"])
@pytest.mark.slow
def test_at_a_blend_of_one_clips_score_has_no_part(name):
    method = replace(TEXT_METHODS[name], blend=1, seen_weight=0)
    other_scale = replace(PROBLEM, task=replace(PROBLEM.task, text=replace(PROBLEM.task.text, logit_scale=7)))
    np.testing.assert_allclose(scores_of(method), scores_of(method, other_scale), atol=1e-3)


def test_a_seen_class_adds_the_gaussian_around_its_own_mean():
    method = replace(TEXT_METHODS["exemplar"], blend=0, seen_weight=0.5, seen_ridge=1e-6)
    means = np.stack([ROWS[TRAIN][LABELS[TRAIN] == label].mean(0) for label in range(12)])
    covariance = np.cov((ROWS[TRAIN] - means[LABELS[TRAIN]]).T, ddof=0)
    precision = np.linalg.inv(covariance + np.trace(covariance) / 12 * np.eye(12))
    apart = ROWS[:, None] - means
    expected = CLIP[:, :12] - 0.5 * np.einsum("ncd,de,nce->nc", apart, precision, apart) / 2
    np.testing.assert_allclose(centred(scores_of(method)[:, :12]), centred(expected), atol=0.02)


def test_tip_adapter_follows_its_formula():
    affinities = np.exp(-3 * (1 - ROWS @ ROWS[TRAIN].T))
    expected = CLIP + 2 * affinities @ np.eye(16)[LABELS[TRAIN]]
    np.testing.assert_allclose(scores_of(TipAdapter(alpha=2, beta=3)), centred(expected), atol=1e-3)


def test_the_linear_probe_is_scikit_learns_logistic_regression():
    oracle = LogisticRegression(C=1 / (1e-3 * len(TRAIN)), fit_intercept=False, tol=1e-8)
    expected = oracle.fit(ROWS[TRAIN], LABELS[TRAIN]).decision_function(ROWS)
    np.testing.assert_allclose(
        centred(scores_of(LinearProbe(lam=1e-3))[:, :12]), centred(expected), atol=0.15
    )


@pytest.mark.parametrize("name", ["exemplar", "sync_plus"])
def test_with_too_few_seen_classes_the_unseen_keep_their_text_classifiers(name):
    problem = with_clip(3, 4)
    clip = 100 * unit(problem.features) @ problem.task.descriptions["clip"].values[3:].T
    scores = scores_of(replace(TEXT_METHODS[name], blend=None), problem)
    np.testing.assert_allclose(centred(scores[:, 3:]), centred(clip), atol=1e-3)


def test_attributes_make_up_for_text_vectors_that_say_little():
    problem = with_clip(24, 8, kinds=("attributes", "clip"), text_noise=5)
    cosine, ours = (
        evaluate(problem.model(problem.train(method)), problem.task, problem.features).results["accuracy"]
        for method in (TEXT_METHODS["cosine"], Exemplar(shrinkage=1, power=1, balance=0, evenness=0))
    )
    assert ours > cosine + 30


@pytest.mark.parametrize(("seen", "unseen", "folds"), [(198, 197, 2), (150, 50, 4), (10, 90, 2), (40, 0, 5)])
def test_calibrated_stacking_holds_out_the_tasks_own_share_of_classes(seen, unseen, folds):
    assert class_folds_like(seen, unseen) == folds
