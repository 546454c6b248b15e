"""`teach`, `predict --details` and `--adapt`, against the Python API."""

import csv
import json

import numpy as np
import pytest

from synczsl import ZeroShotClassifier
from tests.cli.commands import QUICK, refusal, synczsl, train, write_attributes


@pytest.fixture(scope="module")
def run(small, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    train(folder, *small, "method=exemplar", "tune.folds=2", "tune.repeats=1")
    return folder


@pytest.fixture
def examples(data, tmp_path):
    (tmp_path / "examples").mkdir()
    np.save(tmp_path / "examples" / "features.npy", np.load(data / "features.npy")[-3:])
    (tmp_path / "examples" / "labels.txt").write_text("KINDAX\nelf\nimp")
    return tmp_path / "examples"


def test_details_add_two_columns_and_nothing_else_changes(run, data, tmp_path, caplog):
    features = np.load(data / "features.npy")[-2:] * [[1], [-1]]
    np.save(tmp_path / "two.npy", features)
    for name, flags in (("plain.csv", []), ("details.csv", ["--details"]), ("details.json", ["--details"])):
        synczsl("predict", run, tmp_path / "two.npy", "--top", 1, "--out", tmp_path / name, *flags)
    plain, details = (
        list(csv.reader((tmp_path / f"{n}.csv").read_text().splitlines())) for n in ("plain", "details")
    )
    assert [row[:4] for row in details] == plain
    assert [row[5] for row in details] == ["unfamiliar", "false", "true"]
    expected = ZeroShotClassifier.load(run).predict_proba(features).max(1)
    assert [float(row[4]) for row in details[1:]] == pytest.approx(expected, abs=1e-5)
    stored = json.loads((tmp_path / "details.json").read_text())
    assert (stored[1]["unfamiliar"], stored[0]["top"][0]["probability"]) == (True, float(details[1][4]))


def test_adapt_gives_what_python_does(run, data, tmp_path):
    features, model = np.load(data / "features.npy")[-60:], ZeroShotClassifier.load(run)
    np.save(tmp_path / "batch.npy", features)
    synczsl("predict", run, tmp_path / "batch.npy", "--adapt", "--even", "--out", tmp_path / "out.json")
    found = [row["top"][0]["score"] for row in json.loads((tmp_path / "out.json").read_text())]
    assert found == pytest.approx(
        model.adapt(features, even=True).decision_function(features).max(1), abs=1e-3
    )
    assert found != pytest.approx(model.decision_function(features).max(1), abs=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_predictions_are_called_transductive_only_if_adapting_took_place(run, data, tmp_path, capsys, sign):
    np.save(
        tmp_path / "batch.npy", sign * np.load(data / "features.npy")[-60:]
    )  # Negated, all are unfamiliar.
    synczsl("predict", run, tmp_path / "batch.npy", "--adapt", "--even")
    said = capsys.readouterr().err
    assert ("are transductive" in said, "changes nothing" in said) == (sign == 1, sign == -1)


def test_teach_writes_the_model_that_python_makes_and_leaves_the_old_one(run, examples, tmp_path):
    before, features = (run / "model.safetensors").read_bytes(), np.load(examples / "features.npy")
    write_attributes(tmp_path / "new.csv", ["Elf"], np.full((1, 6), 0.5))
    synczsl("teach", run, examples, "--classes", tmp_path / "new.csv", "--out", tmp_path / "new")
    expected = ZeroShotClassifier.load(run).partial_fit(
        features, ["kindax", "Elf", "imp"], {"Elf": [0.5] * 6}
    )
    taught = ZeroShotClassifier.load(tmp_path / "new")
    assert taught.classes_.tolist() == expected.classes_.tolist()
    np.testing.assert_allclose(taught.decision_function(features), expected.decision_function(features))
    assert (run / "model.safetensors").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("teach RUN examples --out RUN", "one of the inputs"),
        ("teach RUN examples", "--out"),
        ("teach RUN nowhere --out new", "nowhere does not exist"),
        ("teach RUN examples/features.npy --out new", "--labels FILE"),
        (
            "teach RUN examples/features.npy --labels two.txt --out new",
            "3 rows of 16 features, but there are 2",
        ),
        ("teach RUN empty --out new", "holds no photos"),
        ("predict RUN examples/features.npy --even", "give --adapt too"),
        ("export RUN --out new", "ends in .onnx or .pt2"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(run, examples, monkeypatch, arguments, words):
    monkeypatch.chdir(examples.parent)
    (examples.parent / "two.txt").write_text("elf\nimp")
    (examples.parent / "empty").mkdir()
    assert words in refusal(*arguments.replace("RUN", str(run)).split())
    assert not (examples.parent / "new").exists()


@pytest.mark.usefixtures("no_figures")
def test_another_method_is_told_which_can_learn_on(small, run, examples, tmp_path):
    train(tmp_path / "sync", *small, *QUICK)
    assert "exemplar or sync_plus" in refusal("teach", tmp_path / "sync", examples, "--out", tmp_path / "new")
    assert "exemplar or sync_plus" in refusal(
        "predict", tmp_path / "sync", examples / "features.npy", "--adapt"
    )
    assert "holds a finished run" in refusal("teach", run, examples, "--out", tmp_path / "sync")
