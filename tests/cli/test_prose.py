"""Classes described in prose, from training to classes that come later."""

import json

import numpy as np
import pandas as pd
import pytest

from synczsl import InputError, ZeroShotClassifier
from synczsl.inputs.class_files import read_descriptions
from tests.cli.commands import QUICK, refusal, synczsl, train, write_attributes, write_folder

pytestmark = pytest.mark.usefixtures("no_figures")

WORDS = ["red", "tall", "furry", "horned", "swift", "loud"]


def prose_of(attributes):
    return "It is " + " ".join(f"{word} " * round(6 * x) for word, x in zip(WORDS, attributes, strict=True))


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "data", noise=0.2)
    (tmp_path / "data" / "words.vec").unlink()
    table = read_descriptions(tmp_path / "data" / "attributes.csv")
    rows = (f"{name},{prose_of(row)}" for name, row in zip(table.classes, table.values, strict=True))
    (tmp_path / "data" / "descriptions.csv").write_text("\n".join(["class,text", *rows]))
    return tmp_path / "data"


@pytest.mark.parametrize("semantic", ["text", "combined"])
def test_a_class_described_at_predict_time_scores_as_it_did_in_training(folder, tmp_path, semantic):
    run, table = tmp_path / "run", read_descriptions(folder / "attributes.csv")
    results = train(run, "dataset=folder", f"dataset.path={folder}", *QUICK, f"semantic={semantic}")
    assert results["run"]["semantic"] == semantic
    assert results["accuracy"] > 50
    (tmp_path / "texts.csv").write_text(f"griffin,{prose_of(table.values[-1])} and mythical")
    write_attributes(tmp_path / "table.csv", ["griffin"], table.values[-1:])
    later = [tmp_path / "texts.csv"]
    if semantic == "combined":
        assert "--descriptions" in refusal("predict", run, folder / "features.npy", "--classes", *later)
        later = [tmp_path / "table.csv", "--descriptions", *later]
    arguments = ["--among", "unseen", "--top", 9, "--out", tmp_path / "out.json", "--classes", *later]
    synczsl("predict", run, folder / "features.npy", *arguments)
    scores = {top["class"]: top["score"] for top in json.loads((tmp_path / "out.json").read_text())[0]["top"]}
    assert scores["griffin"] == pytest.approx(scores[table.classes[-1]], abs=1e-5)

    (tmp_path / "texts.csv").write_text("griffin,mythical")
    assert "'griffin' has no word" in refusal("predict", run, folder / "features.npy", *arguments)


def test_a_folder_with_only_prose_needs_no_choice_and_python_gives_the_same_model(folder, tmp_path):
    (folder / "attributes.csv").unlink()
    train(tmp_path / "run", "dataset=folder", f"dataset.path={folder}", *QUICK)
    texts = pd.read_csv(folder / "descriptions.csv", index_col="class")
    X, y = np.load(folder / "features.npy"), (folder / "labels.txt").read_text().split()
    model = ZeroShotClassifier(semantic="text", lam=1e-4, sigma=1, folds=2).fit(X[:180], y[:180], texts)
    loaded = ZeroShotClassifier.load(tmp_path / "run")
    np.testing.assert_allclose(model.decision_function(X), loaded.decision_function(X), atol=1e-4)
    with pytest.raises(InputError, match="must be texts"):
        loaded.predict(X, {"griffin": [1, 2]})
    with pytest.raises(InputError, match='semantic="text"'):
        ZeroShotClassifier().fit(X, y, texts)
