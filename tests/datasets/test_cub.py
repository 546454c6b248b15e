import logging

import numpy as np
import pytest

from synczsl.errors import InputError
from tests.datasets.miniature import BOX, cub_files, load, serve_cub, write_files


@pytest.fixture
def folder(tmp_path):
    write_files(tmp_path / "cub", cub_files())
    return tmp_path / "cub"


def test_the_real_files_give_the_published_counts_and_the_proposed_split(real_data, caplog):
    cub = load("cub", real_data)
    assert (len(cub.classes), len(cub.unseen), cub.attributes.values.shape) == (200, 50, (200, 312))
    assert (~np.isin(cub.labels, cub.unseen)).sum() == 8821
    assert cub.train_rows is None
    assert {cub.classes[c][4:] for c in cub.unseen} == set(
        (real_data / "birds/unseen.txt").read_text().split()
    )
    folders = [line.split()[1].split("/")[0] for line in (real_data / "cub/CUB_200_2011/images.txt").open()]
    assert [cub.classes[label] for label in cub.labels] == folders
    with caplog.at_level(logging.INFO):
        assert cub.stored_features().shape == (11788, 1000)
    assert "features.npy as they are" in caplog.text


def test_the_four_rotating_splits_hold_out_each_class_once(real_data):
    parts = [load("cub", real_data, split=split).unseen for split in range(4)]
    assert [len(part) for part in parts] == [50] * 4
    assert sorted(np.concatenate(parts)) == list(range(200))
    assert set(load("cub", real_data, seed=1, split=0).unseen) != set(parts[0])


def test_an_empty_root_is_filled_from_the_archive_and_the_birds_are_cropped(tmp_path):
    with serve_cub() as settings:
        cub = load("cub", tmp_path, **settings)
    assert cub.stored_features is None
    photos = cub.images()
    assert len(photos) == len(cub.labels) == 60
    for row in (0, 31, 59):
        bird = photos.open(row)
        assert bird.size == BOX[2:]
        colour = 2.55 * cub.attributes.values[cub.labels[row]]
        np.testing.assert_allclose(np.mean(bird, axis=(0, 1)), colour, atol=4)
    assert load("cub", tmp_path, split=0, crop=False).images().open(0).size == (80, 64)


@pytest.mark.parametrize(("fault", "message"), [("cut_off", "cut off"), ("wrong_checksum", "checksum")])
def test_a_failed_download_is_named_and_the_next_run_recovers(tmp_path, fault, message):
    with serve_cub(**{fault: True}) as settings, pytest.raises(InputError, match=message):
        load("cub", tmp_path, **settings)
    assert not list((tmp_path / "cub").glob("[!.]*"))
    with serve_cub() as settings:
        assert len(load("cub", tmp_path, **settings).labels) == 60


def test_stored_features_need_no_download_until_the_photos_are_asked_for(tmp_path):
    write_files(
        tmp_path / "cub", {name: text for name, text in cub_files().items() if "/images/" not in name}
    )
    np.save(tmp_path / "cub/features.npy", np.ones((60, 3)))
    with serve_cub() as settings:
        cub = load("cub", tmp_path, **settings)
        assert cub.stored_features().shape == (60, 3)
        assert not (tmp_path / "cub/CUB_200_2011.tgz").exists()
        assert cub.images().open(59).size == BOX[2:]


def test_features_of_another_length_are_refused(folder):
    np.save(folder / "features.npy", np.ones((59, 3)))
    with pytest.raises(InputError, match=r"features\.npy has 59 rows.* 60"):
        load("cub", folder.parent, split=0).stored_features()


def test_lists_are_joined_by_their_numbers_and_attribute_names_may_lie_inside(folder):
    clean = load("cub", folder.parent, split=0)
    for name in ("classes.txt", "image_class_labels.txt"):
        path = folder / "CUB_200_2011" / name
        path.write_text("\r\n".join(reversed(path.read_text().splitlines())))
    (folder / "attributes.txt").rename(folder / "CUB_200_2011/attributes/attributes.txt")
    changed = load("cub", folder.parent, split=0)
    assert (changed.classes, changed.labels.tolist()) == (clean.classes, clean.labels.tolist())
    assert changed.attributes.columns == clean.attributes.columns


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("image_class_labels.txt", "60 15\n", "", "no line for image 60"),
        ("image_class_labels.txt", "60 15", "60 16", "image 60: '16' is not a class"),
        ("image_class_labels.txt", "60 15", "59 15", "two lines have the number 59"),
        ("classes.txt", "15 015", "16 015", "no line has the number 15"),
        ("classes.txt", "15 015", "015", "should be a number and then a value"),
        ("attributes/class_attribute_labels_continuous.txt", "\n", " 1\n", "row 1 has 4 values"),
        ("bounding_boxes.txt", "60 16.0", "60 nan", "image 60 has a value that is not finite"),
        ("bounding_boxes.txt", "60 16.0", "60 left", "image 60.*'left'"),
    ],
)
def test_a_damaged_file_is_named_with_the_place(folder, name, old, new, message):
    path = folder / "CUB_200_2011" / name
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        load("cub", folder.parent, split=0).images()


@pytest.mark.parametrize(
    "setting",
    [
        {"split": 4},
        {"split": True},
        {"split": "standard"},
        {"crop": "no"},
        {"checksum": "abc"},
        {"url": None},
    ],
)
def test_a_bad_setting_is_named(folder, setting):
    with pytest.raises(InputError, match=f"dataset.{next(iter(setting))}(=| must be)"):
        load("cub", folder.parent, **({"split": 0} | setting))
