"""Samples as tools and public data sets save them. Each must get its own class, split and content."""

import json
import logging
import shutil
from random import Random

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import safetensors.numpy
import safetensors.torch
import torch
from PIL import Image
from pyarrow import parquet

from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.inputs.batches import Columns, as_batches
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.labelled import as_labelled, training_batch
from synczsl.io import delimited, guards
from synczsl.io.headings import outside_runs
from synczsl.loader import load_dataset
from tests.inputs.test_layouts import (
    CLASSES,
    FILES,
    LABELS,
    NUMBERS,
    SPLITS,
    X,
    csv,
    folder_with,
    hdf5,
    lines,
    npy,
)

ROWS = range(8)
ORDER = [5, 2, 7, 0, 3, 6, 1, 4]
IDS = [f"{70310 + 17 * row}" for row in ROWS]
PATHS = list(map("photos/{}/{}".format, LABELS, FILES))
SHUFFLED = csv(pd.DataFrame({"file": FILES, "class": LABELS}).iloc[ORDER])
EMBEDDING = pd.DataFrame(X).add_prefix("emb_")
BY_NAME = dict(zip(FILES, X, strict=True))


@pytest.fixture(autouse=True)
def cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path_factory.getbasetemp() / "unpacked"))


def folder_of(folder, files):
    return folder_with(folder, {"features": None, "labels": None} | files)


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def photo(row):
    """Its grey tells its row."""
    return lambda path: Image.new("L", (2, 2), row).save(path, "PNG")


def photos(pattern, rows=ROWS):
    names = ({"file": FILES[x], "label": LABELS[x], "split": SPLITS[x], "id": IDS[x]} for x in rows)
    return {pattern.format(**parts): photo(row) for row, parts in zip(rows, names, strict=True)}


def rows_of(dataset):
    """Which of the samples each row is, by its content."""
    count = len(dataset.labels)
    if dataset.images:
        return [dataset.images().open(row).getpixel((0, 0))[0] for row in range(count)]
    distances = np.abs(dataset.stored_features()[np.arange(count)][:, None] - X).max(axis=2)
    assert distances.min(axis=1).max() < 0.02  # as bfloat16 rounds
    return distances.argmin(axis=1).tolist()


def assert_read(dataset, is_split=False, expected=ROWS):
    rows = rows_of(dataset)
    assert sorted(rows) == list(expected)
    assert [dataset.classes[label] for label in dataset.labels] == [LABELS[row] for row in rows]
    held_out = [] if dataset.test_seen_rows is None else [rows[at] for at in dataset.test_seen_rows]
    assert held_out == ([3] if is_split else [])


def list_cells(form, **options):
    return csv(pd.DataFrame({"id": IDS, "vector": list(map(form, X)), "label": LABELS}), **options)


def in_order(features):
    return features | {"labels.txt": lines(LABELS)}


def embedded_shard(path):
    """Numbered as its own metadata says, and not as `CLASSES` is."""
    described = {"info": {"features": {"label": {"names": CLASSES[::-1], "_type": "ClassLabel"}}}}
    table = pa.table({"embedding": X.tolist(), "bbox": [[1.0, 2, 3, 4, 5]] * 8, "label": 4 - NUMBERS})
    parquet.write_table(table.replace_schema_metadata({"huggingface": json.dumps(described)}), path)


def with_ids(table, ids, rows=ROWS):
    return csv(pd.DataFrame(table).assign(**ids).iloc[list(rows)])


