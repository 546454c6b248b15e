import numpy as np
import pytest
from PIL import Image

from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError

LABELS = ["zebra", "grizzly bear", "zebra", "otter"]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "attributes.csv").write_text("class,a,b\ngrizzly bear,1,0\notter,0,1\nzebra,1,1\nyeti,2,0\n")
    (tmp_path / "unseen.txt").write_text("yeti\notter\n")
    (tmp_path / "labels.txt").write_text("\n".join(LABELS))
    np.save(tmp_path / "features.npy", np.eye(4))
    return tmp_path


def add_photos(folder, *names):
    for name in names:
        (folder / "images" / name).parent.mkdir(parents=True, exist_ok=True)
        Image.new("RGB", (2, 2)).save(folder / "images" / name)


def remove(folder, *names):
    for name in names:
        (folder / name).unlink()


def names_of(dataset, indices):
    return [dataset.classes[index] for index in indices]


@pytest.mark.parametrize(
    "labels",
    [
        "zebra\ngrizzly bear\nzebra\notter",
        "Label\r\nZebra\r\n001.Grizzly_Bear\r\n\r\nZebra\r\n otter \r\n\r\n",
        '# made by a script\n"zebra",\n"grizzly+bear",\n"zebra",\n"otter",\n',
    ],
)
def test_labels_are_joined_to_descriptions_by_name(folder, labels):
    (folder / "labels.txt").write_text(labels, encoding="utf-16", newline="")
    dataset = load_folder(str(folder))
    assert names_of(dataset, dataset.labels) == LABELS
    assert names_of(dataset, dataset.unseen) == ["yeti", "otter"]
    assert dataset.stored_features()[np.array([1])].tolist() == [[0, 1, 0, 0]]


def test_a_blank_line_that_stands_for_a_row_cannot_shift_the_labels(folder):
    (folder / "labels.txt").write_text("zebra\n\ngrizzly bear\notter\n")
    with pytest.raises(InputError, match=r"4 rows.*3 labels"):
        load_folder(folder).stored_features()


def test_a_class_named_like_a_heading_keeps_its_row(folder):
    (folder / "attributes.csv").write_text("class,a\nlabel,1\notter,2\nyeti,3\n")
    (folder / "labels.txt").write_text("label\notter\n")
    assert load_folder(folder).labels.tolist() == [0, 1]


def test_photos_and_stored_features_never_share_labels(folder):
    add_photos(folder, "Grizzly_Bear/1.jpg", "zebra/1.png", "zebra/more/2.JPG")
    stored, photos = load_folder(folder), load_folder(folder, use_images=True)
    assert (names_of(stored, stored.labels), stored.images) == (LABELS, None)
    assert (names_of(photos, photos.labels), photos.stored_features) == (
        ["grizzly bear", "zebra", "zebra"],
        None,
    )
    assert [path.name for path in photos.images().paths] == ["1.jpg", "1.png", "2.JPG"]


def test_labels_alone_load_for_features_and_vectors_from_elsewhere(folder, caplog):
    remove(folder, "features.npy", "attributes.csv")
    dataset = load_folder(folder)
    assert dataset.classes == ["grizzly bear", "otter", "yeti", "zebra"]
    assert names_of(dataset, dataset.labels) == LABELS
    assert (dataset.attributes, dataset.word_vectors, dataset.stored_features) == (None, None, None)
    assert "unseen classes 'yeti'" in caplog.text


def test_word_vectors_in_the_folder_are_found(folder):
    (folder / "glove.6B.50d.txt").touch()
    assert load_folder(folder).word_vectors == folder / "glove.6B.50d.txt"


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("labels.txt", "0\n1\n2\n1", "which class each stands for"),
        ("labels.txt", "zebra\ngrizzly bear\nlion", "no class of attributes.csv is named 'lion'"),
        ("labels.txt", "zebra\ngrizzly bear\nZebra", "'zebra' appears twice"),
        ("labels.txt", None, "needs labels.txt"),
        ("unseen.txt", "yeti\noter", "Did you mean 'otter'"),
        ("unseen.txt", "yeti\nyeti", "'yeti' appears twice"),
        ("unseen.txt", "yeti\notter\nzebra\ngrizzly bear", "none to train on"),
        ("labels.txt", "\n", "names no class"),
        ("attributes.xlsx", "", "keep only one"),
        ("features.csv", "", "keep only one"),
    ],
)
def test_faults_of_a_folder_are_named(folder, file, text, cause):
    if text is None:
        remove(folder, file)
    else:
        (folder / file).write_text(text)
    with pytest.raises(InputError, match=cause):
        load_folder(folder)


def test_a_backbone_needs_photos_in_class_folders(folder):
    with pytest.raises(InputError, match="no images folder"):
        load_folder(folder, use_images=True)
    add_photos(folder, "zebra/1.jpg", "stray.jpg")
    with pytest.raises(InputError, match=r"no class for 'stray\.jpg'"):
        load_folder(folder, use_images=True)


def test_the_path_must_be_a_folder(tmp_path):
    with pytest.raises(InputError, match=r"dataset\.path=FOLDER"):
        load_folder(None)
    with pytest.raises(InputError, match="cannot open this folder"):
        load_folder(tmp_path / "absent")


def test_the_real_bird_photos_load(real_data):
    birds = load_folder(real_data / "birds")
    assert (birds.attributes.values.shape, len(birds.unseen)) == ((200, 312), 50)
    assert names_of(birds, birds.labels) == [path.parent.name for path in birds.images().paths]
    assert set(np.bincount(birds.labels)) == {15}
