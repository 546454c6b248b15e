"""`synczsl fit` and `synczsl.fit`, and several backbones, on tiny models that stand in for the defaults."""

import json
import re
import shlex

import numpy as np
import onnxruntime
import pytest
import torch

import synczsl as package
from synczsl import ZeroShotClassifier
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.features.encoder import frame
from synczsl.pipeline import choices
from tests.backbones.mock_hub import write_tiny_model
from tests.cli.commands import (
    QUICK,
    refusal,
    results_in,
    synczsl,
    train,
    write_attributes,
    write_clip_folder,
    write_folder,
)
from tests.cli.test_clip_names import write_photos
from tests.forks import train_on_two_ranks

pytestmark = pytest.mark.usefixtures("no_figures", "few_episodes")

NAMES = ["ash", "birch", "cedar", "elm", "fir", "oak"]


@pytest.fixture(scope="module")
def networks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("networks")
    return [str(write_tiny_model(folder / kind, kind)) for kind in ("siglip", "dinov2")]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def garden(tmp_path, networks, monkeypatch):
    monkeypatch.setattr(choices, "BACKBONES", "+".join(networks))
    write_photos(tmp_path / "garden/images", NAMES[:4], count=4)
    write_attributes(tmp_path / "garden/attributes.csv", NAMES, np.random.default_rng(0).random((6, 3)))
    return tmp_path / "garden"


def test_the_command_python_and_the_printed_train_command_give_one_model(tmp_path, capsys):
    write_clip_folder(tmp_path / "things")
    (tmp_path / "things/text.npy").rename(tmp_path / "things/class_vectors.npy")
    synczsl("fit", "things", "--out", "model")
    printed = capsys.readouterr().out
    assert re.search(r"described by +attributes, names\n", printed)
    expected = results_in(tmp_path / "model")["expected"]
    assert re.search(
        rf"classes without photos +{expected['unseen']:.1f} +{expected['plain']['unseen']:.1f}", printed
    )
    assert (
        printed.index("accuracy to expect")
        < printed.index("points that it adds")
        < printed.index("weakest class")
    )
    assert results_in(tmp_path / "model")["refit"] is not None

    _, *command = shlex.split(re.search(r"the same as +(.*)", printed)[1])
    synczsl(*command[:-1], "again")
    features = np.load(tmp_path / "things/features.npy")
    estimator = package.fit("things", verbose=False)
    assert len(estimator.classes_) == 24
    assert estimator.expected_ == expected
    for folder in ("model", "again"):
        scores = ZeroShotClassifier.load(folder).decision_function(features)
        assert scores == pytest.approx(estimator.decision_function(features), abs=1e-4)


def test_every_description_in_the_folder_is_used(tmp_path):
    write_folder(tmp_path / "things", classes=12, unseen=3)
    rows = [line.split(",") for line in (tmp_path / "things/attributes.csv").read_text().splitlines()[1:]]
    texts = [
        " ".join(f"{'much' if float(x) > 0.5 else 'little'}{n}" for n, x in enumerate(row[1:]))
        for row in rows
    ]
    lines = [f"{row[0]},It has {text}." for row, text in zip(rows, texts, strict=True)]
    (tmp_path / "things/descriptions.csv").write_text("\n".join(["class,text", *lines]))
    synczsl("fit", "things", "--out", "model")
    assert list(results_in(tmp_path / "model")["expected"]["added"]) == [
        "attributes",
        "word vectors",
        "prose",
    ]
    assert results_in(tmp_path / "model")["accuracy"] > 60


