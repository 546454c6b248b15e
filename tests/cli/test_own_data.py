"""What was once misread or lost in silence, through the commands and the estimator."""

import csv

import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image

from synczsl import InputError, ZeroShotClassifier
from synczsl.cli.arguments import for_hydra
from synczsl.inputs.class_files import read_descriptions
from tests.cli.commands import QUICK, python, refusal, synczsl, train, write_attributes, write_folder

NAMES = [f"f{column}" for column in range(16)]


@pytest.fixture
def folder(tmp_path):
    write_folder(tmp_path / "data")
    return tmp_path / "data"


def run(folder, *overrides):
    return train(folder.parent / "run", "dataset=folder", f"dataset.path={folder}", *QUICK, *overrides)


def log_of(folder):
    return (folder.parent / "run" / "train.log").read_text(encoding="utf-8")


def as_frame(folder):
    frame = pd.DataFrame(np.load(folder / "features.npy"), columns=NAMES)
    (folder / "features.npy").unlink()
    return frame


def predicted(folder, *inputs):
    synczsl("predict", folder.parent / "run", *inputs, "--top", 1, "--out", folder.parent / "out.csv")
    return [row["class"] for row in csv.DictReader((folder.parent / "out.csv").read_text().splitlines())]


def quick():
    return ZeroShotClassifier(lam=1e-4, sigma=1, folds=0, calibrate=False)


@pytest.mark.usefixtures("no_figures")
def test_feature_columns_are_matched_by_name(folder):
    frame = as_frame(folder)
    frame.to_csv(folder / "features.csv", index=False)
    run(folder)
    expected, shuffled = (
        predicted(folder, folder / "features.csv"),
        frame[sorted(NAMES)].assign(note="x", more=0.5),
    )
    shuffled.to_csv(folder / "new.csv", index=False)
    assert predicted(folder, folder / "new.csv") == expected
    model = ZeroShotClassifier.load(folder.parent / "run")
    assert model.feature_names_in_.tolist() == NAMES
    assert model.predict(shuffled).tolist() == model.predict(frame.to_numpy()).tolist() == expected
    assert model.predict(frame[sorted(NAMES)].iloc[7]).tolist() == expected[7:8]
    frame[NAMES[::-1]].iloc[7].to_csv(folder / "new.csv", header=False)
    assert predicted(folder, folder / "new.csv") == expected[7:8]
    frame.rename(columns={"f0": "f16"}).to_csv(folder / "new.csv", index=False)
    assert "lacks the columns 'f0'" in refusal("predict", folder.parent / "run", folder / "new.csv")


def test_a_frame_with_numbered_columns_is_matched_only_if_they_are_the_same_numbers():
    X, y = pd.DataFrame(np.random.default_rng(0).random((12, 4))), np.arange(12) % 3
    model = quick().fit(X, y, np.eye(5) + 1)
    for same in (X[[3, 1, 0, 2]], X.set_axis([1, 2, 3, 4], axis=1)):
        np.testing.assert_array_equal(model.decision_function(same), model.decision_function(X))


@pytest.mark.usefixtures("no_figures")
def test_a_single_vector_is_one_input(folder):
    run(folder)
    row = np.load(folder / "features.npy")[-1]
    np.save(folder / "one.npy", row)
    np.savetxt(folder / "one.txt", row)
    torch.save(torch.tensor(row), folder / "one.pt")
    expected = predicted(folder, folder / "features.npy")[-1]
    assert predicted(folder, *sorted(folder.glob("one.*"))) == [expected] * 3
    assert ZeroShotClassifier.load(folder.parent / "run").predict(row).tolist() == [expected]


@pytest.mark.usefixtures("no_figures")
def test_a_label_column_under_any_heading_is_no_feature(folder):
    clean, frame = run(folder)["per_class_accuracy"], as_frame(folder)
    frame.insert(5, "Gattung", np.repeat(np.arange(24), 10) * 0.5)
    frame.to_csv(folder / "features.csv", index=False)
    assert run(folder)["per_class_accuracy"] == clean
    assert "'Gattung' is the same within each class" in log_of(folder)
    assert len(predicted(folder, folder / "features.csv")) == 240
    (folder / "features.csv").unlink()
    np.save(folder / "features.npy", frame.to_numpy())
    assert "column '6' is the same" in refusal(
        "train", "dataset=folder", f"dataset.path={folder}", f"hydra.run.dir={folder / 'x'}"
    )


@pytest.mark.usefixtures("no_figures")
def test_features_on_very_different_scales_are_warned_of(folder):
    run(folder)
    assert "different scales" not in log_of(folder)
    np.save(folder / "features.npy", np.load(folder / "features.npy") * np.logspace(0, 3, 16))
    run(folder)
    assert "different scales" in log_of(folder)


def test_one_unseen_class_has_no_accuracy(folder):
    (folder / "unseen.txt").write_text("kindax")
    results = run(folder)
    assert results["accuracy"] is None
    assert "per_class_accuracy" not in results