FEATURES = {
    "Hugging Face's names": {"features.parquet": embedded_shard, "classes.txt": lines(CLASSES)},
    "a box beside columns": {
        "features.parquet": EMBEDDING.assign(bbox=[[1.0, 2, 3, 4]] * 8, label=LABELS).to_parquet
    },
    "a counter beside the real ids": {
        "features.csv": csv(EMBEDDING.assign(id=ROWS, image_id=IDS)),
        "labels.csv": csv(
            pd.DataFrame({"id": ROWS, "image_id": IDS, "class": LABELS}).iloc[ORDER].assign(id=ROWS)
        ),
    },
    "more labels than rows": {
        "features.csv": with_ids(EMBEDDING, {"id": range(1, 9)}, ORDER),
        "labels.csv": with_ids({"class": LABELS + LABELS[:2]}, {"id": range(1, 11)}, range(10)),
    },
    "numbered paths": {
        "features.npy": npy(X),
        "labels.txt": lines(f"{row + 1} {path}" for row, path in enumerate(PATHS)),
    },
    "pandas' numbers and a column of text": {
        "features.csv": csv(pd.DataFrame(X).assign(label=LABELS, site=["marsh", "wood"] * 4))
    },
    "ImageNet's index": {
        "features.npy": npy(X),
        "labels.txt": lines(map(str, NUMBERS)),
        "classes.json": text(json.dumps({at: [f"n0{at}7", name] for at, name in enumerate(CLASSES)})),
    },
    "an axis in the middle": in_order({"features.npy": npy(X[:, None])}),
    "an axis in front": in_order({"features.npy": npy(X[None])}),
    "axes in a tensor": in_order(
        {"features.pt": lambda path: torch.save(torch.tensor(X)[:, None, :, None], path)}
    ),
    "safetensors with labels": {
        "features.safetensors": lambda path: safetensors.numpy.save_file({"x": X, "y": NUMBERS}, path),
        "classes.txt": lines(CLASSES),
    },
    "bfloat16": in_order(
        {
            "features.safetensors": lambda path: safetensors.torch.save_file(
                {"a": torch.tensor(X).bfloat16()}, path
            )
        }
    ),
    "npz by name": {"features.npz": lambda path: np.savez(path, **BY_NAME), "labels.csv": SHUFFLED},
    "safetensors by name": {
        "features.safetensors": lambda path: safetensors.numpy.save_file(BY_NAME, path),
        "labels.csv": SHUFFLED,
    },
    "batches of one, by stem": {
        "features.pt": lambda path: torch.save({f"p{row}": torch.tensor(X[[row]]) for row in ROWS}, path),
        "labels.csv": SHUFFLED,
    },
    "hdf5 by path": {"features.h5": hdf5(**dict(zip(PATHS, X, strict=True)))},
    "hdf5 by number": {
        "features.h5": hdf5(**{str(row + 4): X[row] for row in ROWS}),
        "labels.csv": csv(pd.DataFrame({"id": range(4, 12), "class": LABELS})),
    },
    "paths as labels": {"features.npy": npy(X), "labels.txt": lines(PATHS)},
    "Windows paths as labels": {
        "features.npy": npy(X),
        "labels.txt": lines(map("C:\\test\\{}\\raw\\{}".format, LABELS, FILES)),
    },
    "paths in a table": {
        "features.npy": npy(X),
        "labels.csv": csv(pd.DataFrame({"path": PATHS, "width": 9})),
    },
    "paths beside features": {"features.csv": csv(EMBEDDING.assign(path=PATHS, model="vit"))},
    "paths in a list": {"features.npy": npy(X), "features_files.txt": lines(PATHS)},
    "a list of files": {"features.npy": npy(X), "features_files.txt": lines(PATHS), "labels.csv": SHUFFLED},
    "a list in JSON": {
        "features.npy": npy(X),
        "filenames.json": text(json.dumps(FILES)),
        "labels.csv": SHUFFLED,
    },
    "a list under a heading": {
        "features.npy": npy(X),
        "filenames.csv": lines(["filename", *FILES]),
        "labels.csv": SHUFFLED,
    },
    "a list of ids": {
        "features.npy": npy(X),
        "image_ids.npy": npy(list(map(int, IDS))),
        "labels.csv": csv(pd.DataFrame({"file": FILES, "gbifID": IDS, "class": LABELS}).iloc[ORDER]),
    },
    "ids that only their values show": {
        "features.csv": EMBEDDING.assign(catalog=IDS).to_csv,
        "labels.csv": pd.DataFrame({"record": IDS, "class": LABELS})
        .iloc[ORDER]
        .reset_index(drop=True)
        .to_csv,
    },
    "ids under two unusual headings": {
        "features.csv": csv(EMBEDDING.assign(catalog=IDS)),
        "labels.csv": csv(pd.DataFrame({"record": IDS, "class": LABELS}).iloc[ORDER]),
    },
    "lists": {"features.csv": list_cells(np.ndarray.tolist)},
    "lists of NumPy's numbers": {"features.csv": list_cells(list, sep=";")},
    "arrays over several lines": {
        "features.csv": list_cells(lambda x: np.array2string(x, max_line_width=30))
    },
    "tensors": {"features.tsv": list_cells(lambda x: repr(torch.tensor(x)[None]), sep="\t")},
    "numbers and spaces": {"features.csv": list_cells(lambda x: " ".join(map(str, x)))},
    "unquoted lists": {
        "features.csv": lines(["file,label,e", *map("{},{},{}".format, FILES, LABELS, X.tolist())])
    },
    "a box beside features": {"features.csv": csv(EMBEDDING.assign(box="[10, 20, 30, 40]", label=LABELS))},
}


