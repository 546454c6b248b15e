import doctest
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import balanced_accuracy_score, get_scorer, log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler

from synczsl import ClasswiseKFold, InputError, ZeroShotClassifier, estimator
from synczsl.methods import METHODS
from tests.cli.commands import code_blocks
from tests.forks import forked

pytestmark = pytest.mark.usefixtures("few_episodes")

random = np.random.default_rng(0)
DESCRIPTIONS = random.random((20, 8))
Y = random.permutation(np.repeat(np.arange(20), random.integers(6, 12, 20)))
X = (DESCRIPTIONS[Y] - 0.5) @ random.normal(size=(8, 16)) + 0.3 * random.normal(size=(len(Y), 16))
SEEN = Y % 5 != 0


def quick(**settings):
    return ZeroShotClassifier(**{"lam": 1e-3, "sigma": 1, "folds": 0} | settings)


@pytest.fixture(scope="module")
def fitted():
    return quick().fit(X[SEEN], Y[SEEN], DESCRIPTIONS)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_every_method_beats_chance_and_survives_its_file(method, tmp_path):
    model = ZeroShotClassifier(method, folds=2).fit(X[SEEN], Y[SEEN], DESCRIPTIONS)
    assert model.score(X[~SEEN], Y[~SEEN]) > 0.4
    assert log_loss(Y[~SEEN], model.predict_proba(X[~SEEN])) < np.log(4)
    model.save(tmp_path / "model.safetensors")
    loaded = ZeroShotClassifier.load(tmp_path / "model.safetensors")
    np.testing.assert_allclose(loaded.decision_function(X), model.decision_function(X), rtol=1e-5, atol=1e-5)
    assert loaded.hyperparameters_ == model.hyperparameters_


def test_it_chooses_among_the_described_classes_that_had_no_rows(fitted):
    assert fitted.classes_.tolist() == [0, 5, 10, 15]
    np.testing.assert_array_equal(fitted.predict(X), fitted.classes_[fitted.decision_function(X).argmax(1)])
    expected = balanced_accuracy_score(Y[~SEEN], fitted.predict(X[~SEEN]))
    assert fitted.score(X[~SEEN], Y[~SEEN]) == pytest.approx(expected)


def test_tensors_and_named_classes_give_what_arrays_and_numbers_do(fitted):
    named = {f"class {label}": torch.tensor(row) for label, row in enumerate(DESCRIPTIONS)}
    model = quick().fit(torch.tensor(X[SEEN], requires_grad=True), [f"class {y}" for y in Y[SEEN]], named)
    assert model.predict(torch.tensor(X)).tolist() == [f"class {label}" for label in fitted.predict(X)]


def test_a_model_does_not_depend_on_the_classes_that_it_meets_later(fitted):
    seen_only = {label: DESCRIPTIONS[label] for label in range(20) if label % 5}
    later = {label: DESCRIPTIONS[label] for label in fitted.classes_}
    scores = quick().fit(X[SEEN], Y[SEEN], seen_only).decision_function(X, later)
    np.testing.assert_allclose(scores, fitted.decision_function(X), atol=1e-6)


def test_a_data_frame_goes_by_its_index_and_its_column_names(fitted):
    class Frame(SimpleNamespace):
        def __array__(self, dtype=None, copy=None):
            return self.values

    columns, labels = list("abcdefgh"), np.arange(20)[::-1]
    model = quick().fit(X[SEEN], Y[SEEN], Frame(values=DESCRIPTIONS[::-1], index=labels, columns=columns))
    later = Frame(values=DESCRIPTIONS[::5, ::-1], index=fitted.classes_, columns=columns[::-1])
    np.testing.assert_array_equal(model.predict(X[~SEEN], later), fitted.predict(X[~SEEN]))


def test_the_module_sits_on_a_backbone_and_leaves_the_model_alone(fitted):
    backbone, before = torch.nn.Linear(3, 16), fitted.decision_function(X)
    scores = torch.nn.Sequential(backbone, fitted.to_module())(torch.ones(2, 3))
    np.testing.assert_allclose(
        scores.detach(), fitted.decision_function(backbone(torch.ones(2, 3))), atol=1e-6
    )
    scores.sum().backward()
    assert backbone.weight.grad.any()
    fitted.to_module().half()
    np.testing.assert_array_equal(fitted.decision_function(X), before)


