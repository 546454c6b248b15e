"""`semantic=clip` on stored embeddings, and what is done with such a model afterwards."""

import numpy as np
import pytest

from synczsl import ZeroShotClassifier, load_dataset
from tests.cli.commands import results_in, synczsl, train, write_clip_folder
from tests.model.test_export import opened
from tests.problems import unit

pytestmark = pytest.mark.usefixtures("no_figures")

TUNING = ["tune.folds=2", "tune.repeats=1", "semantic.sigma=1"]
FIXED = [*TUNING, "method.shrinkage=1", "method.ridge=0.3", "method.power=1", "method.balance=0"]
FIXED += ["method.evenness=1", "method.seen_ridge=0.3"]


@pytest.fixture(scope="module")
def clip(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clip") / "things"
    return folder, write_clip_folder(folder, rows=12)


def log_of(run):
    return (run / "train.log").read_text(encoding="utf-8")


def test_cosine_is_the_nearest_text_vector_and_stands_beside_every_run(clip, tmp_path, capsys):
    data = load_dataset(clip[0])
    names = np.array((clip[0] / "classes.txt").read_text().split())
    nearest = names[-6:][(data.X_test @ np.load(clip[0] / "text.npy")[-6:].T).argmax(1)]
    expected = 100 * np.mean(nearest == data.y_test)
    cosine = train(tmp_path / "cosine", *clip[1], "semantic=clip", "method=cosine")
    ours = train(tmp_path / "ours", *clip[1], "semantic=clip", "method=exemplar", *FIXED)
    assert cosine["accuracy"] == pytest.approx(expected) == ours["cosine"]["accuracy"]
    assert f"accuracy {expected:.2f} %" in capsys.readouterr().out.rpartition("plain text model")[2]


def test_vectors_passed_as_word_vectors_name_semantic_clip_if_their_cosine_wins(tmp_path):
    data = write_clip_folder(tmp_path / "data", width=40, text_noise=0)
    train(tmp_path / "run", *data, "semantic=word_vectors", "method=conse", *TUNING[:2], "loss.lam=0.1")
    assert "use semantic=clip" in log_of(tmp_path / "run")


def test_vectors_of_another_space_are_plain_descriptions(clip, tmp_path):
    results = train(
        tmp_path, *clip[1], "semantic=clip", "semantic.same_space=false", "method=exemplar", *FIXED
    )
    assert "plain descriptions" in log_of(tmp_path)
    assert "blend" not in results["hyperparameters"]


@pytest.mark.parametrize("method", ["exemplar", "sync_plus"])
@pytest.mark.slow
def test_such_a_model_is_taught_adapted_shown_and_exported(clip, tmp_path, method):
    arguments = [*clip[1], "semantic=combined_clip", f"method={method}", *FIXED, "semantic.weight=0.5"]
    results = train(tmp_path / "run", *arguments, "loss.lam=1e-3", "shots=5", "transductive=true")
    assert results["few_shot_accuracy"] >= results["few_shot"]["untaught_accuracy"]
    assert results["transductive_accuracy"] >= results["accuracy"] - 3
    assert results["calibration_error"] < 20

    data, model = load_dataset(clip[0]), ZeroShotClassifier.load(tmp_path / "run")
    assert 100 * model.score(data.X_test, data.y_test) == pytest.approx(
        results_in(tmp_path / "run")["accuracy"]
    )
    np.save(tmp_path / "rows.npy", data.X_test)
    synczsl("predict", tmp_path / "run", tmp_path / "rows.npy", "--out", tmp_path / "page.html")
    assert model.classes_[0] in (tmp_path / "page.html").read_text(encoding="utf-8")

    model.partial_fit(data.X_test[:3], data.y_test[:3]).export(tmp_path / "model.pt2")
    scores = opened(tmp_path / "model.pt2")[0](np.float32(data.X_test))[0]
    np.testing.assert_allclose(scores, model.decision_function(data.X_test), atol=2e-3)


def test_python_takes_the_vectors(clip):
    data = load_dataset(clip[0], semantic="clip", semantic_path="text.npy")
    model = ZeroShotClassifier("cosine", semantic="clip").fit(data.X_train, data.y_train, data.descriptions)
    texts = np.stack([data.descriptions[name] for name in model.classes_])
    nearest = model.classes_[(data.X_test @ unit(texts).T).argmax(1)]
    assert model.predict(data.X_test).tolist() == nearest.tolist()