@pytest.mark.parametrize("name", FEATURES)
def test_features_get_their_labels(tmp_path, name):
    assert_read(load_folder(folder_of(tmp_path, FEATURES[name])))


@pytest.mark.parametrize("names", [LABELS, ["zebra"] * 7 + ["yeti"]])
def test_a_named_column_of_numbers_takes_only_names_that_agree_with_it(tmp_path, names):
    table = pd.DataFrame({"fixed": NUMBERS, "fixed_name": names})
    listed = CLASSES[::-1] if names is LABELS else CLASSES  # Names that agree win over the list.
    files = {"features.npy": npy(X), "labels.csv": csv(table), "classes.txt": lines(listed)}
    assert_read(load_folder(folder_of(tmp_path, files), label_column="fixed"))


def test_a_detectors_background_is_class_zero(tmp_path):
    files = {"labels.txt": lines(map(str, NUMBERS + 1)), "classes.txt": lines(["__background__", *CLASSES])}
    assert_read(load_folder(folder_of(tmp_path, {"features.npy": npy(X)} | files)))


def test_names_that_ids_do_not_match_are_warned_of_until_they_do(tmp_path, caplog):
    files = {"features.npy": npy(X[ORDER]), "labels.csv": with_ids({"class": LABELS}, {"id": range(1, 9)})}
    load_folder(folder_of(tmp_path, files | {"features_files.txt": lines(f"a{x + 1}.png" for x in ORDER)}))
    assert "paired in order. Name them alike, in a column or in features_files.txt" in caplog.text
    lines(str(row + 1) for row in ORDER)(tmp_path / "features_files.txt")
    assert_read(load_folder(tmp_path))


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        (
            {"features.csv": csv(EMBEDDING.assign(label=LABELS, emb_1=[0.5] * 7 + [-9999]))},
            "entry 8 has -999",
        ),
        (
            {
                "features.npz": lambda path: np.savez(path, x=X, y=NUMBERS, class_names=CLASSES[::-1]),
                "classes.txt": lines(CLASSES),
            },
            "list the classes differently",
        ),
        (
            {"features.npy": npy(X), "labels.csv": with_ids({"class": LABELS}, {"row": ROWS}, ORDER)},
            "paired in order",
        ),
        (
            {
                "features.npy": npy(X),
                "labels.txt": lines(map(str, NUMBERS)),
                "classes.csv": csv(
                    pd.DataFrame({"id": range(5), "class_id": [2, 0, 3, 1, 4], "name": CLASSES})
                ),
            },
            "'class_id' is not used. If the labels are its ids",
        ),
    ],
)
def test_what_leaves_a_doubt_is_warned_of(tmp_path, caplog, files, warning):
    with caplog.at_level(logging.WARNING):
        load_folder(folder_of(tmp_path, files))
    assert warning in caplog.text


def test_a_short_run_beside_a_long_one_is_named():
    headings = [*map("emb_{}".format, range(32)), *map("prob_{}".format, range(5))]
    assert outside_runs(headings) == [*range(32, 37)]


def test_paths_give_features_their_splits(tmp_path):
    paths = lines(map("/home/dev/{}/{}/{}".format, SPLITS, LABELS, FILES))
    assert_read(
        load_folder(folder_of(tmp_path, {"features.npy": npy(X), "labels.txt": paths})), is_split=True
    )


def test_joined_files_are_paired_by_their_lists(tmp_path):
    files = {"a.npy": npy(X[:, :2]), "a_files.txt": lines(PATHS), "b.npy": npy(X[ORDER, 2:])}
    files["b_files.txt"] = lines(PATHS[row] for row in ORDER)
    assert_read(load_folder(folder_of(tmp_path, files), feature_file="a.npy+b.npy"))


@pytest.mark.parametrize("prefix", ["f", "emb_", "feature_"])
def test_other_columns_beside_numbered_ones_are_named_and_kept(tmp_path, caplog, prefix):
    table = pd.DataFrame(X).add_prefix(prefix).assign(latitude=X[::-1, 0], label=LABELS)
    assert load_dataset(folder_of(tmp_path, {"features.csv": csv(table)})).X_train.shape[1] == 5
    assert "'latitude' stand beside numbered ones, and are features too" in caplog.text