def test_labels_that_look_one_based_are_warned_of(caplog):
    quick().fit(X[Y < 15], Y[Y < 15] + 1, DESCRIPTIONS)
    assert "off by one" in caplog.text


def test_an_unseen_class_0_is_not_taken_for_labels_from_1(caplog):
    quick().fit(X[Y > 0], Y[Y > 0], DESCRIPTIONS)
    assert "off by one" not in caplog.text


def test_it_clones_and_ends_a_pipeline(fitted):
    with pytest.raises(NotFittedError):
        clone(fitted).predict(X)
    pipeline = Pipeline([("scale", StandardScaler()), ("zsl", clone(fitted))])
    assert pipeline.fit(X[SEEN], Y[SEEN], zsl__descriptions=DESCRIPTIONS).score(X[~SEEN], Y[~SEEN]) > 0.6


def test_options_reach_the_phantoms_and_the_mix_of_sources():
    model = quick(semantic="combined", options={"ratio": 0.5, "weight": 0.25}, generalized=True)
    model.fit(X[SEEN], Y[SEEN], (DESCRIPTIONS, DESCRIPTIONS[:, :3] - 0.5))
    scorer = model.to_module().scorer
    assert (len(scorer.bases), scorer.mix.tolist(), len(model.classes_)) == (8, [0.25, 0.75], 20)


@pytest.mark.parametrize(
    ("act", "words"),
    [
        (lambda _: quick().fit(X, Y[1:], DESCRIPTIONS), "labels"),
        (lambda _: quick().fit(X * np.inf, Y, DESCRIPTIONS), "row 0: a value is not finite"),
        (lambda _: quick().fit(X, Y + 0.5, DESCRIPTIONS), "strings or whole numbers"),
        (lambda _: quick().fit(X, Y[:, None], DESCRIPTIONS), "strings or whole numbers"),
        (lambda _: quick().fit(X, Y + 1, DESCRIPTIONS), "nothing for the labels '20'"),
        (lambda _: quick().fit(X, Y, {0: [1], 1: [1, 2]}), "dense matrix"),
        (lambda _: quick(method="magic").fit(X, Y, DESCRIPTIONS), "method must be one of"),
        (lambda _: quick(method="eszsl").fit(X, Y, DESCRIPTIONS), "no setting 'sigma'"),
        (lambda _: quick(semantic="combined").fit(X, Y, DESCRIPTIONS), "a pair"),
        (lambda _: quick(options={"loss": "cs"}).fit(X, Y, DESCRIPTIONS), "an argument of its own"),
        (
            lambda _: quick(loss=torch.nn.CrossEntropyLoss(reduction="none")).fit(X, Y, DESCRIPTIONS),
            "its mean",
        ),
        (lambda _: quick(lam=-1).fit(X, Y, DESCRIPTIONS), "^lam must be"),
        (lambda _: quick(folds=11).fit(X, Y, DESCRIPTIONS), "Set folds=10"),
        (lambda _: quick(criterion="luck").fit(X, Y, DESCRIPTIONS), "^criterion must be"),
        (lambda _: quick(options={"ratio": 0}).fit(X, Y, DESCRIPTIONS), r"^options\['ratio'\] must be"),
        (lambda _: quick().fit(X, Y), "fit needs descriptions"),
        (lambda _: quick(loss=lambda z, y: 1.0).fit(X, Y, DESCRIPTIONS), "must return a tensor"),
        (
            lambda _: quick(loss=torch.nn.CrossEntropyLoss(torch.ones(3))).fit(X, Y, DESCRIPTIONS),
            "loss failed",
        ),
        (lambda _: quick().fit(sparse.csr_array((2**20, 2**20)), Y, DESCRIPTIONS), "as a dense one"),
        (lambda _: quick(folds=2).fit(X[Y < 3], Y[Y < 3], DESCRIPTIONS), 'Use tune="samplewise"'),
        (lambda _: quick(calibrate=False).fit(X, Y, DESCRIPTIONS).predict_proba(X), "calibrate=False"),
        (lambda model: model.adapt(X), "exemplar or sync_plus"),
        (lambda model: model.partial_fit(X, Y), "exemplar or sync_plus"),
        (lambda model: model.predict(["phantom.jpg"]), "^phantom.jpg cannot.*knows no backbone"),
        (lambda model: model.score(X, Y), "not among the candidates.*ClasswiseKFold"),
        (lambda model: model.predict(X[0, 1:]), "must be a matrix"),
        (lambda model: model.predict(X[:, 1:]), "15 columns, but the model takes 16"),
        (lambda model: model.predict(X, DESCRIPTIONS[:, 1:]), "7 columns, but the model takes 8"),
    ],
)
def test_bad_input_is_named(fitted, act, words):
    with pytest.raises(InputError, match=words):
        act(fitted)


