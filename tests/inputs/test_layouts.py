"""The same small data in the shapes that people keep it in. Each must give the clean folder's reading."""

import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from PIL import Image
from scipy.io import savemat

from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.semantics.kinds import describe

CLASSES = ["café au lait", "grizzly bear", "zebra", "piñón", "yeti"]
COLUMNS = ["größe", "fur", "legs"]
VALUES = np.array([[1, 0.5, 0], [0, 1, 0.25], [1, 1, 1], [0, 0.75, 2], [2, 0, 1]])
NUMBERS = np.array([2, 0, 1, 0, 3, 2, 1, 3])
LABELS = [CLASSES[number] for number in NUMBERS]
FILES = [f"p{row}.png" for row in range(8)]
X = np.random.default_rng(0).normal(size=(8, 4)).astype(np.float32)
TABLE = pd.DataFrame(VALUES, index=pd.Index(CLASSES, name="class"), columns=COLUMNS)
ROWS = pd.DataFrame(X, columns=list("abcd"))


def lines(items, encoding="utf-8"):
    text = "".join(f"{item}\n" for item in items)
    return lambda path: path.write_text(text, encoding=encoding)


def numbered(items, start=1, form="{:>6}\t{}"):
    return lines(form.format(number, item) for number, item in enumerate(items, start))


def csv(frame, **options):
    return lambda path: frame.to_csv(path, **{"index": False} | options)


def npy(values):
    return lambda path: np.save(path, values)


def hdf5(**arrays):
    def save(path):
        with h5py.File(path, "w") as file:
            file.update(arrays)

    return save


def cells(texts):
    return np.array(texts, dtype=object)


CLEAN = {
    "attributes.csv": TABLE.to_csv,
    "features.npy": npy(X),
    "labels.txt": lines(LABELS),
    "unseen.txt": lines(CLASSES[3:]),
}


def folder_with(folder, changes):
    """A file takes the place of the clean one of its stem. None only removes that."""
    stems = {name.replace("/", ".").split(".")[0] for name in changes}
    kept = {name: save for name, save in CLEAN.items() if name.split(".")[0] not in stems}
    for name, save in (kept | changes).items():
        if save:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            save(folder / name)
    return folder


def assert_clean(dataset):
    assert [dataset.classes[label] for label in dataset.labels] == LABELS
    assert {dataset.classes[index] for index in dataset.unseen} == set(CLASSES[3:])
    np.testing.assert_array_equal(dataset.attributes.values[[*map(dataset.classes.index, CLASSES)]], VALUES)
    if dataset.stored_features:
        np.testing.assert_allclose(dataset.stored_features()[np.arange(8)], X, rtol=1e-6)


