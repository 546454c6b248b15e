"""Every file and column is used or named, and what the user names wins over a guess."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.inputs.batches import Columns, as_batches, ids_of
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.labelled import as_labelled
from synczsl.pipeline.loading import name_unused_descriptions
from synczsl.pipeline.make_task import make_task
from synczsl.reporting.folder_check import check
from synczsl.runtime.configs import read_choice
from synczsl.semantics.kinds import describe
from tests.inputs.test_layouts import (
    CLASSES,
    FILES,
    LABELS,
    LISTED,
    NO_LABELS,
    NUMBERS,
    ROWS,
    SPLITS,
    TABLE,
    X,
    assert_clean,
    csv,
    folder_with,
    lines,
    npy,
    photos,
)

IS_TEST = np.array(SPLITS) == "test"
PARTS = ["test" if is_test else "train" for is_test in IS_TEST]
ONE_HOT = pd.get_dummies(LABELS, dtype=int).assign(filename=FILES)
IN_CLASSES = list(map("{}/{}".format, LABELS, FILES))


@pytest.fixture(autouse=True)
def notes(caplog):
    caplog.set_level("INFO")


def warnings(caplog):
    return "\n".join(record.message for record in caplog.records if record.levelname == "WARNING")


def as_json(content):
    return lambda path: path.write_text(json.dumps(content), encoding="utf-8")


def jsonl(frame):
    return lambda path: frame.to_json(path, orient="records", lines=True)


def for_each_split(name, frame, save=csv):
    return {name.format("train"): save(frame[~IS_TEST]), name.format("test"): save(frame[IS_TEST])}


def by_split(entries):
    return as_json({x: [e for e, at in zip(entries, SPLITS, strict=True) if at == x] for x in set(SPLITS)})


def coop(paths):
    return by_split(list(zip(paths, NUMBERS.tolist(), LABELS, strict=True)))


def labels_by_photo(dataset):
    return {
        path.name: dataset.classes[x] for path, x in zip(dataset.images().paths, dataset.labels, strict=True)
    }


IN_SPLITS = photos(map("{}/{}".format, PARTS, FILES))
FOLDERS, FLAT = photos(f"images/{x}" for x in IN_CLASSES), photos(f"images/{x}" for x in FILES)
NAMED = {"label_file": "s.json"}
PHOTO_LAYOUTS = {
    "metadata.csv": (IN_SPLITS | for_each_split("{}/metadata.csv", LISTED), {}),
    "metadata.jsonl": (IN_SPLITS | for_each_split("{}/metadata.jsonl", LISTED, jsonl), {}),
    "one named": (IN_SPLITS | for_each_split("{}/y.csv", LISTED), {"label_file": "train/y.csv"}),
    "one-hot": (IN_SPLITS | for_each_split("{}/_classes.csv", ONE_HOT), {}),
    "train.csv": (IN_SPLITS | for_each_split("{}.csv", LISTED), {}),
    "train.csv, flat": (FLAT | for_each_split("{}.csv", LISTED), {}),
    "loose photos": (photos(FILES) | {"metadata.csv": csv(LISTED.assign(isTest=IS_TEST))}, {}),
    "CoOp": (FOLDERS | {"s.json": coop(IN_CLASSES)}, NAMED),
    "CoOp, flat": (FLAT | {"s.json": coop(FILES)}, NAMED),
    "only files": (FOLDERS | {"s.json": by_split(IN_CLASSES)}, NAMED),
    "records": (FLAT | {"s.json": by_split(LISTED.to_dict("records"))}, NAMED),
}


@pytest.mark.parametrize("name", PHOTO_LAYOUTS)
def test_photos_take_their_labels_and_splits_from_tables(tmp_path, caplog, name):
    changes, keys = PHOTO_LAYOUTS[name]
    dataset = load_folder(folder_with(tmp_path, changes), **keys)
    assert labels_by_photo(dataset) == dict(LISTED.values)
    assert [dataset.images().paths[row].name for row in dataset.test_seen_rows] == ["p3.png"]
    (warning,) = warnings(caplog).splitlines()
    assert "nothing for the unseen classes 'yeti'" in warning
    assert "the file" not in caplog.text


def test_it_is_no_fault_that_no_unseen_class_has_samples(tmp_path, caplog):
    load_folder(folder_with(tmp_path, {"unseen.txt": lines(["yeti"])}))
    assert "nothing for the unseen classes 'yeti'" in caplog.text
    assert warnings(caplog) == ""


def test_a_model_reads_the_same_tables(tmp_path):
    examples = as_labelled(folder_with(tmp_path, PHOTO_LAYOUTS["one-hot"][0]), None, CLASSES)
    names = [name[-6:] for name in examples.batches[0].names]
    assert sorted(zip(names, examples.labels, examples.splits, strict=True)) == list(
        zip(FILES, LABELS, PARTS, strict=True)
    )


def test_captions_do_not_become_the_classes_of_new_folders(tmp_path):
    captions = pd.DataFrame({"file_name": IN_CLASSES, "text": [f"photo number {x}" for x in range(8)]})
    folder = folder_with(tmp_path, photos(IN_CLASSES) | {"metadata.csv": csv(captions)})
    assert sorted(as_labelled(folder, None, ["zebra"]).labels) == sorted(LABELS)


def test_a_table_is_matched_to_its_own_split_where_names_repeat(tmp_path, caplog):
    changes = photos([*(f"train/{x}" for x in FILES), "test/p0.png"]) | {"train.csv": csv(LISTED)}
    dataset = load_folder(folder_with(tmp_path, changes), label_file="train.csv")
    assert {path.parent.name for path in dataset.images().paths} == {"train"}
    assert labels_by_photo(dataset) == dict(LISTED.values)
    assert "no label for 'test/p0.png'" in warnings(caplog)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_label_file_wins_over_the_folders_only_if_it_is_named(tmp_path, caplog, is_named):
    corrected = LISTED.assign(label=[LABELS[1], LABELS[0], *LABELS[2:]])
    folder = folder_with(tmp_path, FOLDERS | {"labels.csv": csv(corrected)})
    dataset = load_folder(folder, label_file="labels.csv" if is_named else None)
    assert labels_by_photo(dataset) == dict((corrected if is_named else LISTED).values)
    assert "for 2 photos" in warnings(caplog)


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize(
    ("columns", "key"),
    [
        ({"is_test": IS_TEST}, None),
        ({"is_train": 1 - IS_TEST}, None),
        ({"train": np.array(SPLITS) == "train", "val": np.array(SPLITS) == "val"}, None),
        ({"Test set": np.where(IS_TEST, "yes", "no")}, None),
        ({"split": "train", "second": SPLITS}, "second"),
        ({"is_train": 1, "test": IS_TEST * 1}, "test"),
    ],
)
def test_splits_are_read_from_flags_or_from_the_named_column(tmp_path, columns, key, inside):
    changes = (
        {"features.csv": csv(ROWS.assign(**columns))}
        if inside
        else {"labels.csv": csv(LISTED.assign(**columns))}
    )
    dataset = load_folder(folder_with(tmp_path, changes), split_column=key)
    assert_clean(dataset)
    assert dataset.train_rows.tolist() == np.flatnonzero(~IS_TEST).tolist()


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (NO_LABELS | {"features.csv": csv(ROWS.assign(kind=LABELS, label=NUMBERS % 2))}, None),
        ({"labels.csv": csv(pd.DataFrame({"label": LABELS[::-1], "fixed": LABELS}))}, "fixed"),
        ({"labels.csv": csv(pd.DataFrame({"fixed": LABELS}))}, "Fixed"),
        ({"labels.txt": lines(LABELS[::-1]), "features.csv": csv(ROWS.assign(k=NUMBERS))}, "k"),
        ({"labels.npz": lambda path: np.savez(path, y=LABELS[::-1], z=LABELS)}, "z"),
        ({"labels.csv": csv(ONE_HOT.drop(columns="filename"))}, None),
    ],
)
def test_the_column_of_classes(tmp_path, changes, key):
    assert_clean(
        load_folder(folder_with(tmp_path, changes | {"classes.txt": lines(CLASSES)}), label_column=key)
    )


IDS = [104, 7, 31, 2, 55, 90, 11, 63]
WITH_IDS = {"labels.csv": csv(pd.DataFrame({"id": IDS, "label": LABELS})[::-1])}


def test_a_file_for_each_id_is_paired_by_id(tmp_path):
    shards = {f"features/{number:03}.npy": npy(row) for number, row in zip(IDS, X, strict=True)}
    dataset = load_folder(folder_with(tmp_path, WITH_IDS | shards))
    assert [dataset.classes[x] for x in dataset.labels] == [LABELS[row] for row in np.argsort(IDS)]
    np.testing.assert_array_equal(dataset.stored_features()[np.arange(8)], X[np.argsort(IDS)])


@pytest.mark.parametrize(
    "changes",
    [
        {"features.jsonl": jsonl(pd.DataFrame({"id": IDS, "embedding": X.tolist(), "width": 3}))} | WITH_IDS,
        {"features.json": as_json(dict(zip(map(str, IDS), X.tolist(), strict=True)))} | WITH_IDS,
        {"features.json": as_json(ROWS.to_dict("list"))},
        {"features.json": as_json({"features": X.tolist(), "labels": LABELS})} | NO_LABELS,
        {"features.json": as_json(X.tolist()), "labels.json": as_json(LABELS)},
        {"features.parquet": ROWS.set_axis(pd.Index(IDS, name="patient")).to_parquet},
        {"features.parquet": ROWS.set_axis(pd.RangeIndex(5, 13, name="sample_id")).to_parquet}
        | {"labels.csv": csv(LISTED.assign(filename=range(5, 13))[::-1])},
        {"unseen.json": as_json({"seen": CLASSES[:3], "unseen": CLASSES[3:]})},
        {"classes.json": as_json(dict(enumerate(CLASSES))), "labels.txt": lines(NUMBERS)},
    ],
)
def test_json_and_parquet_give_the_clean_reading(tmp_path, changes):
    assert_clean(load_folder(folder_with(tmp_path, changes)))


def test_lettered_shards_are_read_in_name_order_with_a_warning(tmp_path, caplog):
    shards = {"features/part_b.npy": npy(X[5:]), "features/part_a.npy": npy(X[:5])}
    assert_clean(load_folder(folder_with(tmp_path, shards)))
    assert "'part_a.npy', 'part_b.npy' in that order" in warnings(caplog)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"labels.csv": csv(LISTED.assign(split=NUMBERS))}, "'split' is not used.*dataset.split_column"),
        ({"labels.csv": csv(LISTED.assign(split=["train", "holdout"] * 4))}, "'holdout' is not used"),
        (
            {"labels.csv": csv(LISTED.assign(group=["train", "holdout"] * 4))},
            "'group' is not used.*split_col",
        ),
        ({"labels.csv": csv(LISTED.assign(fixed=LABELS[::-1]))}, "'fixed' is not used.*dataset.label_column"),
        ({"features.csv": csv(ROWS.assign(label=LABELS[::-1]))}, "'label' is not used"),
        ({"features.npz": lambda path: np.savez(path, X=X, test_idx=[3, 4])}, "'test_idx' is not used"),
        ({"features.npz": lambda path: np.savez(path, X=X, X2=X[:3])}, "'X2' is not used"),
        (
            {"labels.json": as_json([{"tags": [x, "yeti"] if x == "zebra" else [x]} for x in LABELS])},
            "'tags.1' is not used",
        ),
        ({"split_zhou.json": coop(FILES)}, "'split_zhou.json' is not used.*dataset.label_file"),
        (
            {"classes.csv": csv(pd.DataFrame({"class": CLASSES, "part": ["unseen", *["seen"] * 4]}))},
            "unseen_file",
        ),
    ],
)
def test_what_could_change_the_result_is_a_warning_of_check(tmp_path, capsys, changes, words):
    folder = folder_with(tmp_path, changes)
    assert_clean(load_folder(folder))
    check(folder, {})
    said = capsys.readouterr().out
    assert len(re.findall(f"Warning: .*{words}", said)) == 1
    assert "No problem" not in said


@pytest.mark.parametrize(
    ("changes", "keys", "cause"),
    [
        ({"labels.csv": csv(LISTED)}, {"label_file": "labels.csv", "label_column": "z"}, "no column 'z'"),
        ({}, {"split_column": "z"}, "no column 'z', which dataset.split_column"),
        (FOLDERS, {"split_column": "z"}, "no column 'z'"),
        ({"labels.csv": csv(LISTED.assign(z=IS_TEST))}, {"split_column": "z"}, "do not say which rows test"),
        ({"labels.csv": csv(LISTED.assign(is_train=1, is_test=IS_TEST))}, {}, "entry 4 is flagged as"),
        ({"labels.csv": csv(ONE_HOT.assign(zebra=1))}, {}, "entry 2 is marked with the classes"),
        ({"labels.json": as_json([*LABELS[:7], None])}, {}, "entry 8 has no class"),
    ],
)
def test_what_is_named_but_absent_or_ambiguous_is_refused(tmp_path, changes, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_folder(folder_with(tmp_path, changes), **keys)


def test_every_other_file_is_named(tmp_path, caplog):
    strays = dict.fromkeys(["labels.json", "stray.yaml", "more/a.txt", "README.md"], lines(["a"]))
    load_folder(folder_with(tmp_path, strays | {"labels.txt": lines(LABELS)}))
    assert all(f"'{name}'" in caplog.text for name in ("labels.json", "stray.yaml", "more"))
    assert "README" not in caplog.text


def test_check_finds_semantic_path_inside_the_folder(tmp_path, capsys):
    check(
        folder_with(tmp_path, {"attributes": None, "traits.csv": TABLE.to_csv}),
        {"described_in": "traits.csv"},
    )
    said = capsys.readouterr().out
    assert "3 columns" in said
    assert "passed over" not in said


@pytest.mark.parametrize(
    ("name", "frame", "keeps_names"),
    [
        ("a.csv", ROWS.assign(fold=NUMBERS, sample_id=IDS)[["a", "fold", "b", "c", "d", "sample_id"]], False),
        ("a.parquet", ROWS.assign(patient=IDS), True),
    ],
)
def test_an_older_model_still_gets_the_columns_that_it_was_trained_on(tmp_path, name, frame, keeps_names):
    save = frame.set_index("patient").to_parquet if keeps_names else csv(frame.assign(id=range(8)))
    save(tmp_path / name)
    assert open_features(tmp_path / name).shape == (8, 4)
    (batch,) = as_batches(tmp_path / name, Columns(frame.shape[1], list(frame) if keeps_names else ()))
    np.testing.assert_allclose(batch.features[np.arange(8)], frame.to_numpy(), rtol=1e-6)


def test_inputs_keep_the_ids_that_their_table_gives_them(tmp_path):
    csv(ROWS.assign(filename=FILES, label=[*"abcdefgh"]))(tmp_path / "a.csv")
    (batch,) = as_batches(tmp_path / "a.csv", Columns(4, ()))
    assert ids_of(batch.names[2:4]) == FILES[2:4]
    assert batch.names[2].endswith("a.csv:3")


TABLES = {
    "labels": LISTED,
    "unseen": pd.DataFrame({"class": CLASSES[3:]}),
    "classes": pd.DataFrame({"id": range(5), "class": CLASSES}),
    "features": ROWS,
}
WRITERS = {
    "csv": csv,
    "xlsx": lambda frame: lambda path: frame.to_excel(path, index=False),
    "parquet": lambda frame: frame.to_parquet,
    "json": lambda frame: as_json(frame.to_dict("records")),
}
HEADINGS = ["zq", "notes", "fold", "is_test", "subset", "sample_id", "category", "description", "y", "train"]
CONTENTS = [CLASSES, ["train", "test"], [0, 1], [True, False], [0.5, 1.25], [3, 17, 40], ["a b", "c"], FILES]


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize("stem", TABLES)
@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(HEADINGS), st.sampled_from(CONTENTS), st.integers(0, 99))
def test_an_added_column_is_used_or_named(tmp_path, caplog, stem, suffix, heading, values, seed):
    rng, frame = np.random.default_rng(seed), TABLES[stem].copy()
    frame.insert(int(rng.integers(frame.shape[1] + 1)), heading, rng.choice(values, len(frame)))
    shutil.rmtree(tmp_path)
    caplog.clear()
    try:
        dataset = load_folder(folder_with(tmp_path, {f"{stem}.{suffix}": WRITERS[suffix](frame)}))
        used, said = dataset.stored_features().columns, caplog.text
    except InputError as error:
        used, said = (), f"{caplog.text} {error}"
    assert heading in used or repr(heading) in said


def test_a_run_names_the_descriptions_that_it_does_not_take(tmp_path, caplog):
    dataset = load_folder(
        folder_with(tmp_path, {"descriptions.csv": lines(f"{x},an animal" for x in CLASSES)})
    )
    settings = {"dataset": read_choice("dataset", "folder"), "semantic": {"path": None}}
    name_unused_descriptions(dataset, make_task(dataset, describe(dataset, ["attributes"])), settings)
    assert "descriptions.csv is not used; semantic=text" in caplog.text
    assert "attributes are not used" not in caplog.text