@pytest.mark.slow
def test_from_photos_to_explanations_and_an_export_of_two_backbones(garden, tmp_path, capsys):
    synczsl("fit", garden, "--out", "model")
    model, photos = ZeroShotClassifier.load("model"), find_photos(garden / "images")
    assert model.classes_.tolist() == NAMES
    assert model.score(garden / "images") > 0.7
    (found,) = model.explain(photos[:1])
    assert found.heatmap.max() == pytest.approx(1)
    assert "(names)" in found.reasons

    for suffix in ("onnx", "pt2"):
        synczsl("export", "model", "--out", f"model.{suffix}")
    session, pictures = onnxruntime.InferenceSession("model.onnx"), PhotoFiles(photos[:3])
    facts = json.loads(session.get_modelmeta().custom_metadata_map["synczsl.json"])
    inputs = {
        given["name"]: np.stack([frame(pictures.open(row), backbone) for row in range(3)]).transpose(
            0, 3, 1, 2
        )
        / np.float32(255)
        for given, backbone in zip(facts["inputs"], model._predictor.backbones(), strict=True)
    }
    expected = model.decision_function(photos[:3])
    tolerance = 0.05 * float(expected.std())  # Extraction may be in bfloat16.
    assert session.run(["scores"], inputs)[0] == pytest.approx(expected, abs=tolerance)
    scores = torch.export.load("model.pt2").module()(*map(torch.from_numpy, inputs.values()))[0]
    assert scores.numpy() == pytest.approx(expected, abs=tolerance)


@pytest.mark.slow
def test_a_photo_is_decoded_once_and_a_further_backbone_is_all_that_is_extracted(
    garden, networks, tmp_path, monkeypatch
):
    opened, open_photo = [], PhotoFiles.open
    monkeypatch.setattr(PhotoFiles, "open", lambda self, row: opened.append(row) or open_photo(self, row))
    train(tmp_path / "two", garden, "method=fusion", f"features={'+'.join(networks)}")
    assert sorted(opened) == list(range(16))
    train(tmp_path / "one", garden, "method=fusion", f"features={networks[1]}")
    assert len(opened) == 16
    train(tmp_path / "three", garden, *QUICK, f"features={'+'.join(networks)}+gradients")
    assert "Features: all 16 images came" in (tmp_path / "three/train.log").read_text()
    assert (len(opened), len(list((tmp_path / "cache/features").iterdir()))) == (32, 3)


@pytest.mark.slow
def test_text_vectors_score_against_their_own_block_wherever_it_stands(garden, networks):
    photos = find_photos(garden / "images")
    alone, second = (
        ZeroShotClassifier("cosine", semantic="clip", features=features)
        .fit(None, None, NAMES)
        .decision_function(photos)
        for features in (networks[0], networks[::-1])
    )
    assert second == pytest.approx(alone, abs=1e-3)


@pytest.mark.slow
def test_from_names_alone_to_adapting_and_teaching(garden, tmp_path, capsys):
    (tmp_path / "names").mkdir()
    (tmp_path / "names/classes.txt").write_text("\n".join(NAMES))
    synczsl("fit", "names", "--out", "model")
    assert "too few labelled photos to estimate" in capsys.readouterr().out
    synczsl("predict", "model", garden / "images", "--adapt", "--save", "adapted", "--out", "first.csv")
    synczsl("predict", "adapted", garden / "images", "--out", "second.csv")
    synczsl("predict", "model", garden / "images", "--out", "plain.csv")
    first, second, plain = ((tmp_path / f"{name}.csv").read_text() for name in ("first", "second", "plain"))
    assert first == second != plain
    synczsl("teach", "model", garden / "images", "--out", "taught")
    before, after = (ZeroShotClassifier.load(name).score(garden / "images") for name in ("model", "taught"))
    assert after > max(before, 0.7)


@pytest.mark.slow
def test_two_ranks_fit_the_weights_of_one(tmp_path):
    data = [
        *write_clip_folder(tmp_path / "things"),
        "semantic=combined_clip",
        "method=fusion",
        "generalized=true",
    ]
    one = train(tmp_path / "one", *data, "calibrate=false")
    train_on_two_ranks(*data, "--out", tmp_path / "two")
    assert results_in(tmp_path / "two")["hyperparameters"] == pytest.approx(one["hyperparameters"], abs=0.02)


