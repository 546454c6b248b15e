"""No test sample is taught, and no training sample is scored."""

import copy
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from synczsl import InputError, ZeroShotClassifier, fit
from synczsl.data import digests
from tests.cli.commands import QUICK, results_in, synczsl, train, write_attributes, write_folder
from tests.problems import draw

pytestmark = pytest.mark.usefixtures("no_figures", "few_episodes")

X, LABELS, ATTRIBUTES = draw(8, noise=0.5)
NAMES = np.array([f"kind{letter}" for letter in "abcdefgh"])
Y, SEEN, IS_TEST = NAMES[LABELS], LABELS < 5, np.arange(len(X)) % 2 == 1
SPLITS = np.where(IS_TEST, "test", "train")
FRAME = pd.DataFrame(X, columns=list("pqrst"))
OPTIONS = {"shrinkage": 1, "ridge": 0.1, "power": 1, "balance": 0, "evenness": 0.5}


def exemplar(**arguments):
    return ZeroShotClassifier("exemplar", sigma=1, options=OPTIONS, folds=0, **arguments)


@pytest.fixture(scope="module")
def model():
    return exemplar().fit(FRAME[SEEN], Y[SEEN], dict(zip(NAMES, ATTRIBUTES, strict=True)))


@pytest.fixture
def evaluated(capsys):
    def metrics(*arguments):
        capsys.readouterr()
        synczsl("evaluate", *arguments, "--format", "json")
        return json.loads(capsys.readouterr().out)

    return metrics


def marked(way, folder):
    """X and y for `partial_fit`, with the odd rows marked for testing."""
    table, columns = folder / "rows.csv", {"split": SPLITS}
    if "is_" in way:
        columns = {"is_test": IS_TEST} if "is_test" in way else {"is_train": (~IS_TEST).astype(int)}
    if way == "folder":
        np.save(folder / "features.npy", X)
        pd.DataFrame({"label": Y, **columns}).to_csv(folder / "labels.csv", index=False)
        return folder, None
    if way == "arrays":
        np.savez(folder / "rows.npz", features=X, labels=Y, split=SPLITS)
        return folder / "rows.npz", None
    if way.startswith("frame"):
        return FRAME.assign(**columns), Y
    FRAME.assign(label=Y, **columns).to_csv(table, index=False)
    return table, Y if way == "table and y" else None


@pytest.mark.parametrize(
    "way", ["folder", "arrays", "table", "is_test", "is_train", "table and y", "frame", "frame with is_test"]
)
def test_rows_marked_for_testing_are_not_taught(model, way, tmp_path, caplog):
    taught = copy.copy(model).partial_fit(*marked(way, tmp_path))
    honest = copy.copy(model).partial_fit(X[~IS_TEST], Y[~IS_TEST])
    assert taught.decision_function(X) == pytest.approx(honest.decision_function(X), abs=1e-4)
    assert "32 examples are marked for testing" in caplog.text


def test_only_test_rows_are_refused(model):
    with pytest.raises(InputError, match="Every example is marked for testing"):
        copy.copy(model).partial_fit(FRAME.assign(split="test"), Y)


@pytest.mark.parametrize("says_so", ["the split", "the digests"])
def test_taught_rows_are_not_scored(model, says_so, tmp_path, evaluated):
    folder, _ = marked("folder", tmp_path)
    model.save(tmp_path / "model.safetensors")
    synczsl("teach", tmp_path / "model.safetensors", folder, "--out", tmp_path / "new.safetensors")
    if says_so == "the split":
        np.save(folder / "features.npy", X + 1e-5)
    else:
        pd.DataFrame({"label": Y}).to_csv(folder / "labels.csv", index=False)
    found, tested = evaluated(tmp_path / "new.safetensors", folder), IS_TEST & ~SEEN
    honest = copy.copy(model).partial_fit(X[~IS_TEST], Y[~IS_TEST]).score(X[tested], Y[tested])
    assert (found["examples"], found["accuracy"]) == (tested.sum(), pytest.approx(100 * honest))


