import h5py
import numpy as np
import pytest
from scipy.io import loadmat, savemat

from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from tests.datasets.miniature import load, serve, zip_of

# Seen and unseen classes, attributes, and the rows of trainval, test_seen and test_unseen.
COUNTS = {
    "CUB": (150, 50, 312, 7057, 1764, 2967),
    "SUN": (645, 72, 102, 10320, 2580, 1440),
    "AWA1": (40, 10, 85, 19832, 4958, 5685),
    "AWA2": (40, 10, 85, 23527, 5882, 7913),
    "APY": (20, 12, 64, 5932, 1483, 7924),
}
SPLITS = {
    "allclasses_names": np.array(["002.Gull", "003.Tern", "001.Auk"], dtype=object),
    "att": np.array([[0.6, 0, 1], [0.8, 1, 0]]),
    "trainval_loc": np.uint16([4, 2]),
    "test_seen_loc": np.uint16([3]),
    "test_unseen_loc": np.uint16([1, 5]),
}
ROWS = {"features": np.arange(10.0).reshape(2, 5), "labels": np.uint8([3, 1, 1, 2, 3])}


def save_v73(path, variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in variables.items():
            file[name] = values.reshape(len(values), -1).T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def write(root, splits=SPLITS, rows=ROWS, file="res101.mat", save=savemat):
    folder = root / "xlsa17/data/CUB"
    folder.mkdir(parents=True)
    savemat(folder / "att_splits.mat", splits)
    save(folder / file, rows)
    return folder


@pytest.mark.parametrize("name", COUNTS)
def test_each_real_split_has_its_published_counts_and_exact_rows(real_data, tmp_path, name):
    published = loadmat(real_data / f"xlsa17/data/{name}/att_splits.mat", squeeze_me=True)
    train, test_seen, test_unseen = (
        published[f"{p}_loc"] - 1 for p in ("trainval", "test_seen", "test_unseen")
    )
    seen, unseen, width, *sizes = COUNTS[name]
    labels = np.zeros(sum(sizes), dtype=int)
    labels[train], labels[test_seen] = np.arange(len(train)) % seen, np.arange(len(test_seen)) % seen
    labels[test_unseen] = seen + np.arange(len(test_unseen)) % unseen
    savemat(tmp_path / "made.mat", {"features": np.ones((2, len(labels))), "labels": labels + 1})

    data = load("xlsa17", real_data, name=name, feature_file=str(tmp_path / "made.mat"))
    unseen_rows = np.flatnonzero(np.isin(data.labels, data.unseen))
    assert [len(data.train_rows), len(data.test_seen_rows), len(unseen_rows)] == sizes
    assert (set(data.train_rows), set(data.test_seen_rows)) == (set(train), set(test_seen))
    assert set(unseen_rows) == set(test_unseen)
    assert data.attributes.values.shape == (seen + unseen, width)
    np.testing.assert_array_equal(data.attributes.values, published["original_att"].T.clip(0))


def test_the_named_variable_holds_the_features(tmp_path):
    write(tmp_path, rows=ROWS | {"pool5": -ROWS["features"]})
    data = load("xlsa17", tmp_path, feature_file="res101.mat:pool5")
    np.testing.assert_array_equal(data.stored_features()[np.arange(5)], -ROWS["features"].T)


def test_plain_cub_features_are_joined_by_name(real_data):
    files = {"feature_file": "cub/features.npy", "label_file": "cub/CUB_200_2011/images.txt"}
    data = load("xlsa17", real_data, **{key: str(real_data / file) for key, file in files.items()})
    cub = load("cub", real_data)
    assert data.classes != cub.classes
    assert {data.classes[c] for c in data.unseen} == {cub.classes[c] for c in cub.unseen}
    np.testing.assert_allclose(
        data.attributes.values[data.labels], cub.attributes.values[cub.labels], atol=1e-6
    )
    assert data.stored_features().shape == (11788, 1000)


def test_labels_in_cubs_official_order_are_refused(real_data, tmp_path):
    labels = load("cub", real_data).labels + 1
    savemat(tmp_path / "mine.mat", {"features": np.ones((2, len(labels))), "labels": labels})
    with pytest.raises(InputError, match="official numbers"):
        load("xlsa17", real_data, feature_file=str(tmp_path / "mine.mat"))


@pytest.mark.parametrize("save", [savemat, save_v73])
def test_both_matlab_versions_give_one_row_per_image_under_any_name(tmp_path, save):
    write(tmp_path, file="vit.mat", save=save)
    data = load("xlsa17", tmp_path, name="cub", feature_file="vit.mat")
    np.testing.assert_array_equal(data.stored_features()[np.arange(5)], ROWS["features"].T)
    assert (data.labels.tolist(), data.unseen.tolist()) == ([2, 0, 0, 1, 2], [2])
    assert (data.train_rows.tolist(), data.test_seen_rows.tolist()) == ([3, 1], [2])
    np.testing.assert_array_equal(data.attributes.values, SPLITS["att"].T)


def test_the_archives_own_folder_is_not_doubled(tmp_path):
    folder = write(tmp_path / "source")
    archive = zip_of({f"xlsa17/data/CUB/{path.name}": path.read_bytes() for path in folder.iterdir()})
    with serve({"xlsa17.zip": archive}) as server:
        assert len(load("xlsa17", tmp_path, url=server.url("xlsa17.zip")).labels) == 5
    assert (tmp_path / "xlsa17/data/CUB/res101.mat").exists()


@pytest.mark.parametrize(
    ("splits", "rows", "message"),
    [
        ({}, {"labels": [3, 0, 1, 2, 3]}, "labels, entry 2: 0 is not a whole number from 1 to 3"),
        ({}, {"labels": [3, 1, 1, 2]}, "has 4 labels, but .* splits 5 rows"),
        ({}, {"labels": [3, 1, 3, 2, 3]}, "'001.Auk' have rows both in and out of test_unseen_loc"),
        ({}, {"labels": [3, 1, 2, 1, 3]}, "'003.Tern' have no rows in trainval_loc"),
        ({}, {"features": np.ones((2, 6))}, "there are 5 labels"),
        ({"test_seen_loc": [2]}, {}, "row 2 appears twice"),
        ({"test_seen_loc": [6]}, {}, "test_seen_loc, entry 1: 6 is not"),
        ({"att": np.ones((4, 2))}, {}, "one column for each of 3"),
    ],
)
def test_files_that_do_not_fit_each_other_are_named(tmp_path, splits, rows, message):
    write(tmp_path, SPLITS | splits, ROWS | rows)
    with pytest.raises(InputError, match=message):
        load("xlsa17", tmp_path).stored_features()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "birds"}, "one of CUB, SUN"),
        ({"feature_file": "typo.mat"}, "typo.mat does not exist"),
        ({"feature_file": "plain.npy"}, "Set dataset.label_file"),
    ],
)
def test_a_bad_setting_is_named(tmp_path, settings, message):
    np.save(write(tmp_path) / "plain.npy", np.ones((5, 2)))
    with pytest.raises(InputError, match=message):
        load("xlsa17", tmp_path, **settings)


