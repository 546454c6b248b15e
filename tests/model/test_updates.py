"""Probabilities, unfamiliar inputs, teaching and adapting, where descriptions explain only a part."""

import copy
import logging
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.metrics import log_loss, recall_score

from synczsl import InputError, ZeroShotClassifier
from synczsl.evaluation import evaluate as update_evaluation
from synczsl.evaluation.metrics import ExpectedCalibrationError
from synczsl.model import updates
from synczsl.model.prototypes import PriorCounts, TransductiveSettings, UpdateSettings
from synczsl.predictor import Predictor
from synczsl.tuning import validation_episodes
from tests.problems import unit

random = np.random.default_rng(0)
DESCRIPTIONS, Y = random.random((60, 8)), np.repeat(np.arange(60), 40)
MEANS = 3 + (DESCRIPTIONS - 0.5) @ random.normal(size=(8, 24)) + 0.7 * random.normal(size=(60, 24))
X = MEANS[Y] + 1.1 * random.normal(size=(len(Y), 24))
TEST, TRUTH = X[Y >= 45], Y[Y >= 45]
FIRST = np.tile(np.arange(40), 15)  # each test row's place in its class
GIVEN = {"shrinkage": 0.3, "ridge": 0.3, "power": 1, "balance": 0, "evenness": 1}


def fit(method, **settings):
    given = {"sigma": 2, "options": GIVEN, "folds": 0} | ({"lam": 1e-2} if method == "sync_plus" else {})
    return ZeroShotClassifier(method, **given | settings).fit(X[Y < 45], Y[Y < 45], DESCRIPTIONS)


@pytest.fixture(scope="module", params=["exemplar", "sync_plus"])
def fitted(request):
    return fit(request.param)


@pytest.fixture
def model(fitted):
    return copy.copy(fitted)


def accuracy(model, rows=slice(None)):
    present = np.unique(TRUTH[rows])
    return 100 * recall_score(TRUTH[rows], model.predict(TEST[rows]), labels=present, average="macro")


def test_the_calibration_error_is_the_mean_gap_over_bins_of_confidence():
    probabilities, labels = random.dirichlet([0.5] * 3, 200), random.integers(0, 3, 200)
    confidence, right = probabilities.max(1), probabilities.argmax(1) == labels
    bins = np.digitize(confidence, np.linspace(0, 1, 16))
    gaps = [
        abs(confidence[bins == b].mean() - right[bins == b].mean()) * np.mean(bins == b) for b in set(bins)
    ]
    calibration = ExpectedCalibrationError(torch.device("cpu"))
    for part in np.array_split(range(200), 3):
        calibration.update(torch.tensor(probabilities[part]), torch.tensor(labels[part]))
    assert calibration.error() == pytest.approx(100 * sum(gaps))


def test_probabilities_agree_with_predictions_and_beat_far_sharper_or_flatter_ones(model):
    probabilities = model.predict_proba(TEST)
    np.testing.assert_allclose(probabilities.sum(1), 1)
    np.testing.assert_array_equal(model.classes_[probabilities.argmax(1)], model.predict(TEST))
    others = (softmax(power * np.log(probabilities), axis=1) for power in (1 / 3, 3))
    assert log_loss(TRUTH, probabilities) < min(log_loss(TRUTH, other) for other in others)


def test_with_too_few_classes_to_hold_out_the_probabilities_come_with_a_warning(caplog):
    model = ZeroShotClassifier(lam=1e-3, sigma=1, folds=0).fit(X[Y < 3], Y[Y < 3], DESCRIPTIONS)
    assert np.isfinite(model.predict_proba(TEST)).all()
    assert "too sure" in caplog.text


def test_strangers_are_unfamiliar_and_new_classes_of_the_same_kind_are_not(model):
    means = unit(np.stack([unit(X[label == Y]).mean(0) for label in range(45)]))
    cosines = unit(X[Y < 45]) @ means.T
    threshold = np.quantile(np.where(np.eye(45)[Y[Y < 45]], -1, cosines).max(1), 0.03)
    np.testing.assert_array_equal(model.is_unfamiliar(TEST), (unit(TEST) @ means.T).max(1) < threshold)
    assert model.is_unfamiliar(TEST).mean() < 0.08
    assert model.is_unfamiliar(np.r_[random.normal(size=(50, 24)), np.zeros((1, 24))]).all()


