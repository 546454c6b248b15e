"""Stored features of several backbones, side by side."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from synczsl import load_dataset
from synczsl.data.dataset import block_widths
from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.inputs.batches import Columns, as_batches, ids_of
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.labelled import as_labelled, training_batch
from synczsl.inputs.screening import screened
from synczsl.pipeline.make_task import make_task
from synczsl.reporting.folder_check import check

CLASSES = ["emu", "ox", "yak", "zebra"]
LABELS = np.repeat(CLASSES, 3).tolist()
FILES = [f"{row}.jpg" for row in range(12)]
ROWS, SHUFFLED = np.arange(12), np.random.default_rng(0).permutation(12)
BOTH = np.random.default_rng(1).random((12, 5), dtype=np.float32)
A, B = BOTH[:, :3], BOTH[:, 3:]
MODEL = Columns(5, (), blocks=(3, 2))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "attributes.csv").write_text("class,a,b\nemu,1,0\nox,0,1\nyak,1,1\nzebra,2,1\n")
    (tmp_path / "unseen.txt").write_text("zebra\n")
    (tmp_path / "labels.txt").write_text("\n".join(LABELS))
    np.save(tmp_path / "a.npy", A)
    np.save(tmp_path / "b.npy", B)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def save_table(name, values, order=ROWS, **beside):
    frame = pd.DataFrame(values).add_prefix(f"{name[0]}_f").assign(**beside)
    frame.iloc[order].to_csv(name, index=False)


@pytest.mark.parametrize("named", [["a.npy", "b.npy"], "[a.npy,b.npy]", "a.npy+b.npy"])
def test_a_folders_files_are_joined_in_order(folder, named, monkeypatch, capsys):
    monkeypatch.chdir(folder.parent)
    features = load_folder(folder, feature_file=named).stored_features()
    assert block_widths(features) == [3, 2]
    np.testing.assert_array_equal(features[ROWS], BOTH)
    np.testing.assert_array_equal(load_dataset(folder, feature_file=named).X_train, BOTH[:9])
    check(folder, {"feature_file": named})
    shown = capsys.readouterr().out
    assert "3 + 2 features" in shown
    assert "not used" not in shown


def test_rows_are_paired_by_key_and_labels_may_be_in_any_file(folder):
    (folder / "labels.txt").unlink()
    save_table("a.csv", A, file=FILES)
    save_table("b.csv", B, SHUFFLED, path=[f"images/{name}" for name in FILES], label=LABELS)
    dataset = load_folder(folder, feature_file=["a.csv", "b.csv"])
    np.testing.assert_array_equal(dataset.stored_features()[ROWS], BOTH)
    assert [dataset.classes[label] for label in dataset.labels] == LABELS
    (batch,) = as_batches("a.csv+b.csv", MODEL)
    assert ids_of(batch.names) == FILES


def test_a_file_without_keys_is_paired_in_order_with_a_warning(caplog):
    save_table("b.csv", B, file=FILES)
    np.testing.assert_array_equal(open_features("a.npy+b.csv")[ROWS], BOTH)
    assert "a.npy does not name its rows as b.csv does" in caplog.text


@pytest.mark.parametrize(
    ("order", "first", "second", "message"),
    [
        (ROWS[1:], {}, {}, "a.csv has 12 rows, but b.csv has 11"),
        (ROWS, {"file": FILES}, {"file": ["x.jpg", *FILES[1:]]}, "b.csv has no row .* '0.jpg' of a.csv"),
        (ROWS[::-1], {"label": LABELS}, {"class": LABELS}, "entry 1 is 'emu' in one and 'zebra'"),
        (ROWS, {"id": FILES, "label": LABELS}, {"id": FILES, "label": LABELS[::-1]}, "disagree"),
    ],
)
def test_files_that_disagree_are_refused(order, first, second, message):
    save_table("a.csv", A, **first)
    save_table("b.csv", B, order, **second)
    with pytest.raises(InputError, match=message):
        open_features("a.csv+b.csv")


def test_shards_named_for_classes_must_match(folder):
    (folder / "labels.txt").unlink()
    for name, values in (("one", A), ("two", B)):
        (folder / name).mkdir()
        for label, rows in zip(CLASSES, np.split(values, 4), strict=True):
            np.save(folder / name / label, rows)
    dataset = load_folder(folder, feature_file="one+two")
    np.testing.assert_array_equal(dataset.stored_features()[ROWS], BOTH)
    assert [dataset.classes[label] for label in dataset.labels] == LABELS
    (folder / "two" / "emu.npy").rename(folder / "two" / "rhea.npy")
    with pytest.raises(InputError, match="shards of the same names"):
        as_batches("one+two", MODEL)


def test_a_model_takes_blocks_or_one_joined_file(folder):
    np.save("both.npy", BOTH)
    (folder / "c++").mkdir()
    savemat("c++/a.mat", {"turned": A.T})
    for X in ("a.npy+b.npy", "c++/a.mat:turned+b.npy", "both.npy", (A, pd.DataFrame(B)), BOTH):
        (batch,) = as_batches(X, MODEL)
        np.testing.assert_array_equal(batch.features[ROWS], BOTH)
    (batch,), labels, _ = as_labelled("a.npy+b.npy", "labels.txt", CLASSES, MODEL)
    np.testing.assert_array_equal(batch.features[ROWS], BOTH)
    assert labels == LABELS


@pytest.mark.parametrize("X", ["b.npy+a.npy", (B, A)])
def test_swapped_blocks_and_a_wrong_total_are_refused(X):
    with pytest.raises(InputError, match=r"has 2 \+ 3 features, but the model takes 3 \+ 2"):
        as_batches(X, MODEL)
    with pytest.raises(InputError, match="rows of 5 features, but the model takes 6"):
        as_batches(X, Columns(6, ()))


def test_a_file_of_that_very_name_wins():
    np.save("a.npy+b.npy", BOTH + 1)
    np.testing.assert_array_equal(open_features("a.npy+b.npy")[ROWS], BOTH + 1)


def test_a_tuple_trains_as_blocks():
    batch, _ = training_batch((A, B), LABELS, CLASSES)
    assert block_widths(batch.features) == [3, 2]
    with pytest.raises(InputError, match=r"numbers of rows differ: \[12, 11\]"):
        training_batch((A, B[1:]), LABELS, CLASSES)


def test_each_block_is_screened_by_itself(folder, caplog):
    save_table("a.csv", 1000 * A, leak=np.repeat([0.5, 1.5, 2.5, 3.5], 3))
    dataset = load_folder(folder, feature_file=["a.csv", "b.npy"])
    task = make_task(dataset, {"attributes": dataset.attributes})
    assert block_widths(screened(dataset.stored_features(), task, "X")) == [3, 2]
    assert "block 1: the column 'leak'" in caplog.text
    assert "different scales" not in caplog.text
