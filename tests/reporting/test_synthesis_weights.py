from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist, pdist
from scipy.special import softmax

from synczsl import ZeroShotClassifier
from synczsl.reporting.figures import synthesis_figure, synthesis_weights

SEEN, UNSEEN = 8, 14
DESCRIPTIONS = np.random.default_rng(0).random((SEEN + UNSEEN, 6))


def fitted(method="sync", descriptions=DESCRIPTIONS, **arguments):
    y = np.repeat(np.arange(SEEN), 3)
    X = descriptions[y] + 0.1 * np.random.default_rng(1).normal(size=(len(y), 6))
    estimator = ZeroShotClassifier(method, lam=1e-2, folds=0, calibrate=False, **arguments)
    return estimator.fit(X, y, descriptions)._predictor.model


@pytest.fixture(scope="module")
def model():
    return fitted(sigma=0.5)


def test_the_weights_are_equation_2_under_their_seen_classes_names(model):
    found = synthesis_weights(model)
    unit = DESCRIPTIONS / np.linalg.norm(DESCRIPTIONS, axis=1, keepdims=True)
    distances = cdist(unit[list(map(int, found.classes))], unit[list(map(int, found.phantoms))])
    width = 0.5 * np.quantile(pdist(unit[:SEEN]), 0.5, method="lower")
    np.testing.assert_allclose(found.weights, softmax(-((distances / width) ** 2), axis=1), rtol=1e-5)
    assert found.weights.shape == (12, SEEN)


def test_the_figure_draws_those_weights_and_names_the_largest(model):
    found, figure = synthesis_weights(model), synthesis_figure(model)
    bars = [axes.collections[0].get_segments() for axes in figure.axes]
    heights = np.array([[end[1] - start[1] for start, end in panel] for panel in bars])
    np.testing.assert_allclose(heights, found.weights, atol=1e-9)
    assert len({axes.get_ylim() for axes in figure.axes}) == 1
    largest = sorted(zip(found.weights[0], found.phantoms, strict=True), reverse=True)[:3]
    expected = [found.classes[0], *(f"{weight:.3f}  {name}" for weight, name in largest)]
    first = figure.axes[0]
    assert [first.get_title("left") or first.get_title(), *(x.get_text() for x in first.texts)] == expected
    assert "first 12 of 14" in figure.get_suptitle()


def test_sync_plus_gives_the_weights_that_its_classifiers_are_made_of():
    options = {"shrinkage": 1, "power": 0.5, "balance": 0.25, "ridge": 0.3, "evenness": 0}
    model = fitted("sync_plus", sigma=1, options=options)
    found, scorer = synthesis_weights(model), model.scorer
    classifiers, _ = scorer.synthesize(model.space.embed(model.descriptions[~model.seen][:12]))
    bases = scorer.shares @ scorer.directions
    torch.testing.assert_close(torch.as_tensor(found.weights) @ bases, classifiers)
    assert sorted(found.phantoms) == list("01234567")


def test_phantoms_that_are_no_seen_class_are_numbered():
    assert synthesis_weights(fitted(sigma=1, options={"ratio": 0.25})).phantoms == ["phantom 1", "phantom 2"]
    more = synthesis_weights(fitted(sigma=1, options={"ratio": 1.25})).phantoms
    assert sorted(more) == [*"01234567", "phantom 10", "phantom 9"]


def test_seen_classes_that_share_a_description_are_each_named_once():
    twins = DESCRIPTIONS[[0, 0, *range(2, 10)]]
    assert sorted(synthesis_weights(fitted(descriptions=twins, sigma=1)).phantoms) == list("01234567")


def test_there_is_no_figure_without_a_graph_or_an_unseen_class(model):
    assert synthesis_figure(fitted("conse", options={"top": 2})) is None
    assert synthesis_figure(replace(model, seen=torch.ones_like(model.seen))) is None