@pytest.mark.slow
def test_a_taught_exemplar_is_the_weighted_mean_of_its_prediction_and_its_examples():
    model = fit("exemplar")
    model._predictor = Predictor(
        replace(model._predictor.model, update_settings=UpdateSettings(PriorCounts(4, 4), PriorCounts(2, 2)))
    )
    space, before = model._predictor.model.prototype_space, model.to_module().weight.numpy()
    whitening, centre = np.linalg.inv(space.factor.numpy()).T, space.centre.numpy()
    rows, predicted = (unit(TEST) - centre) @ whitening, before @ np.linalg.inv(whitening).T
    predicted[0] = (4 * predicted[0] + rows[:3].sum(0)) / (4 + 3)
    undescribed = rows[-5:].sum(0) / (2 + 5)

    model.partial_fit(np.r_[TEST[:3], TEST[-5:]], [45] * 3 + [99] * 5)
    assert model.classes_.tolist() == [*range(45, 60), 99]
    expected = -cdist(rows, [*predicted, undescribed], "sqeuclidean") / 2
    found = model.decision_function(TEST)
    np.testing.assert_allclose(found - found[:, :1], expected - expected[:, :1], atol=2e-3)


def test_one_example_helps_and_five_help_more(model):
    others, before = FIRST >= 5, accuracy(model, FIRST >= 5)
    one, five = (copy.copy(model).partial_fit(TEST[shots > FIRST], TRUTH[shots > FIRST]) for shots in (1, 5))
    assert before + 2 < accuracy(one, others) < accuracy(five, others) - 5
    assert accuracy(model, others) == before


def test_teaching_in_parts_and_through_a_file_equals_teaching_at_once(model, tmp_path):
    at_once = copy.copy(model).partial_fit(TEST[FIRST < 4], TRUTH[FIRST < 4])
    assert model.partial_fit(TEST[FIRST < 1], TRUTH[FIRST < 1]) is model
    model.save(tmp_path)
    rest = (FIRST >= 1) & (FIRST < 4)
    in_parts = ZeroShotClassifier.load(tmp_path).partial_fit(TEST[rest], TRUTH[rest])
    np.testing.assert_allclose(in_parts.decision_function(TEST), at_once.decision_function(TEST), atol=1e-3)
    again = {label: DESCRIPTIONS[label] for label in range(45, 60)}
    np.testing.assert_allclose(in_parts.predict_proba(TEST, again), in_parts.predict_proba(TEST), atol=1e-6)


def test_teaching_one_class_leaves_the_others_scores_alone(model):
    before = model.decision_function(TEST)
    after = model.partial_fit(TEST[:2], TRUTH[:2]).decision_function(TEST)
    np.testing.assert_allclose(after[:, 1:], before[:, 1:], atol=1e-5)
    assert not np.allclose(after[:, 0], before[:, 0])


def test_a_class_with_no_description_is_learned_and_becomes_familiar(model):
    strangers = random.normal(size=24) * 3 + 0.5 * random.normal(size=(30, 24))
    assert model.is_unfamiliar(strangers).all()
    before = accuracy(model)
    model.partial_fit(strangers[:5], [77] * 5)
    assert (model.predict(strangers[5:]) == 77).all()
    assert not model.is_unfamiliar(strangers[5:]).any()
    assert accuracy(model) >= before - 1


def test_a_new_class_may_bring_its_description(model):
    known = copy.copy(model).partial_fit(TEST[:2], [45, 45]).decision_function(TEST)[:, 0]
    twin = model.partial_fit(TEST[:2], ["twin"] * 2, {"twin": DESCRIPTIONS[45]}).decision_function(TEST)[
        :, -1
    ]
    np.testing.assert_allclose(twin, known, atol=1e-4)


def test_adapting_gains_and_leaves_the_old_estimator_alone(model, tmp_path):
    before = model.decision_function(TEST)
    adapted, even = model.adapt(TEST), model.adapt(TEST, even=True)
    np.testing.assert_array_equal(model.decision_function(TEST), before)
    assert min(accuracy(adapted), accuracy(even)) > accuracy(model) + 5
    adapted.save(tmp_path)
    np.testing.assert_array_equal(ZeroShotClassifier.load(tmp_path).predict(TEST), adapted.predict(TEST))


