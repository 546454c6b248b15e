"""The shares of a margin, against the scores that they must add up to, and against closed forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

from synczsl import ZeroShotClassifier
from synczsl.model.evidence import (
    CLIP_SCORE,
    FEW_SHOT,
    NAMES,
    STACKING,
    TRAINING_IMAGES,
    TRANSDUCTIVE,
    _are_measurements,
)
from synczsl.predictor import Predictor
from tests.problems import METHODS, TEXT_METHODS, draw, unit, with_clip, zero_shot

pytestmark = pytest.mark.usefixtures("few_episodes")

X, Y, VALUES = draw(classes=16, width=8, attributes=5)
COLUMNS = ["red", "tall", "furry", "loud", "wet"]
TABLE = pd.DataFrame(VALUES, columns=COLUMNS)


def explained(problem, method):
    predictor = Predictor(problem.model(problem.train(method)))
    batches, candidates = predictor.batches(problem.features), predictor.candidates()
    scores = torch.cat(list(predictor.scores(batches, candidates))).numpy()
    return list(predictor.explanations(batches, candidates)), scores


def check_sums(explanations, scores):
    second, first = np.sort(scores, axis=1)[:, -2:].T
    for explanation, margin in zip(explanations, first - second, strict=True):
        shares = np.array(list(explanation.evidence.values()))
        assert explanation.margin == pytest.approx(margin, abs=1e-5)
        assert shares.sum() == pytest.approx(margin, abs=0.01 * abs(shares).sum() + 1e-5)
        assert (np.diff(abs(shares)) <= 0).all()


def fitted(method, table=TABLE, **settings):
    model = ZeroShotClassifier(method, folds=2, **settings)
    return model.fit(X[Y < 12], Y[Y < 12], table)


@pytest.mark.parametrize("name", ["ovo", "plus", "exemplar", "conse", "costa", "eszsl"])
@pytest.mark.parametrize("kinds", [("attributes",), ("binary", "word_vectors")])
@pytest.mark.slow
def test_the_shares_add_up_to_the_margin(name, kinds):
    check_sums(*explained(zero_shot(8, 3, kinds=kinds, attributes=8), METHODS[name]))


@pytest.mark.parametrize("name", TEXT_METHODS)
def test_clips_score_and_the_training_images_are_shown_as_such(name):
    problem = with_clip(8, 3, kinds=("attributes", "clip"), generalized=True)
    explanations, scores = explained(problem, TEXT_METHODS[name])
    check_sums(explanations, scores)
    names = {name for each in explanations for name in each.evidence}
    assert (NAMES if name == "fusion" else CLIP_SCORE) in names
    assert (TRAINING_IMAGES in names) == (name != "cosine")


def test_where_clip_alone_decides_its_share_is_the_whole_margin():
    explanations, _ = explained(with_clip(8, 3), replace(TEXT_METHODS["exemplar"], blend=0, seen_weight=0))
    assert all(each.evidence == {CLIP_SCORE: pytest.approx(each.margin, abs=1e-4)} for each in explanations)


def test_a_bilinear_methods_shares_are_its_line_integral():
    model = fitted("eszsl")
    (explanation,) = model.explain(X[:1])
    pull = model._predictor.model.scorer.matrix.numpy() @ unit(X[:1])[0]
    start, end = VALUES[explanation.runner_up], VALUES[explanation.label]
    points = start + (np.arange(2000)[:, None] + 0.5) / 2000 * (end - start)
    gradients = (pull - unit(points) * (unit(points) @ pull)[:, None]) / np.linalg.norm(points, axis=1)[
        :, None
    ]
    expected = dict(zip(COLUMNS, gradients.mean(0) * (end - start), strict=True))
    assert explanation.evidence == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_an_attribute_that_two_classes_share_has_no_part_and_inputs_differ():
    pair = {"one": [1, 0, 1, 0, 1], "other": [1, 0, 0, 1, 1]}
    with torch.inference_mode():
        first, second = fitted("exemplar", options={"power": 0.5}).explain(X[Y == 13][:2], pair)
    assert first.evidence.keys() == second.evidence.keys() == {"furry", "loud"}
    assert first.evidence != second.evidence
    assert first.heatmap is None


@pytest.mark.slow
def test_updates_and_calibrated_stacking_have_shares_of_their_own():
    model = fitted("exemplar", generalized=True)
    model.partial_fit(X[Y >= 14][:6], [99 if label == 15 else label for label in Y[Y >= 14][:6]])
    model = model.adapt(X, even=True)
    explanations = model.explain(X)
    check_sums(explanations, model.decision_function(X))
    offset = model._predictor.model.seen_offset
    for each in explanations:
        pair = each.label, each.runner_up
        assert each.evidence.get(STACKING, 0) == pytest.approx(-offset * ((pair[0] < 12) - (pair[1] < 12)))
        assert (FEW_SHOT in each.evidence) == bool({14, 99} & set(pair))
        assert TRANSDUCTIVE in each.evidence


def test_words_are_named():
    words = np.array(COLUMNS)
    texts = {label: " ".join(np.repeat(words, (4 * row).astype(int) + 1)) for label, row in enumerate(VALUES)}
    model = fitted("sync", texts, semantic="text", lam=1e-3, sigma=1)
    explanations = model.explain(X[:9])
    check_sums(explanations, model.decision_function(X[:9]))
    assert {name for each in explanations for name in each.evidence} <= set(COLUMNS)


def test_a_method_with_thresholds_and_a_lone_candidate_give_no_shares():
    model = fitted("dap", lam=1e-3)
    assert not any(each.evidence for each in model.explain(X[:5]))
    (lone,) = model.explain(X[:1], {"only": VALUES[0]})
    assert (lone.label, lone.runner_up, lone.evidence) == ("only", None, {})


def test_percentages_are_no_measurements():
    percentages = torch.tensor([[0.0, 40.0], [90.0, 3.0]])
    assert _are_measurements(percentages).tolist() == [False, False]
    assert _are_measurements(torch.tensor([[0.0, 40.0], [1.0, 3.0]])).tolist() == [False, True]