def test_predict_says_when_seen_classes_are_no_candidates_and_takes_an_offset(tmp_path, capsys):
    train(tmp_path / "run", *write_folder(tmp_path / "things"), *QUICK)

    def predicted(*flags):
        capsys.readouterr()
        synczsl("predict", "run", "things/features.npy", "--top", "1", "--format", "json", *flags)
        printed = capsys.readouterr()
        return {entry["top"][0]["class"] for entry in json.loads(printed.out)}, printed.err

    unseen, said = predicted()
    assert "The 18 classes that the model was trained on are no candidates" in said
    everything, said = predicted("--among", "all")
    assert len(everything) > len(unseen)
    assert "no candidates" not in said
    assert predicted("--seen-offset", "0")[0] == everything
    assert predicted("--seen-offset", "1000")[0] == unseen


def test_the_estimator_takes_a_path_for_its_descriptions(tmp_path):
    write_folder(tmp_path / "things")
    data = package.load_dataset(tmp_path / "things")
    labels = np.char.upper(data.y_train)
    by_path = ZeroShotClassifier("eszsl", folds=2).fit(data.X_train, labels, "things/attributes.csv")
    by_mapping = ZeroShotClassifier("eszsl", folds=2).fit(data.X_train, data.y_train, data.descriptions)
    assert by_path.decision_function(data.X_test) == pytest.approx(by_mapping.decision_function(data.X_test))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent", "--out", "m"], "absent is no folder"),
        (["fit", ".", "other", "--out", "m"], "other is no setting"),
        (["fit", ".", "dataset.labels=y.txt", "--out", "m"], "There is no setting dataset.labels"),
        (["train", "--out", "a", "hydra.run.dir=b"], "Both --out and a hydra key"),
        (["predict", "m", "x.npy", "--save", "new"], "give --adapt too"),
    ],
)
def test_a_mistake_gets_one_message(arguments, message):
    assert message in refusal(*arguments)


def test_the_users_own_settings_win(tmp_path):
    write_folder(tmp_path / "things", classes=12, unseen=3)
    (tmp_path / "things/features.npy").rename(tmp_path / "other.npy")
    keys = ["features=file", "features.path=other.npy", "semantic=attributes", "semantic.path=null"]
    synczsl("fit", "things", *keys, "--out", "model")
    run = results_in(tmp_path / "model")["run"]
    assert (run["features"], run["semantic"], run["method"]) == ("other.npy", "attributes", "fusion")


def test_a_taught_class_that_the_spreadsheet_lacks_is_described_by_its_name(garden, tmp_path):
    write_photos(tmp_path / "examples", ["yew"], count=1)
    means = np.random.default_rng(0).random((6, 3))[:4].mean(0)
    write_attributes(tmp_path / "yew.csv", ["yew"], means[None])
    synczsl("fit", garden, "--out", "model")
    synczsl("teach", "model", "examples", "--out", "named")
    synczsl("teach", "model", "examples", "--classes", "yew.csv", "--out", "described")
    named, described = (ZeroShotClassifier.load(folder) for folder in ("named", "described"))
    photos = find_photos(garden / "images")
    assert named.classes_[-1] == "yew"
    assert named.decision_function(photos) == pytest.approx(described.decision_function(photos), abs=0.01)


def test_in_python_the_advice_to_standardize_works_and_measurements_are_higher_or_lower(tmp_path, caplog):
    write_folder(tmp_path / "things", classes=12, unseen=3)
    header, *rows = (tmp_path / "things/attributes.csv").read_text().splitlines()
    lines = [f"{header},length", *(f"{row},{100 + 7 * place}" for place, row in enumerate(rows))]
    (tmp_path / "things/attributes.csv").write_text("\n".join(lines))
    package.fit("things", verbose=False)
    assert "standardize=True" in caplog.text
    caplog.clear()
    model = package.fit("things", standardize=True, verbose=False)
    assert "standardize=True" not in caplog.text
    explanations = model.explain(np.load(tmp_path / "things/features.npy"))
    reasons = {reason for found in explanations for reason in found.reasons if reason.endswith("length")}
    assert reasons == {"higher length", "lower length"}