def test_with_no_unseen_class_the_classes_come_later(folder, capsys):
    (folder / "unseen.txt").unlink()
    assert run(folder)["run"]["unseen_classes"] == 0
    write_attributes(folder / "new.csv", ["a", "b"], np.eye(6)[:2])
    assert set(predicted(folder, folder / "features.npy", "--classes", folder / "new.csv")) == {"a", "b"}
    synczsl("report", folder.parent / "run")
    assert "sync" in capsys.readouterr().out


@pytest.mark.usefixtures("no_figures")
def test_classes_with_equal_descriptions_share_their_wins(folder):
    table = read_descriptions(folder / "attributes.csv")
    table.values[-1] = table.values[-2]
    write_attributes(folder / "attributes.csv", table.classes, table.values)
    results = run(folder)
    assert results["ties"] == [["kindaw", "kindax"]]
    won = np.isin(predicted(folder, folder / "features.npy")[-20:-10], results["ties"]).mean()
    assert results["per_class_accuracy"]["kindaw"] == pytest.approx(100 * won / 2)
    assert won > 0


@pytest.mark.usefixtures("no_figures")
def test_a_model_without_attribute_names_takes_a_table_in_order(folder):
    table = (folder / "attributes.csv").read_text()
    (folder / "named.csv").write_text(table)
    (folder / "attributes.csv").write_text(table.split("\n", 1)[1])
    run(folder)
    rows = folder / "features.npy"
    assert predicted(folder, rows, "--classes", folder / "named.csv") == predicted(
        folder, rows, "--among", "all"
    )


def test_labels_from_1_and_a_turned_matrix_are_warned_of(caplog):
    random = np.random.default_rng(0)
    y, described = np.repeat([0, 1, 3, 4, 6], 4), random.random((8, 12))
    X = random.normal(size=(20, 5))
    quick().fit(X, y, described)
    assert not [record for record in caplog.records if record.levelname == "WARNING"]
    quick().fit(X, y + 1, described.tolist())
    assert "off by one" in caplog.text
    quick().fit(X, y, described.T)
    assert "wrong way round. " in caplog.text
    assert "7 of the 12 described classes are taken as unseen" in caplog.text
    with pytest.raises(InputError, match="wrong way round"):
        quick().fit(X, y, described[:, :4].T)


@pytest.fixture
def photos(folder):
    (folder / "features.npy").unlink()
    (folder / "labels.txt").unlink()
    random = np.random.default_rng(0)
    for name in read_descriptions(folder / "attributes.csv").classes:
        (folder / "images" / name).mkdir(parents=True)
        for file in ("a.png", "b.jpg"):
            Image.fromarray(random.integers(0, 255, (32, 32, 3), dtype=np.uint8)).save(
                folder / "images" / name / file
            )
    return folder


def spoil(folder):
    cut, empty, odd = (folder / "images" / name for name in ("kindaa/b.jpg", "kindak/a.png", "kindax/c.HEIC"))
    cut.write_bytes(cut.read_bytes()[:-300])
    empty.write_bytes(b"")
    odd.write_bytes(b"ftypheic")
    return [str(path) for path in (cut, empty, odd)]


@pytest.mark.usefixtures("no_figures")
def test_bad_photos_are_all_named_and_lose_no_other_prediction(photos):
    run(photos, "features=gradients")
    before, bad = predicted(photos, photos / "images"), spoil(photos)
    for command in (lambda: run(photos, "features=gradients"), lambda: predicted(photos, photos / "images")):
        with pytest.raises(SystemExit) as stopped:
            command()
        assert [line.split(":")[0].strip() for line in stopped.value.code.splitlines()[1:]] == bad
    after = pd.read_csv(photos.parent / "out.csv")
    assert after["class"].tolist() == [name for row, name in enumerate(before) if row not in (1, 20)]


def test_check_says_what_it_understood_without_torch(folder):
    done = python("-X", "importtime", "-m", "synczsl", "check", folder)
    assert done.returncode == 0
    for fact in ("attributes.csv", "18 classes with 180 training rows", "16 features", "No problem"):
        assert fact in done.stdout
    assert " torch\n" not in done.stderr


def test_check_names_all_problems_together(photos, capsys):
    bad, table = spoil(photos), (photos / "attributes.csv").read_text().splitlines()
    table[3] += "x"
    (photos / "attributes.csv").write_text("\n".join(table))
    (photos / "unseen.txt").write_text("kindax\nkindxx")
    (photos / "images" / "kindab").rename(photos / "images" / "kinb")
    assert "has 6 problems" in refusal("check", photos)
    shown = capsys.readouterr().out
    for words in (*bad, "line 4, column 7", "'kindxx'", "'kinb'"):
        assert words in shown


def test_urls_reach_hydra_whole():
    assert for_hydra(["dataset.url=https://a.test/~me/x.zip?a=1,2"]) == [
        "dataset.url='https://a.test/~me/x.zip?a=1,2'"
    ]
