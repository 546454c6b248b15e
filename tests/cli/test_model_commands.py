"""`evaluate`, `info` and `extract`; and that each command gives what the estimator gives."""

import json

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat
from sklearn.metrics import balanced_accuracy_score, confusion_matrix, top_k_accuracy_score

from synczsl import ZeroShotClassifier, load_dataset
from synczsl.reporting.feature_export import write_npy
from tests.cli.commands import (
    FEW_CANDIDATES,
    refusal,
    results_in,
    synczsl,
    train,
    write_attributes,
    write_folder,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("no_figures", "few_episodes")]

EXEMPLAR = ["method=exemplar", "tune.folds=2", "tune.repeats=1", *FEW_CANDIDATES]
GLYPHS = ["dataset=glyphs", "dataset.classes=24", "dataset.images_per_class=4"]


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    folder = tmp_path_factory.mktemp("noisy") / "animals"
    return folder, write_folder(folder, noise=2)


@pytest.fixture(scope="module")
def run(noisy, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, *noisy[1], *EXEMPLAR)
    return folder


@pytest.fixture
def printed(capsys):
    def as_json(*arguments):
        capsys.readouterr()
        synczsl(*arguments, "--format", "json")
        return json.loads(capsys.readouterr().out)

    return as_json


def test_evaluate_gives_the_runs_figures_and_scikit_learns(run, noisy, printed):
    found, results = printed("evaluate", run, noisy[0], "--top", 2), results_in(run)
    for key in ("accuracy", "per_class_accuracy", "calibration_error"):
        assert found[key] == pytest.approx(results[key], abs=1e-4)
    data, model = load_dataset(noisy[0]), ZeroShotClassifier.load(run)
    top_2 = top_k_accuracy_score(data.y_test, model.decision_function(data.X_test), k=2)
    assert found["top_k_accuracy"]["2"] == pytest.approx(100 * top_2)
    mistakes = confusion_matrix(data.y_test, model.predict(data.X_test)) * (1 - np.eye(6))
    assert found["confusions"][0]["count"] == mistakes.max() > 0
    assert found["examples"] == 60


def test_evaluate_among_all_gives_seen_and_unseen_accuracy(run, noisy, printed, capsys, tmp_path):
    data, examples = load_dataset(noisy[0]), tmp_path / "examples.npz"
    fresh = data.X_train + 0.01
    np.savez(examples, features=np.r_[fresh, data.X_test], labels=np.r_[data.y_train, data.y_test])
    found = printed("evaluate", run, examples, "--among", "all")
    guesses = ZeroShotClassifier.load(run).predict(fresh, data.descriptions)
    recalls = [np.mean(guesses[data.y_train == name] == name) for name in set(data.y_train)]
    assert found["seen"] == pytest.approx(100 * np.mean(recalls))
    synczsl("evaluate", run, examples, "--among", "all")
    assert f"harmonic mean      {found['harmonic_mean']:.2f} %" in capsys.readouterr().out


def test_examples_of_no_candidate_are_refused(run, tmp_path):
    np.savez(tmp_path / "elves.npz", features=np.ones((2, 16)), labels=["elf", "elf"])
    assert "'elf', is a candidate" in refusal("evaluate", run, tmp_path / "elves.npz")


@pytest.mark.parametrize("flags", [[], ["--adapt", "--even"]])
def test_predict_and_evaluate_equal_the_estimator_on_new_classes(run, noisy, printed, tmp_path, flags):
    data, model = load_dataset(noisy[0]), ZeroShotClassifier.load(run)
    new = {f"new {name}": data.descriptions[name] for name in sorted(set(data.y_test))}
    labels = [f"new {name}" for name in data.y_test]
    write_attributes(tmp_path / "new.csv", list(new), np.array(list(new.values())))
    np.savez(tmp_path / "batch.npz", features=data.X_test, labels=labels)
    model = model.adapt(data.X_test, new, even=True) if flags else model
    arguments = [run, tmp_path / "batch.npz", "--classes", tmp_path / "new.csv", *flags]
    best = [row["top"][0] for row in printed("predict", *arguments, "--details")]
    assert [x["class"] for x in best] == model.predict(data.X_test, tmp_path / "new.csv").tolist()
    assert [x["score"] for x in best] == pytest.approx(
        model.decision_function(data.X_test, new).max(1), abs=1e-4
    )
    assert [x["probability"] for x in best] == pytest.approx(
        model.predict_proba(data.X_test, new).max(1), abs=1e-5
    )
    expected = 100 * balanced_accuracy_score(labels, [x["class"] for x in best])
    assert printed("evaluate", *arguments)["accuracy"] == pytest.approx(expected)