@pytest.mark.parametrize("form", ["/data/field_test_{1}/{0}/{2}", "/test/{1}/{0}/{2}"])
def test_a_folder_that_only_mentions_test_or_holds_every_row_is_no_split(tmp_path, form):
    paths = map(form.format, LABELS, ["a", "b/c", "train_and_test", "a"] * 2, FILES)
    assert_read(load_folder(folder_of(tmp_path, {"features.npy": npy(X), "labels.txt": lines(paths)})))


def test_paths_without_classes_give_splits_and_no_warning(tmp_path, caplog):
    folders = ["train_imgs", "train_imgs", "train_imgs", "test_imgs"] * 2
    table = EMBEDDING.assign(label=LABELS, path=list(map("/data/{}/{}".format, folders, FILES)))
    assert_read(load_folder(folder_of(tmp_path, {"features.csv": csv(table)})), is_split=True)
    assert "value ''" not in caplog.text


def test_a_frames_feature_marks_no_split():
    words = pd.DataFrame({"car": [0, 1] * 4, "train": [1, 0] * 4})
    assert training_batch(words, LABELS, CLASSES)[1] == LABELS
    flagged = words.assign(is_test=[0] * 7 + [1])
    assert not as_labelled(flagged, LABELS, CLASSES, Columns(3, list(flagged))).is_test.any()
    assert as_labelled(flagged, LABELS, CLASSES, Columns(2, list(words))).is_test.sum() == 1
    with pytest.raises(InputError, match=r"^X has test samples.*Remove their rows"):
        training_batch(flagged, LABELS, CLASSES)
    assert training_batch(flagged[:7], LABELS[:7], CLASSES)[1] == LABELS[:7]


def test_a_number_in_a_files_name_starts_no_list(tmp_path):
    EMBEDDING.set_axis([f"IMG ({row}).jpg" for row in ROWS]).to_csv(tmp_path / "a.csv")
    assert not delimited.has_vector_cells(tmp_path / "a.csv")


def coco(rows=ROWS, extra=(), folder=""):
    categories = [{"id": 9 - at, "name": f"Genus s{at}", "common_name": x} for at, x in enumerate(CLASSES)]
    images = [{"id": 100 + row, "file_name": folder + FILES[row], "width": 2} for row in rows]
    objects = [{"image_id": 100 + row, "category_id": 9 - int(NUMBERS[row])} for row in [*rows, *rows][::-1]]
    return text(json.dumps({"images": images, "annotations": [*objects, *extra], "categories": categories}))


def voc(pattern, inside="{}"):
    form = "<annotation><filename>{}</filename><object><name>{}</name><part><name>head</name></part></object>"
    files = {pattern.format(stem=f"p{row}", split=SPLITS[row]): row for row in ROWS}
    return {
        name: text(form.format(inside.format(FILES[row]), LABELS[row]) + "</annotation>")
        for name, row in files.items()
    }


def shard(rows, as_struct=True, labels=NUMBERS, **others):
    def save(path):
        contents = []
        for row in rows:
            photo(row)(path)
            contents.append({"bytes": path.read_bytes(), "path": None} if as_struct else path.read_bytes())
        described = {"info": {"features": {"label": {"names": CLASSES, "_type": "ClassLabel"}}}}
        table = pa.table({"image": contents, "label": labels[rows], **others})
        parquet.write_table(table.replace_schema_metadata({"huggingface": json.dumps(described)}), path)

    return save