OWN = {"att": SPLITS["att"], "trainval_loc": [4, 2, 3], "test_unseen_loc": [1, 5]}


@pytest.mark.parametrize(
    ("splits", "labels"),
    [
        (OWN, [3, 1, 1, 2, 3]),
        (OWN | {"trainval_loc": [3, 1, 2], "test_unseen_loc": [0, 4], "test_seen_loc": []}, [2, 0, 0, 1, 2]),
        (
            {"att": OWN["att"], "train_loc": [4, 2], "val_loc": [3], "test_unseen_loc": [1, 5]},
            [3, 1, 1, 2, 3],
        ),
    ],
)
def test_ones_own_folder_needs_no_names_and_is_never_downloaded(tmp_path, splits, labels):
    folder = tmp_path / "xlsa17/data/Toys"
    folder.mkdir(parents=True)
    savemat(folder / "sent_splits.mat", splits)
    savemat(folder / "res101.mat", ROWS | {"labels": labels})
    with pytest.raises(InputError, match=r"att_splits\.mat does not exist.*sent_splits\.mat"):
        load("xlsa17", tmp_path, name="Toys")
    for where in ({"name": "Toys"}, {"path": str(folder)}):
        data = load("xlsa17", tmp_path, splits_file="sent_splits.mat", **where)
        assert (data.classes, data.labels.tolist()) == (["1", "2", "3"], [2, 0, 0, 1, 2])
        assert (data.train_rows.tolist(), data.test_rows.tolist()) == ([3, 1, 2], [0, 4])


def test_stored_attribute_names_are_used_and_the_folder_opens_as_ones_own(tmp_path):
    folder = write(tmp_path, SPLITS | {"attri_name": np.array(["tall", "red"], dtype=object)})
    assert load_folder(folder).attributes.columns == ["tall", "red"]


def test_a_file_that_is_cut_between_its_variables_says_so(tmp_path):
    path = write(tmp_path) / "res101.mat"
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"is cut short.*again"):
        load("xlsa17", tmp_path)
