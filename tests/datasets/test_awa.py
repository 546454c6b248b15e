import numpy as np
import pytest

from synczsl.datasets import awa
from synczsl.errors import InputError
from tests.datasets.miniature import jpeg, load, matrix, numbered, serve, write_files, zip_of

TOP = "Animals_with_Attributes2"
TEXT = f"{TOP}/Features/ResNet101/AwA2-features.txt"
CLASSES = ["ox", "blue+whale", "bat"]
LABELS = [2, 2, 0, 1]
FEATURES = np.arange(12).reshape(4, 3) / 4
BASE = {
    f"{TOP}/classes.txt": numbered(CLASSES),
    f"{TOP}/predicates.txt": numbered(["black", "flies"]),
    f"{TOP}/predicate-matrix-continuous.txt": matrix([[40, -1], [10, 0], [90, 95]]),
    f"{TOP}/testclasses.txt": b"blue+whale\n",
}
PUBLISHED = {
    TEXT: matrix(FEATURES),
    TEXT.replace("-features", "-labels"): matrix([label + 1] for label in LABELS),
    TEXT.replace("-features", "-filenames"): matrix([f"{row}.jpg"] for row in range(4)),
}
PHOTOS = {
    f"{TOP}/JPEGImages/{CLASSES[label]}/{row}.jpg": jpeg(np.zeros((8, 10 + row, 3)))
    for row, label in enumerate(LABELS)
}


def load_from(root, files, **settings):
    write_files(root / "awa2", files)
    return load("awa2", root, **settings)


def test_an_empty_root_gets_the_published_features_and_parses_them_once(tmp_path, monkeypatch):
    with serve({"base": zip_of(BASE), "features": zip_of(PUBLISHED)}) as server:
        animals = load("awa2", tmp_path, url=server.url("base"), features_url=server.url("features"))
    assert (animals.labels.tolist(), animals.unseen.tolist(), animals.images) == (LABELS, [1], None)
    assert animals.attributes.values[0].tolist() == [40, 0]
    np.testing.assert_array_equal(animals.stored_features()[np.arange(4)], FEATURES)
    with monkeypatch.context() as patch:
        patch.delattr(np, "loadtxt")
        np.testing.assert_array_equal(animals.stored_features()[np.arange(4)], FEATURES)
    changed = load_from(tmp_path, {TEXT: matrix(FEATURES + 100)})
    np.testing.assert_array_equal(changed.stored_features()[np.arange(4)], FEATURES + 100)


def test_a_read_only_folder_still_gives_the_features(tmp_path, monkeypatch):
    def refuse(path):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(awa, "atomic_path", refuse)
    np.testing.assert_array_equal(load_from(tmp_path, BASE | PUBLISHED).stored_features(), FEATURES)


@pytest.mark.parametrize("published", [{}, PUBLISHED])
def test_photos_line_up_with_their_labels(tmp_path, published):
    animals = load_from(tmp_path, BASE | PHOTOS | published)
    rows = [animals.images().open(row).width - 10 for row in range(4)]
    assert sorted(rows) == [0, 1, 2, 3]
    assert animals.labels.tolist() == [LABELS[row] for row in rows]
    assert (animals.stored_features is not None) == bool(published)


def test_ones_own_features_come_first(tmp_path):
    write_files(tmp_path / "awa2", BASE | PUBLISHED | {"labels.txt": b"Blue Whale\nox\n"})
    np.save(tmp_path / "awa2/features.npy", np.ones((2, 7)))
    animals = load("awa2", tmp_path)
    assert (animals.labels.tolist(), animals.stored_features().shape) == ([1, 0], (2, 7))


def test_the_proposed_split_names_ten_real_classes(tmp_path, real_data):
    files = {f"{TOP}/{path.name}": path.read_bytes() for path in (real_data / "awa").glob("Animals*/*")}
    standard = load_from(tmp_path, files | PUBLISHED)
    proposed = load("awa2", tmp_path, split="proposed")
    assert len(proposed.unseen) == len(standard.unseen) == 10
    # The proposed split's published count of AwA's unseen images.
    assert np.isin(load("awa", real_data).labels, proposed.unseen).sum() == 5685


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("features", b"1 2\n3 4\n", "has 2 rows, but there are 4 labels"),
        ("features", b"1 2\n3 4\n5 6\n7", "row 4"),
        ("features", b"1 2\n3 4\n5 nan\n7 8", "nan|NaN|finite"),
        ("labels", b"0\n1\n2\n2\n", "entry 1: 0 is not a whole number from 1 to 3"),
        ("labels", b"ox\n", "numbers only"),
    ],
)
def test_damaged_published_files_are_named(tmp_path, name, content, message):
    files = BASE | PUBLISHED | {TEXT.replace("-features", f"-{name}"): content}
    with pytest.raises(InputError, match=f"AwA2-{name}.txt.*({message})"):
        load_from(tmp_path, files).stored_features()


def test_the_real_files_give_the_standard_split(real_data):
    data = load("awa", real_data)
    assert (len(data.classes), len(data.unseen), np.isin(data.labels, data.unseen).sum()) == (50, 10, 6180)
    assert data.stored_features().shape == (30475, 512)
    assert [data.classes[label] for label in data.labels] == (
        real_data / "awa/labels.txt"
    ).read_text().split()
    assert data.word_vectors == real_data / "awa/word_vectors.vec"


def test_a_missing_attribute_becomes_zero(real_data):
    published = np.loadtxt(real_data / "awa/Animals_with_Attributes/predicate-matrix-continuous.txt")
    assert (published == -1).sum() == 4
    np.testing.assert_array_equal(load("awa", real_data).attributes.values, published.clip(0))


def test_an_empty_root_says_what_to_put_where(tmp_path):
    with pytest.raises(InputError, match=r"classes\.txt is missing.*features\.npy.*dataset=awa2"):
        load("awa", tmp_path)