def test_score_and_evaluate_warn_of_nothing_but_training_samples(model, tmp_path, caplog, capsys):
    model.score(X, Y, dict(zip(NAMES, ATTRIBUTES, strict=True)))
    assert "40 of these are training samples" in caplog.text
    model.save(tmp_path)
    np.savez(tmp_path / "rows.npz", features=X[SEEN], labels=Y[SEEN])
    synczsl("evaluate", tmp_path, tmp_path / "rows.npz", "--among", "all")
    assert "all training examples" in capsys.readouterr().err


def test_past_the_bound_a_model_says_that_it_knows_only_some(monkeypatch, caplog):
    for module in ("data.digests", "model.classifier", "evaluation.saved_model"):
        monkeypatch.setattr(f"synczsl.{module}.MOST_SAMPLES", 10)
    assert digests.spread(np.arange(19)).tolist() == list(range(0, 19, 2))
    model = exemplar().fit(X[SEEN], LABELS[SEEN], ATTRIBUTES).partial_fit(X[~SEEN][:4], LABELS[~SEEN][:4])
    model.score(X, LABELS, ATTRIBUTES)
    assert "10 of these are training samples" in caplog.text
    assert "does not know all its training samples" in caplog.text


def test_a_runs_own_folder_gives_the_runs_figures(tmp_path, evaluated):
    data = write_folder(tmp_path / "data", classes=10, unseen=3, noise=2)
    generalized = [*data, *QUICK, "generalized=true", "calibrate=false", "seen_offset=0.1"]
    results = train(tmp_path / "run", *generalized)["generalized"]["calibrated"]
    found = evaluated(tmp_path / "run", tmp_path / "data")
    assert {side: found[side] for side in results} == pytest.approx(results)
    train(tmp_path / "refit", *generalized, "refit=true")
    found = evaluated(tmp_path / "refit", tmp_path / "data")
    assert (found["examples"], "seen" in found) == (30, False)
    assert results_in(tmp_path / "refit")["seen_images"] == {"training": 56, "held_out": 14}


@pytest.fixture
def garden(tmp_path):
    """Each class has two test photos, and a seen one three for training. One test photo is a copy."""
    folder, random = tmp_path / "garden", np.random.default_rng(0)
    for split, names, count in (("train", NAMES[:4], 3), ("test", NAMES[:6], 2)):
        for name in names:
            (folder / "images" / split / name).mkdir(parents=True)
            for number in range(count):
                pixels = random.integers(256, size=(16, 16, 3), dtype=np.uint8)
                Image.fromarray(pixels).save(folder / "images" / split / name / f"{number}.png")
    shutil.copy(folder / "images/train/kindb/2.png", folder / "images/test/kindb/0.png")
    write_attributes(folder / "attributes.csv", NAMES[:6], ATTRIBUTES[:6])
    return folder


def test_check_and_fit_name_copied_photos_and_a_model_knows_photos_by_content(
    garden, evaluated, capsys, caplog
):
    images = garden / "images"
    pair = f"{images / 'test/kindb/0.png'} is {images / 'train/kindb/2.png'}"
    finding = f"among the test photos, 1 in all: {pair}."
    synczsl("check", garden)
    assert finding in capsys.readouterr().out
    fit(garden, features="gradients", verbose=False).save(garden.parent)
    assert finding in caplog.text

    moved = shutil.copytree(images / "test", garden.parent / "moved")
    Image.new("RGB", (16, 16), "red").save(moved / "kinda" / "new.png")
    assert evaluated(garden.parent, moved)["examples"] == 4 + 1  # `fit` refits on the seen test photos.


def test_photos_in_a_test_folder_are_not_taught(garden, caplog):
    images, descriptions = garden / "images", dict(zip(NAMES[:6], ATTRIBUTES, strict=False))
    model = exemplar(features="gradients").fit(images / "train", descriptions=descriptions)
    taught, honest = (copy.copy(model).partial_fit(folder) for folder in (images, images / "train"))
    scores = [each.decision_function(images / "test", descriptions) for each in (taught, honest)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-4)
    assert "12 examples are marked for testing" in caplog.text


def test_copied_feature_rows_are_named(tmp_path, capsys):
    write_folder(tmp_path / "data")
    features = np.load(tmp_path / "data/features.npy")
    features[-2:] = features[4]
    np.save(tmp_path / "data/features.npy", features)
    synczsl("check", tmp_path / "data")
    assert "among the test rows, 2 in all: row 239 is row 5." in capsys.readouterr().out