def test_teach_and_export_equal_the_estimator_and_info_tells_of_it(run, printed, tmp_path, capsys):
    features = np.random.default_rng(0).normal(size=(3, 16)).astype(np.float32)
    np.savez(tmp_path / "few.npz", features=features, labels=["elf", "elf", "kindax"])
    synczsl("teach", run, tmp_path / "few.npz", "--out", tmp_path / "command")
    model = ZeroShotClassifier.load(run).partial_fit(features, ["elf", "elf", "kindax"])
    model.save(tmp_path / "python.safetensors")
    assert (tmp_path / "python.safetensors").read_bytes() == (
        tmp_path / "command/model.safetensors"
    ).read_bytes()

    synczsl("export", tmp_path / "command", "--out", tmp_path / "command.pt2")
    model.export(tmp_path / "python.pt2")
    outputs = [
        torch.export.load(tmp_path / f"{x}.pt2").module()(torch.tensor(features))
        for x in ("command", "python")
    ]
    torch.testing.assert_close(*outputs)

    facts = printed("info", tmp_path / "command")
    assert (facts["taught"], facts["candidates"]) == ({"kindax": 1, "elf": 2}, model.classes_.tolist())
    assert (facts["method"], facts["feature_width"], len(facts["seen_classes"])) == ("exemplar", 16, 18)
    synczsl("info", tmp_path / "command")
    assert "3 examples of 2 classes" in capsys.readouterr().out


@pytest.mark.parametrize("more", [[], ["generalized=true"]])
def test_extracted_mat_files_train_to_the_same_accuracy(tmp_path, more):
    direct = train(tmp_path / "direct", *GLYPHS, *EXEMPLAR, *more)
    synczsl("extract", *GLYPHS, *more, "--out", tmp_path / "set" / "res101.mat")
    again = train(tmp_path / "again", "dataset=xlsa17", f"dataset.path={tmp_path / 'set'}", *EXEMPLAR, *more)
    assert [again.get(x) for x in ("accuracy", "harmonic_mean")] == [
        direct.get(x) for x in ("accuracy", "harmonic_mean")
    ]
    samples, splits = (loadmat(tmp_path / "set" / name) for name in ("res101.mat", "att_splits.mat"))
    assert (samples["features"].shape, samples["labels"].min()) == ((392, 96), 1)
    assert sorted(np.r_[splits["train_loc"], splits["val_loc"]]) == sorted(splits["trainval_loc"])
    np.testing.assert_allclose(np.linalg.norm(splits["att"], axis=0), 1)


def test_extracted_npy_holds_each_samples_features_and_label(noisy, tmp_path):
    synczsl("extract", *noisy[1], "--out", tmp_path / "x.npy")
    np.testing.assert_array_equal(
        np.load(tmp_path / "x.npy"), np.load(noisy[0] / "features.npy").astype("f4")
    )
    assert (tmp_path / "x_labels.txt").read_text().split() == (noisy[0] / "labels.txt").read_text().split()


def test_a_models_backbone_extracts_photos_that_it_then_classifies_alike(tmp_path, printed):
    train(tmp_path / "run", *GLYPHS, *EXEMPLAR)
    (tmp_path / "photos").mkdir()
    for number, picture in enumerate(load_dataset("glyphs", classes=8, images_per_class=1).X_train):
        picture.save(tmp_path / "photos" / f"{number}.png")
    synczsl("extract", tmp_path / "run", tmp_path / "photos", "--out", tmp_path / "x.npy")
    of_photos, of_file = (
        printed("predict", tmp_path / "run", tmp_path / name) for name in ("photos", "x.npy")
    )
    assert [row["top"] for row in of_photos] == [row["top"] for row in of_file]
    assert (tmp_path / "x_files.txt").read_text().splitlines() == [row["input"] for row in of_photos]


def test_extract_names_a_list_that_earlier_features_left(tmp_path, caplog):
    (tmp_path / "x_files.txt").write_text("a.jpg\n")
    write_npy(tmp_path / "x.npy", [np.eye(2)], ["cat", "dog"], [])
    assert "x_files.txt is older than these features" in caplog.text
    assert (tmp_path / "x_files.txt").read_text() == "a.jpg\n"


def test_extract_never_replaces_anothers_splits(noisy, tmp_path):
    savemat(tmp_path / "att_splits.mat", {"att": np.eye(2)})
    assert "belongs to other features" in refusal("extract", *noisy[1], "--out", tmp_path / "res101.mat")
    assert "ends in .npy or .mat" in refusal("extract", *noisy[1], "--out", tmp_path / "x.csv")
    assert "dataset=cubb is not a choice" in refusal("extract", "dataset=cubb", "--out", tmp_path / "x.npy")


def test_every_command_reads_the_named_variable_of_a_feature_file(noisy, run, printed, tmp_path):
    folder, both = noisy[0], tmp_path / "both.mat"
    features, labels = np.load(folder / "features.npy"), ["--labels", folder / "labels.txt"]
    savemat(both, {"features": features[::-1], "pool5": features.T})
    named = f"{both}:pool5"
    for keys in ([f"dataset.feature_file={named}"], ["features=file", f"features.path={named}"]):
        assert train(tmp_path / "run", *noisy[1], *EXEMPLAR, *keys)["accuracy"] == results_in(run)["accuracy"]
        assert "To use other features" not in (tmp_path / "run" / "train.log").read_text(encoding="utf-8")
    expected = printed("evaluate", run, folder / "features.npy", *labels)
    assert printed("evaluate", run, named, *labels) == expected
    model = ZeroShotClassifier.load(run)
    np.testing.assert_array_equal(model.predict(named), model.predict(features))
    assert len(printed("predict", run, named)) == len(features)
    assert "has no variable 'pool4'; it has 'features', 'pool5'" in refusal("predict", run, f"{both}:pool4")
    assert "one of the inputs" in refusal("predict", run, named, "--format", "csv", "--out", both)