TRAIN, TEST = [0, 1, 2, 5, 6], [3, 4, 7]
URLS = [f"https://photos.example/{row}/medium.png" for row in ROWS]
PHOTOS = {
    "groups": photos("images/family {split!s:.1}/{label}/{file}"),
    "groups of two depths": photos("images/a/{label}/{file}", TRAIN)
    | photos("images/b/c/{label}/{file}", TEST),
    "a table beats grouped folders": photos("images/site/zebra/{file}") | {"labels.csv": SHUFFLED},
    "ids beside addresses": photos("images/{id}.png")
    | {"labels.csv": csv(pd.DataFrame({"id": IDS, "image_url": URLS, "scientific_name": LABELS}))},
    "the second of two ids": photos("images/{id}.png")
    | {"labels.csv": csv(pd.DataFrame({"observation_id": range(50, 58), "photo": IDS, "class": LABELS}))},
    "COCO": photos("images/{file}") | {"annotations.json": coco()},
    "COCO among the photos": photos("data/{file}") | {"data/result.json": coco(folder="data/")},
    "COCO beside its keypoints": photos("images/{file}")
    | {"annotations/instances.json": coco(), "annotations/person_keypoints.json": coco(TRAIN)},
    "VOC": photos("images/{file}") | voc("annotations/{stem}.xml"),
    "VOC with stale names": photos("{file}") | voc("{stem}.xml", inside="old.jpg"),
    "Parquet": {"data/train-00000-of-00001.parquet": shard(ORDER)},
    "Parquet beside a run": {"a.parquet": shard(ORDER), "run/a.png": photo(9)}
    | dict.fromkeys(["run/.hydra/config.yaml", "run/model.safetensors"], text("")),
    "Parquet with boxes": {"a.parquet": shard(ORDER, bbox=[[1.0, 2, 3, 4]] * 8)},
    "a folder that mentions test": photos("images/{label}/site/{file}", TRAIN)
    | photos("images/{label}/camera_test/{file}", TEST),
    "Parquet with bare bytes": {"images/birds.parquet": shard(ORDER, as_struct=False)},
}
SPLIT_PHOTOS = {
    "inside classes": photos("images/{label}/{split}/{file}"),
    "in one word": photos("images/{label}/{split}set/{file}"),
    "in camel case": photos("images/TrainImages/{label}/{file}", TRAIN)
    | photos("images/TestImages/{label}/{file}", TEST),
    "a holdout": photos("images/{label}/train/{file}", TRAIN) | photos("images/{label}/holdout/{file}", TEST),
    "Food-101's list": photos("images/{label}/{file}")
    | {"meta/test.txt": lines(f"{LABELS[row]}/p{row}" for row in TEST)},
    "a table of test photos": photos("images/{label}/{file}")
    | {"test.csv": csv(pd.DataFrame({"label": LABELS, "file": FILES}).iloc[TEST])},
    "inside some classes": photos("images/{label}/{file}", TRAIN)
    | photos("images/{label}/Test/{file}", TEST),
    "between groups and classes": photos("images/birds/{split}/{label}/{file}"),
    "with longer names": photos("images/seg_{split}/seg_{split}/{label}/{file}"),
    "beside another folder": photos("images/extra/{label}/{file}", TRAIN)
    | photos("images/test/{label}/{file}", TEST),
    "COCO's own layout": photos("train2017/{file}", TRAIN)
    | photos("test2017/{file}", TEST)
    | {
        "annotations/instances_train2017.json": coco(TRAIN),
        "annotations/instances_test2017.json": coco(TEST),
    },
    "iNaturalist": photos("train_mini/0_{id}/{file}", TRAIN)
    | photos("test/0_{id}/{file}", TEST)
    | {"train_mini.json": coco(TRAIN), "test.JSON": coco(TEST)},
    "Roboflow's COCO": photos("train/{file}", TRAIN)
    | photos("test/{file}", TEST)
    | {"train/_annotations.coco.json": coco(TRAIN), "test/_annotations.coco.json": coco(TEST)},
    "Roboflow's VOC": photos("{split}/{file}") | voc("{split}/{stem}.xml"),
    "VOC's own layout": photos("JPEGImages/{file}")
    | voc("Annotations/{stem}.xml")
    | {"ImageSets/Main/test.txt": lines(f"p{row}" for row in TEST)},
    "Parquet shards": {
        "data/train-00000-of-00002.parquet": shard(TRAIN[:2]),
        "data/train-00001-of-00002.parquet": shard(TRAIN[2:]),
        "data/test-00000-of-00001.parquet": shard(TEST),
    },
    "longer names inside classes": photos("images/{label}/train_imgs/{file}", TRAIN)
    | photos("images/{label}/Test_Seen_imgs/{file}", TEST),
    "COCO in folders": photos("images/{file}") | {"a/train/a.json": coco(TRAIN), "a/test/a.json": coco(TEST)},
    "COCO's test-dev": photos("images/{file}")
    | {"instances_train2017.json": coco(TRAIN), "instances_test-dev2017.json": coco(TEST)},
    "VOC with paths in its list": photos("JPEGImages/{file}")
    | voc("Annotations/{stem}.xml")
    | {"ImageSets/Main/test.txt": lines(f"data/JPEGImages/{FILES[row]}" for row in TEST)},
    "VOC without Main": photos("JPEGImages/{file}")
    | voc("Annotations/{stem}.xml")
    | {"ImageSets/test.txt": lines(f"p{row}" for row in TEST)},
    "Parquet's test_seen": {"train-0-of-1.parquet": shard(TRAIN), "test_seen-0-of-1.parquet": shard(TEST)},
    "Parquet in longer folders": {"train_data/0.parquet": shard(TRAIN), "test_data/0.parquet": shard(TEST)},
    "Parquet in folders": {
        "default/train/0000.parquet": shard(TRAIN),
        "default/test/0000.parquet": shard(TEST),
    },
}