def test_adapting_is_harmless_on_uneven_partial_and_small_batches(model):
    draws = [np.random.default_rng(seed).permutation(15)[TRUTH - 45] for seed in range(15)]
    for batches in ([40 / (rank + 1) > FIRST for rank in draws], [rank < 3 for rank in draws], [FIRST < 5]):
        assert np.mean([accuracy(model.adapt(TEST[own]), own) - accuracy(model, own) for own in batches]) > -1
    assert np.isfinite(model.adapt(TEST[:1]).predict_proba(TEST)).all()


@pytest.mark.parametrize(
    ("recipe", "rows", "words"),
    [
        (None, TEST, "did harm"),
        (TransductiveSettings(PriorCounts(5, 60), 0, 0, least_spread=0.9), TEST[:40], "looks uneven"),
        (TransductiveSettings(PriorCounts(5, 60), 0, 0), -TEST, "Every input is unfamiliar"),
    ],
)
def test_where_adapting_is_not_safe_it_says_so_and_changes_nothing(model, caplog, recipe, rows, words):
    model._predictor = Predictor(
        replace(model._predictor.model, update_settings=UpdateSettings(transductive=recipe))
    )
    with caplog.at_level(logging.WARNING):
        np.testing.assert_array_equal(
            model.adapt(rows).decision_function(TEST), model.decision_function(TEST)
        )
    assert words in caplog.text


def test_a_batch_past_the_limit_is_refused(model, monkeypatch):
    monkeypatch.setattr(updates, "MOST_NUMBERS", 2400)
    with pytest.raises(InputError, match="takes 100 rows, not 600"):
        model.adapt(TEST)


@pytest.mark.slow
def test_a_model_with_no_unseen_class_keeps_its_candidates_when_it_is_taught_one():
    model = ZeroShotClassifier("exemplar", sigma=2, options=GIVEN, folds=0)
    model.fit(X[Y < 10], Y[Y < 10], DESCRIPTIONS[:10]).partial_fit(TEST[:3], TRUTH[:3])
    assert model.classes_.tolist() == [*range(10), 45]


def test_lessons_one_by_one_make_the_same_inputs_familiar_as_one_lesson(model):
    rows, one_by_one = random.normal(size=(6, 24)), copy.copy(model)
    for row in rows:
        one_by_one.partial_fit([row], [77])
    np.testing.assert_array_equal(
        one_by_one.is_unfamiliar(rows), model.partial_fit(rows, [77] * 6).is_unfamiliar(rows)
    )


def test_a_label_of_another_type_is_refused_and_a_replaced_description_is_named(model, caplog):
    with pytest.raises(InputError, match="45 comes both as a number and as a string"):
        model.partial_fit(TEST[:2], ["45"] * 2)
    model.partial_fit(TEST[:2], [0] * 2, DESCRIPTIONS[-1:])
    assert "knew '0' already" in caplog.text


def test_what_was_adapted_does_not_outlive_its_description(model):
    adapted = model.adapt(TEST, even=True)
    known, fresh = (adapted.decision_function(TEST, {label: DESCRIPTIONS[0]}) for label in (45, "new"))
    np.testing.assert_allclose(known, fresh, atol=1e-5)


@pytest.mark.slow
def test_beside_seen_classes_adapting_waits_to_be_told_that_all_are_even(caplog):
    model = fit("exemplar", generalized=True)
    np.testing.assert_array_equal(model.adapt(TEST).decision_function(TEST), model.decision_function(TEST))
    assert "not safe where seen classes are candidates" in caplog.text
    assert model.adapt(X, even=True).score(X, Y) > model.score(X, Y)


