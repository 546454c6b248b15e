from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.errors import InputError
from synczsl.pipeline.make_task import make_task
from synczsl.semantics.kinds import describe
from tests.datasets.miniature import load
from tests.datasets.test_xlsa17 import COUNTS

NAMES = list("abcdef")
DATASET = Dataset(
    "letters",
    NAMES,
    labels=np.repeat(range(6), [10, 3, 2, 1, 4, 0]),
    unseen=np.array([1, 5]),
    attributes=Descriptions(NAMES, np.eye(6), list("uvwxyz")),
)


def task_of(dataset=DATASET, **settings):
    return make_task(dataset, describe(dataset, ["attributes"]), **settings)


@pytest.mark.parametrize("name", COUNTS)
def test_no_published_test_row_reaches_the_training_rows(real_data, tmp_path, name):
    published = loadmat(real_data / f"xlsa17/data/{name}/att_splits.mat", squeeze_me=True)
    train, test_seen, test = (published[f"{p}_loc"] - 1 for p in ("trainval", "test_seen", "test_unseen"))
    seen, unseen, _, *sizes = COUNTS[name]
    labels = np.zeros(sum(sizes), dtype=int)
    for rows in (train, test_seen):
        labels[rows] = unseen + np.arange(len(rows)) % seen
    labels[test] = np.arange(len(test)) % unseen
    savemat(tmp_path / "made.mat", {"features": np.ones((2, len(labels))), "labels": labels + 1})
    dataset = load("xlsa17", real_data, name=name, feature_file=str(tmp_path / "made.mat"))
    for generalized in (False, True):
        task = task_of(dataset, generalized=generalized)
        assert (task.train_rows.tolist(), task.test_rows.tolist()) == (sorted(train), sorted(test))
        assert sorted(task.test_seen_rows) == (sorted(test_seen) if generalized else [])
        assert set(task.labels[task.train_rows]) == set(range(seen))


def test_seen_classes_come_first_and_keep_their_rows_and_descriptions():
    task = task_of()
    assert ("".join(task.classes), task.seen_count) == ("acdebf", 4)
    assert [task.classes[label] for label in task.labels] == [NAMES[label] for label in DATASET.labels]
    assert task.descriptions["attributes"].values.argmax(1).tolist() == [0, 2, 3, 4, 1, 5]
    assert task.test_rows.tolist() == [10, 11, 12]


def test_generalized_holds_out_a_fifth_of_each_class_but_never_its_last_row():
    task = task_of(generalized=True)
    assert np.bincount(task.labels[task.test_seen_rows]).tolist() == [2, 1, 0, 1]
    assert sorted(np.r_[task.train_rows, task.test_seen_rows, task.test_rows]) == list(range(20))
    assert task.test_seen_rows.tolist() != task_of(generalized=True, seed=1).test_seen_rows.tolist()


def test_changing_the_number_of_seen_classes_leaves_the_unseen_as_they_are():
    few, many = (task_of(seen_count=count, unseen_count=2) for count in (2, 3))
    assert few.classes[2:] == many.classes[3:]
    assert set(few.classes[:2]) < set(many.classes[:3])
    assert set(few.labels[few.train_rows]) == {0, 1}


@pytest.mark.parametrize("count", [0, 5, 1.5, True, "many"])
def test_an_impossible_number_of_classes_is_named(count):
    with pytest.raises(InputError, match="add up to at most 5"):
        task_of(seen_count=count)


def test_unseen_classes_with_equal_descriptions_are_named(caplog):
    task_of(replace(DATASET, attributes=Descriptions(NAMES, np.eye(6)[[0, 1, 2, 3, 4, 1]])))
    assert "letters, unseen classes: these classes have equal descriptions" in caplog.text


@pytest.mark.parametrize(
    ("kind", "path", "message"),
    [("word_vectors", None, "has no word vectors"), ("binary", "x.vec", "unused")],
)
def test_a_missing_or_unused_source_is_named(kind, path, message):
    with pytest.raises(InputError, match=message):
        describe(DATASET, [kind], path)