def test_scikit_learns_scorers_find_the_columns_in_sorted_order():
    names, shuffled = np.array([f"kind {label}" for label in range(20)]), random.permutation(20)
    described = {names[label]: DESCRIPTIONS[label] for label in shuffled}
    model = quick(generalized=True).fit(X[SEEN], names[Y[SEEN]], described)
    assert model.classes_.tolist() == sorted(names)
    assert get_scorer("top_k_accuracy")(model, X, names[Y]) > 0.8
    assert get_scorer("neg_log_loss")(model, X, names[Y]) > -np.log(20) / 2


def test_the_splitter_cross_validates_on_whole_classes():
    folds = list(ClasswiseKFold(4).split(X, Y))
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(len(Y)))
    assert all(not set(Y[train]) & set(Y[test]) and len(set(Y[test])) == 5 for train, test in folds)
    scores = cross_val_score(quick(), X, Y, cv=ClasswiseKFold(4), params={"descriptions": DESCRIPTIONS})
    assert scores.min() > 0.5
    with pytest.raises(InputError, match="needs 22 classes"):
        next(ClasswiseKFold(11).split(X, Y))


def test_sparse_rows_give_what_dense_ones_do(fitted):
    model = quick().fit(sparse.csr_array(X[SEEN]), Y[SEEN], sparse.csr_matrix(DESCRIPTIONS))
    np.testing.assert_array_equal(model.decision_function(sparse.coo_array(X)), fitted.decision_function(X))


def test_a_loss_may_be_a_function_or_weigh_its_classes_even_in_folds_and_inference_mode():
    def scores(loss):
        with torch.inference_mode():
            return quick(loss=loss, folds=2).fit(X[SEEN], Y[SEEN], DESCRIPTIONS).decision_function(X)

    plain = scores(torch.nn.CrossEntropyLoss())
    np.testing.assert_array_equal(scores(torch.nn.functional.cross_entropy), plain)
    np.testing.assert_allclose(scores(torch.nn.CrossEntropyLoss(torch.full((16,), 3.0))), plain, atol=0.05)
    weight = torch.linspace(1, 2, 16)
    with pytest.raises(InputError, match="fold lacks some classes"):
        scores(lambda z, y: torch.nn.functional.cross_entropy(z, y, weight))


def test_the_docstrings_example_runs():
    outcome = doctest.testmod(estimator)
    assert (outcome.failed, outcome.attempted) == (0, 4)


@pytest.mark.slow
def test_bilevel_is_learned_with_its_switch_on():
    settings = {"method": "sync_plus", "folds": 2}
    options = {"ratio": 0.3, "rounds": 2, "shrinkage": 1, "ridge": 0.3, "power": 1, "balance": 0}
    options |= {"eta": 0.01, "gamma": 0.1}
    short = quick(phantom="bilevel", options=options, **settings)
    long = quick(phantom="learned", options=options | {"bilevel": True}, **settings)
    scores = [model.fit(X[SEEN], Y[SEEN], DESCRIPTIONS).decision_function(X) for model in (short, long)]
    np.testing.assert_array_equal(*scores)
    assert short.cv_chance_ == 1 / 8 < short.cv_score_ - short.cv_error_


def test_the_manuals_example_runs_without_hydra(tmp_path, manual):
    pages = [page for page in ("docs/predict.md", "docs/python.md") if (manual / page).exists()]
    code = "".join(block for page in pages for block in code_blocks(page, "python", manual))
    code += "import sys; assert 'hydra' not in sys.modules"
    done = forked(code, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "[24 25 26 27 28 29] [24 24 24]" in done.stdout