def test_a_matrix_of_the_unseen_classes_keeps_their_examples(model):
    model.partial_fit(TEST[FIRST < 5], TRUTH[FIRST < 5])
    for rows in (DESCRIPTIONS[45:], np.float32(DESCRIPTIONS[45:]), 7 * DESCRIPTIONS[45:]):
        np.testing.assert_allclose(
            model.decision_function(TEST, rows), model.decision_function(TEST), atol=1e-4
        )
    assert set(model.adapt(TEST, DESCRIPTIONS[45:]).classes_) == set(range(45, 60))
    with pytest.raises(InputError, match="Row 0 of descriptions is not the model's class 0"):
        model.adapt(TEST, DESCRIPTIONS[45:, ::-1])
    model.partial_fit(TEST[:1], TRUTH[:1], DESCRIPTIONS[45:])
    np.testing.assert_array_equal(model._predictor.model.descriptions, DESCRIPTIONS)


@pytest.mark.slow
def test_only_rows_that_are_seen_classes_take_their_offset():
    model, new = fit("exemplar", generalized=True), DESCRIPTIONS[:3, ::-1]
    assert model._predictor.model.seen_offset
    by_label = {"a": new[0], "b": new[1], 50: DESCRIPTIONS[50], 7: DESCRIPTIONS[7]}
    for labels in (["a", "b"], ["a", 50, 7]):
        named = {label: by_label[label] for label in labels}
        expected = model.decision_function(TEST, named)
        np.testing.assert_allclose(model.decision_function(TEST, list(named.values())), expected)


def test_the_whole_matrix_with_one_row_changed_still_goes_by_position(model):
    model.partial_fit(TEST[FIRST < 5], TRUTH[FIRST < 5])
    edited = DESCRIPTIONS.copy()
    edited[50, 0] += 0.5
    expected = model.decision_function(TEST, dict(enumerate(edited)))
    np.testing.assert_allclose(model.decision_function(TEST, edited), expected)


def test_unfamiliar_inputs_take_no_part_in_adapting(model):
    strangers = -TEST[::3]
    assert model.is_unfamiliar(strangers).all()
    alone, mixed = (model.adapt(batch, even=True) for batch in (TEST, np.vstack([TEST, strangers])))
    np.testing.assert_allclose(mixed.decision_function(TEST), alone.decision_function(TEST), atol=1e-4)


@pytest.mark.slow
def test_few_shot_accuracy_leaves_out_the_support_set():
    """With labels that say nothing, the examples can only be learned by heart."""
    model = fit("exemplar")._predictor.model
    model = replace(model, update_settings=UpdateSettings(described=PriorCounts(1e-3, 1e-3)))
    rows, labels = torch.tensor(TEST[:30]).float(), np.arange(30) % 15
    results = update_evaluation._few_shot(model, 45, rows, labels, shots=1, seed=0)
    assert results["few_shot_accuracy"] < 20


class ScriptedEpisode:
    """The boldest setting gains most on whole batches, and loses on partial ones. The last does no harm."""

    scores = torch.eye(2)

    def batches(self, seed):
        return [("whole", np.arange(2)), ("partial", np.arange(2))]

    def transductive_gains(self, batch, inverse_temperature):
        self.calls = getattr(self, "calls", 0) + 1
        return [9, 0, 0, 0, 0, 2] if self.calls % 2 else [-3, 0, 0, 0, 0, -0.5]


def test_a_transductive_setting_that_harms_one_kind_of_batch_is_not_chosen():
    chosen = validation_episodes._safe_transductive([ScriptedEpisode()], 1.0, seed=0)
    assert chosen == validation_episodes.TRANSDUCTIVE[-1]


def test_names_keep_pace_with_their_predictions_over_many_blocks(model, monkeypatch, tmp_path):
    monkeypatch.setattr("synczsl.predictor.MOST_PREDICTIONS", 100)
    np.save(tmp_path / "rows.npy", TEST)
    predictor = model._predictor
    blocks = list(predictor.top_k(predictor.batches([tmp_path / "rows.npy"]), predictor.candidates(), top=1))
    assert len(blocks) > 2
    assert [name.rpartition(":")[2] for names, _ in blocks for name in names] == [
        str(row + 1) for row in range(600)
    ]


def test_a_new_class_that_loses_on_its_own_examples_is_named(model, caplog):
    model.partial_fit(X[:1].repeat(2, axis=0), [900, 901])  # Only one of the two can win.
    assert "loses even on its own examples" in caplog.text
    assert ("900" in caplog.messages[-1]) != ("901" in caplog.messages[-1])
