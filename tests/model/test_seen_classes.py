"""A seen class is known by its name, in every scorer that keeps what its samples taught."""

import copy

import numpy as np
import pytest
import torch

from synczsl import ZeroShotClassifier
from tests.problems import draw_clip, unit

X, LABELS, _, TEXTS = draw_clip(10)
NAMES = np.array([f"class {number}" for number in range(10)])
SEEN = LABELS < 7
BLEND = {"blend": 0.3, "seen_weight": 0.5, "seen_ridge": 0.3, "shrinkage": 1, "ridge": 0.1, "power": 0.7}
BLEND |= {"balance": 0.5, "evenness": 1}
SETTINGS = {
    "exemplar": {"sigma": 1, "options": BLEND, "folds": 0},
    "sync_plus": {"sigma": 1, "lam": 0.01, "options": BLEND, "folds": 0, "calibrate": False},
    "linear_probe": {"lam": 0.01, "folds": 0, "calibrate": False},
    "tip_adapter": {"options": {"alpha": 2, "beta": 4}, "folds": 0, "calibrate": False},
    "fusion": {"folds": 2, "calibrate": False},
}


def described(texts):
    return dict(zip(NAMES.tolist(), texts, strict=True))


def fitted(method, texts=TEXTS):
    model = ZeroShotClassifier(method, semantic="clip", generalized=True, seen_offset=1, **SETTINGS[method])
    return model.fit(X[SEEN], NAMES[LABELS[SEEN]], described(texts))


@pytest.fixture(scope="module", params=SETTINGS)
def model(request):
    return fitted(request.param)


@pytest.mark.parametrize("texts", [TEXTS.round(4), TEXTS.astype(np.float16)], ids=["rounded", "half"])
def test_rounded_descriptions_give_the_same_scores_in_silence(model, texts, caplog):
    assert model.decision_function(X, described(texts)) == pytest.approx(model.decision_function(X), abs=0.1)
    assert model.decision_function(X, texts) == pytest.approx(model.decision_function(X), abs=0.1)
    assert "seen class" not in caplog.text


def test_a_new_description_changes_only_the_text_classifier_and_is_named(model, caplog):
    texts = TEXTS.copy()
    texts[2] = unit(TEXTS[[2]] + 0.1 * np.eye(12)[0])[0]
    change = model.decision_function(X, described(texts)) - model.decision_function(X)
    along_text = unit(X) @ (texts[2] - TEXTS[2])
    scale = change[:, 2] @ along_text / (along_text @ along_text)
    assert change == pytest.approx(scale * np.outer(along_text, np.eye(10)[2]), abs=1e-3)
    assert "'class 2' are seen classes with new descriptions" in caplog.text


def test_a_new_name_does_not_get_a_seen_classs_classifier(model, caplog):
    scores = model.decision_function(X, {"twin": TEXTS[2], "near": TEXTS[2] + 1e-4 * np.eye(12)[0] * 2})
    assert scores[:, 0] == pytest.approx(scores[:, 1], abs=0.05)
    assert "'twin', 'near' have seen classes' descriptions but not their names" in caplog.text


def test_names_hold_through_a_file_a_module_and_explanations(model, tmp_path):
    model.save(tmp_path)
    given = dict(reversed(described(TEXTS.round(3)).items()))
    loaded, scores = ZeroShotClassifier.load(tmp_path), model.decision_function(X[:4])[:, ::-1]
    assert loaded.to_module(given)(torch.tensor(X[:4])).numpy() == pytest.approx(scores, abs=0.5)
    for explanation in loaded.explain(X[:4], given):
        assert sum(explanation.evidence.values()) == pytest.approx(explanation.margin, abs=0.05)


def test_teaching_with_rounded_descriptions_keeps_the_seen_classifiers():
    model, new = fitted("exemplar"), LABELS == 9
    taught = copy.copy(model).partial_fit(X[new], NAMES[LABELS[new]], described(TEXTS.round(3)))
    assert taught.decision_function(X)[:, :7] == pytest.approx(model.decision_function(X)[:, :7], abs=0.5)
    adapted = model.adapt(X, even=True)
    rounded = adapted.decision_function(X, described(TEXTS.round(4)))
    assert rounded == pytest.approx(adapted.decision_function(X), abs=0.1)


@pytest.mark.parametrize("method", ["linear_probe", "tip_adapter", "fusion"])
def test_samples_tell_seen_classes_with_equal_descriptions_apart(method, caplog):
    texts, pair = TEXTS[[0, 0, *range(2, 10)]], LABELS < 2
    given = dict.fromkeys(NAMES[:2].tolist(), texts[0])
    assert np.mean(fitted(method, texts).predict(X[pair], given) == NAMES[LABELS[pair]]) > 0.85
    assert "tie" not in caplog.text