NO_LABELS = {"labels": None}
LISTED = pd.DataFrame({"filename": FILES, "label": LABELS})
IDS = [f"K{number}" for number in range(5)]
BY_ID = {
    "attributes.csv": TABLE.set_axis(IDS).to_csv,
    "labels.txt": lines(IDS[number] for number in NUMBERS),
    "unseen.txt": lines(IDS[3:]),
    "label_list.txt": lines(map("{} {}".format, IDS, CLASSES)),
}
LAYOUTS = {
    "clean": {},
    "a label column": NO_LABELS | {"features.csv": csv(ROWS.assign(label=LABELS))},
    "an odd heading": NO_LABELS | {"features.csv": csv(ROWS.assign(file=FILES, Tier=LABELS, split="train"))},
    "labels twice": {"features.csv": csv(ROWS.assign(target=NUMBERS))},
    "in an npz": NO_LABELS | {"features.npz": lambda path: np.savez(path, X=X, y=LABELS)},
    "in hdf5": NO_LABELS | {"features.h5": hdf5(features=X, labels=LABELS)},
    "in a pt": NO_LABELS
    | {"features.pt": lambda path: torch.save({"x": torch.tensor(X), "y": LABELS}, path)},
    "in parquet": NO_LABELS | {"features.parquet": ROWS.assign(label=LABELS).to_parquet},
    "in a mat, from 1": NO_LABELS
    | {
        "features.mat": lambda path: savemat(path, {"x": X.T, "labels": NUMBERS + 1}),
        "classes.txt": lines(CLASSES),
    },
    "among other columns": {"labels.csv": csv(LISTED.assign(weight=1.5, id=range(8)), sep=";")},
    "in a workbook": {"labels.xlsx": LISTED.to_excel},
    "paired by file name": {"labels.csv": csv(LISTED[::-1]), "features.csv": csv(ROWS.assign(image=FILES))},
    "numbers from 0": {"labels.npy": npy(NUMBERS), "classes.txt": lines(CLASSES)},
    "numbered lines": {"labels.txt": numbered(NUMBERS + 1, form="{} {}"), "classes.txt": numbered(CLASSES)},
    "ids and their names": BY_ID,
    "a table turned round": {"attributes.csv": TABLE.T.to_csv},
    "a bare matrix": {
        "attributes.txt": lambda path: np.savetxt(path, VALUES),
        "classes.txt": numbered(CLASSES),
        "predicates.txt": numbered(COLUMNS),
    },
    "headings alone": {"attributes.csv": csv(TABLE), "classes.txt": lines(CLASSES)},
    "an npy turned round": {
        "attributes.npy": npy(VALUES.T),
        "class_names.csv": csv(pd.DataFrame({"name": CLASSES})),
    },
    "an npz": {"attributes.npz": lambda path: np.savez(path, a=VALUES, classes=CLASSES, columns=COLUMNS)},
    "a vector for each": {
        "attributes.npz": lambda path: np.savez(path, **dict(zip(CLASSES, VALUES, strict=True)))
    },
    "a mat": {
        "attributes.mat": lambda path: savemat(path, {"att": VALUES.T, "allclasses_names": cells(CLASSES)})
    },
    "shards with their labels": NO_LABELS
    | {
        "features/b_X.npy": npy(X[5:]),
        "features/a_X.npy": npy(X[:5]),
        "features/a_labels.txt": lines(LABELS[:5]),
        "features/y_b.npy": npy(LABELS[5:]),
    },
    "a table in cp1252": {"attributes.csv": lambda path: TABLE.to_csv(path, encoding="cp1252", sep=";")},
    "a table from a Mac": {"attributes.csv": lambda path: TABLE.to_csv(path, encoding="mac_roman")},
    "lists in code pages": {"labels.txt": lines(LABELS, "cp850"), "unseen.txt": lines(CLASSES[3:], "cp1252")},
    "paired by id, not by index": {
        "labels.csv": pd.DataFrame({"sample_id": [*range(70, 78)][::-1], "label": LABELS[::-1]}).to_csv,
        "features.csv": ROWS.assign(sample_id=range(70, 78), fold=1).to_csv,
    },
    "labels beside guesses": NO_LABELS
    | {"features.csv": csv(ROWS.assign(label=NUMBERS, guess=LABELS[::-1])), "classes.txt": lines(CLASSES)},
    "a saved pair": NO_LABELS
    | {
        "features.pt": lambda path: torch.save([torch.tensor(X), torch.tensor(NUMBERS)], path),
        "classes.txt": lines(CLASSES),
    },
    "names inside too": NO_LABELS
    | {"features.npz": lambda path: np.savez(path, X=X, y=NUMBERS, classes=CLASSES)},
    "pandas' own headers": {
        "labels.csv": pd.Series(LABELS).to_csv,
        "unseen.csv": csv(pd.Series(CLASSES[3:])),
        "attributes.csv": csv(pd.DataFrame(VALUES.T)),
        "classes.csv": pd.DataFrame({"class": CLASSES, "count": [3, 9, 1, 4, 2]}).to_csv,
    },
    "class ids among attributes": {"attributes.csv": TABLE.assign(class_id=range(5)).to_csv},
    "a shard for each image": {f"features/p{row}.npy": npy(X[row]) for row in range(8)}
    | {"labels.csv": csv(LISTED[::-1])},
    "numbered shards": {
        "features/1_b.npy": npy(X[:5]),
        "features/2_a.npy": npy(X[5:]),
        "features/1_b.txt": lines(FILES),
    },
    "a stray list": {"classes.txt": lines(["something else"]), "labels.csv": csv(LISTED[::-1])} | CLEAN,
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_clean_reading(tmp_path, name):
    dataset = load_folder(folder_with(tmp_path, LAYOUTS[name]))
    assert_clean(dataset)
    assert dataset.attributes.columns in (COLUMNS, ["1", "2", "3"])


def test_numbered_labels_need_no_names_for_a_bare_matrix(tmp_path):
    changes = {"attributes.npy": npy(VALUES.T), "labels.txt": lines(NUMBERS + 1), "unseen.txt": lines([4, 5])}
    dataset = load_folder(folder_with(tmp_path, changes))
    np.testing.assert_array_equal(dataset.attributes.values[dataset.labels], VALUES[NUMBERS])


def test_shards_that_are_named_after_classes_are_their_own_labels(tmp_path):
    shards = {f"features/{name}.npy": npy(X[place == NUMBERS]) for place, name in enumerate(CLASSES[:4])}
    dataset = load_folder(folder_with(tmp_path, shards))
    for label, row in zip(dataset.labels, dataset.stored_features()[np.arange(8)], strict=True):
        assert dataset.classes[label] == LABELS[X.tolist().index(row.tolist())]


def test_any_file_can_be_named_and_the_others_are_named_as_passed_over(tmp_path):
    files = {
        "attribute_file": "traits.csv",
        "feature_file": "x.npy",
        "label_file": "y.txt",
        "unseen_file": "u.txt",
    }
    for save, name in zip(CLEAN.values(), files.values(), strict=True):
        save(tmp_path / name)
    assert_clean(load_folder(tmp_path, **files))
    with pytest.raises(InputError, match=r"passed over: 'traits\.csv', 'u\.txt', 'x\.npy', 'y\.txt'"):
        load_folder(tmp_path)
    with pytest.raises(InputError, match=r"has no attributes.*passed over: 'traits\.csv'"):
        describe(load_folder(tmp_path, **files | {"attribute_file": None}), ["attributes"])


@pytest.mark.parametrize("unseen", [None, lines([]), lines(["unseen", ""])])
def test_with_no_list_the_described_classes_without_rows_are_unseen(tmp_path, unseen):
    dataset = load_folder(folder_with(tmp_path, {"unseen.txt": unseen}))
    assert [dataset.classes[index] for index in dataset.unseen] == ["yeti"]


@pytest.mark.parametrize(
    "vectors",
    [
        {
            "word_vectors.txt": lines(
                " ".join([x.replace(" ", "_"), *map(str, row)]) for x, row in TABLE.iterrows()
            )
        },
        {
            "word_vectors.txt": lines(
                " ".join(map(str, [x, *row])) for x, row in zip(IDS, VALUES, strict=True)
            )
        },
        {"word_vectors.npy": npy(VALUES.T)},
        {"word_vectors.txt": lambda path: np.savetxt(path, VALUES)},
        {"class_vectors.csv": TABLE.to_csv},
    ],
)
def test_class_vectors_go_by_name_or_by_id_in_any_container(tmp_path, vectors):
    described = describe(load_folder(folder_with(tmp_path, BY_ID | vectors)), ["word_vectors"])[
        "word_vectors"
    ]
    assert (described.classes, described.values.tolist()) == (CLASSES, VALUES.tolist())


def photos(paths):
    return {"features": None, "labels": None} | dict.fromkeys(paths, Image.new("RGB", (2, 2)).save)


SPLITS = ["train", "val", "train", "test", "test", "train", "train", "test"]


@pytest.mark.parametrize(
    ("changes", "split"),
    [
        (photos(map("images/{}/{}/{}".format, SPLITS, LABELS, FILES)), True),
        (photos(map("{}/{}/{}".format, SPLITS, LABELS, FILES)), True),
        (photos(map("{}/{}".format, SPLITS, FILES)) | {"labels.csv": csv(LISTED)}, True),
        (
            photos(map("images/{}".format, FILES)) | {"labels.csv": csv(LISTED.assign(part=SPLITS)[::-1])},
            True,
        ),
        (photos(FILES) | {"labels.txt": lines(map("C:\\photos\\{} {}".format, FILES, LABELS))}, False),
        (photos(FILES) | {"labels.csv": csv(LISTED.set_axis(["Datei", "Art"], axis=1), sep=";")}, False),
        (
            photos(FILES)
            | {"labels.csv": csv(pd.DataFrame({"id": [x[:2] for x in FILES], "breed": LABELS}))},
            False,
        ),
    ],
)
def test_photos_are_labelled_by_split_folders_or_by_a_table(tmp_path, changes, split):
    dataset = load_folder(folder_with(tmp_path, changes))
    names = [path.name for path in dataset.images().paths]
    assert dict(zip(names, (dataset.classes[x] for x in dataset.labels), strict=True)) == dict(LISTED.values)
    assert (
        [names[row] for row in dataset.test_seen_rows] == ["p3.png"] if split else dataset.train_rows is None
    )


def test_classes_that_are_only_under_test_are_unseen(tmp_path):
    changes = photos(map("{}/{}/{}".format, SPLITS, LABELS, FILES)) | {"unseen": None}
    assert load_folder(folder_with(tmp_path, changes)).unseen.tolist() == [3, 4]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"features/train.npy": npy(X[:5]), "features/test.npy": npy(X[5:])}, "do not say in which order"),
        ({"attributes.npy": npy(VALUES)}, "no class names"),
        ({"unseen.txt": lines(["piñón\tyeti"])}, "several classes on a line"),
        ({"features.csv": csv(ROWS.assign(weight="0.3 kg"))}, "'0.3 kg' is not a number"),
        ({"attributes.npy": npy(np.tri(5)), "classes.txt": lines(CLASSES)}, "square"),
        ({"attributes.npy": npy(VALUES), "classes.txt": lines(CLASSES[:4])}, "4 classes are listed"),
        ({"labels.txt": lines([1, 2] * 4), "classes.txt": lines(CLASSES)}, "does not show how they count"),
        (NO_LABELS | {"features.csv": csv(ROWS.assign(a=LABELS, b=LABELS[::-1]))}, "could be the labels"),
        ({"labels.csv": csv(LISTED), "features.csv": csv(ROWS.assign(f=["q.png", *FILES[1:]]))}, "'q.png'"),
        (photos(FILES[2:]) | {"labels.csv": csv(LISTED)}, "'p0.png', 'p1.png'.* no such photo"),
        (
            {
                "attributes.csv": lambda path: TABLE.to_csv(path, encoding="cp1252"),
                "labels.txt": lines(LABELS, "cp1252"),
                "unseen.txt": lines(CLASSES[3:], "cp1252"),
            },
            r"'caf\? au lait'.* is not UTF-8",
        ),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        load_folder(folder_with(tmp_path, changes)).stored_features()


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "жираф"), ("cp1250", "żubr"), ("cp932", "表の猫"), ("cp1252", "cat")]
)
def test_a_code_page_is_settled_by_a_name_or_needs_no_settling(tmp_path, page, name):
    title = "Größen\n" if name == "cat" else ""
    (tmp_path / "attributes.csv").write_text(f"{title}class,a,b\n{name},1,0\ndog,0,1\n", encoding=page)
    lines([name, "dog"])(tmp_path / "labels.txt")
    assert load_folder(tmp_path).classes == [name, "dog"]