@pytest.mark.parametrize("name", PHOTOS | SPLIT_PHOTOS)
def test_photos_get_their_labels_and_splits(tmp_path, name, caplog):
    folder = folder_of(tmp_path, (PHOTOS | SPLIT_PHOTOS)[name])
    assert_read(load_folder(folder), is_split=name in SPLIT_PHOTOS)
    assert "To use such a file" not in caplog.text
    (batch,), labels, *_ = as_labelled(folder, None, CLASSES)
    assert labels == [LABELS[batch.photos.open(row).getpixel((0, 0))[0]] for row in ROWS]


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("COCO", {"label_file": "annotations.json"}),
        ("VOC", {"label_file": "annotations"}),
        ("Parquet", {"image_folder": "data/train-00000-of-00001.parquet"}),
        ("Parquet", {"label_file": "data/train-00000-of-00001.parquet"}),
    ],
)
def test_a_container_may_be_named(tmp_path, name, keys):
    assert_read(load_folder(folder_of(tmp_path, PHOTOS[name]), **keys))


def test_a_named_table_is_no_list_of_test_photos(tmp_path):
    folder = folder_of(tmp_path, photos("images/{file}") | {"test.csv": SHUFFLED})
    assert_read(load_folder(folder, label_file="test.csv"))


def test_two_copies_of_a_parquet_data_set_are_named_until_one_is_chosen(tmp_path, caplog):
    folder = folder_of(tmp_path, {"full/a.parquet": shard(ORDER), "small/a.parquet": shard(ORDER[::-1])})
    load_folder(folder)
    assert "are read together. To read one, set dataset.image_folder" in caplog.text
    caplog.clear()
    assert_read(load_folder(folder, image_folder="full"))
    assert "a.parquet' is not used" not in caplog.text


def test_a_model_takes_the_photos_in_a_parquet_file(tmp_path):
    shard(ORDER)(tmp_path / "a.parquet")
    (batch,) = as_batches(tmp_path / "a.parquet")
    assert [batch.photos.open(row).getpixel((0, 0))[0] for row in ROWS] == ORDER
    assert as_labelled(tmp_path / "a.parquet", None, CLASSES).labels == [LABELS[row] for row in ORDER]


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        (
            PHOTOS["COCO"] | {"annotations.json": coco(extra=[{"image_id": 107, "category_id": 9}])},
            "several classes",
        ),
        (
            photos("images/{file}")
            | {"train.json": coco(range(7)), "test.json": text('{"images": [], "categories": []}')},
            "has no label for",
        ),
        (
            {"train.parquet": shard([*range(7)]), "test.parquet": shard([7], labels=0 * NUMBERS - 1)},
            "has no label for",
        ),
    ],
)
def test_a_photo_without_one_class_is_left_out_and_named(tmp_path, caplog, files, warning):
    with caplog.at_level(logging.WARNING):
        assert_read(load_folder(folder_of(tmp_path, files)), expected=range(7))
    assert warning in caplog.text


