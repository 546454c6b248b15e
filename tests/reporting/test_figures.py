import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.metrics import confusion_matrix

from synczsl.evaluation.evaluate import Predictions
from synczsl.model.evidence import nearest_seen
from synczsl.model.scorer import Bilinear
from synczsl.reporting.figures import best_scores, confusion, surface_figure
from synczsl.reporting.qualitative import choose_examples, sheets
from synczsl.tuning.search import Trial
from tests.reporting.helpers import SEEN, Swatches, outcome_of


@pytest.fixture(scope="module")
def outcome():
    return outcome_of()


def predicted(rows, winners, scores):
    return Predictions(np.array(rows), np.array(winners)[:, None], np.array(scores)[:, None])


def test_the_confusion_matrix_is_scikit_learns(outcome):
    predictions = outcome.evaluation.predictions
    truth = outcome.task.labels[predictions.rows]
    expected = 100 * confusion_matrix(truth, predictions.classes[:, 0], normalize="true")
    np.testing.assert_allclose(confusion(outcome.task, predictions), expected)


def test_a_ragged_surface_keeps_its_holes_and_the_best_over_other_axes():
    cells = [(1, 1, 1, 10), (1, 1, 2, 30), (1, 2, 1, 20), (2, 1, 1, 5)]
    trials = [Trial(0, {"a": a, "b": b, "c": c}, score, chosen=score == 30) for a, b, c, score in cells]
    np.testing.assert_array_equal(best_scores(trials, ["a", "b"])[1], [[30, 20], [5, np.nan]])
    later = [Trial(1, {"a": 1, "b": b, "c": 2}, 1, chosen=b == 2) for b in (1, 2)]
    figure = surface_figure(trials + later, "accuracy")
    labels = [(axes.get_xlabel(), axes.get_ylabel()) for axes in figure.axes]
    assert labels == [("a", "b"), ("c", "held-out accuracy (%)"), ("b", "held-out accuracy (%)")]
    assert surface_figure(trials[:1], "accuracy") is None


def test_the_surface_marks_the_chosen_point_and_not_a_rival_that_ties_with_it():
    grid = [Trial(0, {"a": a, "b": b}, 50 + a / 1e4, chosen=(a, b) == (1, 2)) for a in (1, 2) for b in (1, 2)]
    line = [Trial(1, {"a": a, "b": 2}, 50 + a / 1e4, chosen=a == 2) for a in (1, 2, 3)]
    on_map, on_line = (axes.get_lines()[-1] for axes in surface_figure(grid + line, "likelihood").axes)
    assert on_map.get_xydata().tolist() == [[0, 1]]
    assert on_line.get_xydata().tolist() == [[1, 50.0002]]


def test_examples_follow_the_scores(outcome):
    # Rows 16 to 19 belong to class 4, and rows 20 to 23 to class 5.
    predictions = predicted([16, 17, 18, 19, 20, 21], [4, 4, 5, 6, 4, 4], [1, 5, 2, 3, 4, 6])
    assert choose_examples(outcome.task, predictions, 4) == ([5, 1, 4, 0], [5], [1], [3])
    assert choose_examples(outcome.task, predictions, 6) == ([3], [3], [], [])


@pytest.mark.parametrize(("winner", "is_marked"), [(4, False), (5, True)])
def test_only_a_mistake_is_framed_in_red(outcome, winner, is_marked):
    pages = dict(sheets(outcome.task, outcome.model, predicted([16], [winner], [1]), Swatches()))
    for content in pages.values():
        pixels = np.asarray(Image.open(io.BytesIO(content)))
        assert ((pixels[..., 0] > 180) & (pixels[..., 1] < 80)).any() == is_marked


def test_nearest_seen_classes_carry_the_graphs_weights_or_else_cosines(outcome):
    unit = outcome.model.descriptions / outcome.model.descriptions.norm(dim=1, keepdim=True)
    weights = softmax(-4 * cdist(unit[SEEN:], unit[:SEEN], "sqeuclidean"), axis=1)
    cosines = 1 - cdist(unit[SEEN:], unit[:SEEN], "cosine")
    bilinear = replace(outcome.model, scorer=Bilinear(matrix=torch.eye(5)))
    for model, expected, word in ((outcome.model, weights, "weights"), (bilinear, cosines, "cosine")):
        classes, values, meaning = nearest_seen(model, model.descriptions[SEEN:])
        np.testing.assert_array_equal(classes, np.argsort(-expected)[:, :3])
        np.testing.assert_allclose(values, -np.sort(-expected)[:, :3])
        assert word in meaning


def test_the_surface_names_each_score_and_leads_with_the_summarys():
    first = [Trial(0, {"a": a}, 45.3 + a, a == 2, 70 + a, simplified=True) for a in (1, 2)]
    last = [Trial(1, {"a": a}, 35.7 - a, a == 1, 67.4 - a) for a in (1, 2)]
    figure = surface_figure(first + last, "likelihood")
    assert [axes.get_title("left") or axes.get_title() for axes in figure.axes] == [
        "Stage 1 of 2, on a simplified model\nchosen (red): likelihood 47.3 %, accuracy 72.0 %",
        "Stage 2 of 2, on the full model\nchosen (red): likelihood 34.7 %, accuracy 66.4 %",
    ]
    assert figure.texts[0].get_text().endswith("accuracy 66.40 %")