@pytest.mark.parametrize(("kind", "inside"), [("zip", "images/{label}/{file}"), ("gztar", "{label}/{file}")])
def test_the_advice_for_an_archive_works(tmp_path, kind, inside):
    packed = folder_of(tmp_path / "packed", photos(inside) | {"attributes": None, "unseen": None})
    folder = folder_of(tmp_path / "data", {})
    archive = shutil.make_archive(folder / "images", kind, packed)
    for read in (as_batches, load_folder, lambda path: load_folder(folder, image_folder=path)):
        with pytest.raises(InputError, match=r"is an archive.*Unpack it into a folder, and name that folder"):
            read(archive)
    with pytest.raises(InputError, match=r"is an archive.*Unpack it into a folder of its own in .*images"):
        load_folder(folder)
    shutil.unpack_archive(
        archive, folder / "images" / "unpacked", **{"filter": "data"} if kind != "zip" else {}
    )
    assert_read(load_folder(folder))
    assert_read(load_folder(folder, image_folder="images/unpacked"))


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        (in_order({"features.h5": hdf5(**BY_NAME)}), "Give each row's name beside its class"),
        (in_order({"features.h5": hdf5(**BY_NAME, q=X[0, :2])}), "all of one length"),
        (
            {
                "features.csv": with_ids(EMBEDDING, {"id": ROWS}, ORDER),
                "labels.csv": with_ids({"class": LABELS}, {"id": range(1, 9)}),
            },
            "has no label for the rows '0'",
        ),
        (in_order({"features.npy": npy(X.reshape(8, 2, 2))}), r"shape \(8, 2, 2\)"),
        ({"features.csv": list_cells(lambda x: "[0.1 0.2 ... 0.3]")}, "line 2.*is not a list of 4 numbers"),
        (
            {"features.csv": list_cells(lambda x: [*x[: 3 + (x[0] < 0)].tolist()])},
            "is not a list of 3 numbers",
        ),
        (
            {"features.npy": npy(X), "labels.txt": lines(map("images/{}".format, FILES))},
            "no class of attributes.csv is named",
        ),
        (
            PHOTOS["COCO"] | {"annotations.json": coco(extra=[{"image_id": 1, "category_id": 9}])},
            "not a COCO",
        ),
        (PHOTOS["VOC"] | {"annotations/p3.xml": text("<annotation>")}, r"p3\.xml is damaged"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, files, cause):
    with pytest.raises(InputError, match=cause):
        load_folder(folder_of(tmp_path, files)).stored_features()


@pytest.mark.parametrize(("limit", "size"), [("MAX_LINE_BYTES", 100), ("MAX_LINE_CELLS", 50)])
@pytest.mark.parametrize(
    "name", ["features.csv", "labels.txt", "labels.csv", "unseen.txt", "attributes.csv", "classes.txt"]
)
def test_an_overlong_line_is_refused(tmp_path, monkeypatch, name, limit, size):
    monkeypatch.setattr(guards, limit, size)
    with pytest.raises(InputError, match=f"{name} has a line over the limit"):
        load_folder(folder_with(tmp_path, {name: text("a\n" + "1," * 51)})).stored_features()


@pytest.mark.parametrize("end", ["\n", "\r"])
def test_lines_up_to_the_limit_are_read(tmp_path, monkeypatch, end):
    monkeypatch.setattr(delimited, "_SMALL_BYTES", 0)
    monkeypatch.setattr(guards, "MAX_LINE_BYTES", 7)
    (tmp_path / "a.csv").write_bytes(f"0.5,1.5{end}".encode() * 3)
    assert open_features(tmp_path / "a.csv").shape == (3, 2)


STRAYS = {"latitude": X[::-1, 0], "remark": "seen twice", "image_url": URLS, "count": [3, 1, 3, 2] * 2}


@pytest.mark.parametrize("seed", range(12))
def test_order_and_stray_columns_change_nothing(tmp_path, seed):
    random, has_photos = Random(seed), seed % 2

    def shuffled(table, fixed=()):
        strays = random.sample(list(STRAYS), random.randint(0, len(STRAYS)))
        table = table.assign(**{name: STRAYS[name] for name in strays if name == "remark" or not fixed})
        loose = iter(random.sample([x for x in table if x not in fixed], table.shape[1] - len(fixed)))
        places = sorted(random.sample(range(table.shape[1]), len(fixed)))
        columns = [fixed[places.index(at)] if at in places else next(loose) for at in range(table.shape[1])]
        return csv(table[columns].iloc[random.sample(ROWS, 8)], sep=random.choice(",;\t"))

    files = {"labels.csv": shuffled(pd.DataFrame({"record": IDS, "taxon": LABELS, "part": SPLITS}))}
    if has_photos:
        files |= {
            f"images/{random.choice('abc')}/{IDS[row]}.png": photo(row) for row in random.sample(ROWS, 8)
        }
    else:
        files["features.csv"] = shuffled(EMBEDDING.assign(catalog=IDS), fixed=list(EMBEDDING))
    assert_read(load_folder(folder_of(tmp_path, files)), is_split=True)
