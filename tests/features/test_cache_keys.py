"""The cache knows a photo by its content alone."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from synczsl.backbones.backbone import Backbone
from synczsl.data.photos import BOXED, BoxedPath, PhotoFiles, Pictures
from synczsl.errors import InputError
from synczsl.features.extract import extract
from tests.features.helpers import CPU, Noise

SPEC = Backbone("gradients", resize=20, crop=16)
BOX = (0.0, 0.0, 16.0, 16.0)


def run(images, cache, **options):
    return extract(images, SPEC, CPU, cache, **options)[np.arange(len(images))]


def write(folder, seed):
    """Every such folder has the same names and sizes."""
    (folder / "cat").mkdir(parents=True, exist_ok=True)
    paths = [folder / "cat" / f"{row}.bmp" for row in range(4)]
    for row, path in enumerate(paths):
        Noise(4, seed).open(row).save(path)
    return paths


@pytest.fixture
def stopped_clock(monkeypatch):
    """Every photo has the same times."""
    stat = Path.stat

    def timeless(path, **options):
        status = stat(path, **options)
        times = {"st_mtime_ns": 0, "st_ctime_ns": 0}
        return os.stat_result((*status[:7], 0, 0, 0), times) if path.suffix == ".bmp" else status

    monkeypatch.setattr(Path, "stat", timeless)


@pytest.mark.parametrize("second", ["noisy", "clean"], ids=["another folder", "rewritten in place"])
@pytest.mark.parametrize(
    "given",
    [
        PhotoFiles,
        lambda paths: PhotoFiles(paths, np.array([BOX] * len(paths))),
        lambda paths: Pictures([*paths[1:], BoxedPath(paths[0], BOX), Noise(1).open(0)]),
    ],
    ids=["paths", "boxes", "mixed"],
)
@pytest.mark.usefixtures("stopped_clock")
def test_photos_with_equal_names_sizes_and_times_keep_their_own_features(tmp_path, given, second):
    run(given(write(tmp_path / "clean", 0)), tmp_path / "cache")
    paths = write(tmp_path / second, 1)
    for images in (given(paths), given(paths[1:])):
        np.testing.assert_allclose(run(images, tmp_path / "cache"), run(images, None), atol=1e-6)


def test_one_photo_that_is_framed_or_opened_otherwise_has_other_features(tmp_path):
    class Turned(PhotoFiles):
        def open(self, row):
            return super().open(row).rotate(90)

    paths, boxed = write(tmp_path, 0)[:1], Noise(1).open(0)
    boxed.info[BOXED] = True
    ways = [PhotoFiles(paths), Turned(paths), PhotoFiles(paths, [BOX]), PhotoFiles(paths, [(2, 2, 9, 9)])]
    for images in (*ways, Pictures([Noise(1).open(0)]), Pictures([boxed])):
        np.testing.assert_allclose(run(images, tmp_path / "cache"), run(images, None), atol=1e-6)


def test_copied_renamed_and_repeated_photos_come_from_the_cache(tmp_path, monkeypatch):
    expected = run(PhotoFiles(write(tmp_path / "first", 0)), tmp_path / "cache")
    copies = sorted(shutil.copytree(tmp_path / "first" / "cat", tmp_path / "dog").iterdir())
    monkeypatch.delattr(PhotoFiles, "open")
    for rows in ([0, 1, 2, 3], [3, 1, 1]):
        found = run(PhotoFiles([copies[row] for row in rows]), tmp_path / "cache")
        np.testing.assert_array_equal(found, expected[rows])


def test_a_photo_that_changes_during_the_extraction_leaves_nothing_under_its_old_key(tmp_path):
    photos = PhotoFiles(write(tmp_path, 0))
    with pytest.raises(InputError, match=r"0\.bmp: this photo changed"):
        run(photos, tmp_path / "cache", batch_size=1, workers=0, report=lambda _: write(tmp_path, 1))
    write(tmp_path, 0)
    np.testing.assert_allclose(run(photos, tmp_path / "cache"), run(photos, None), atol=1e-6)


@pytest.mark.parametrize(("error", "is_kept"), [(1e-6, True), (1e-2, False)])
def test_a_released_entrys_numbers_are_kept_only_if_extraction_confirms_them(tmp_path, error, is_kept):
    photos, entry = PhotoFiles(write(tmp_path, 0)), tmp_path / "cache" / f"gradients-{'0' * 24}"
    fresh = run(photos, None)
    earlier = fresh.copy()
    earlier[2] *= 1 + error
    entry.mkdir(parents=True)
    np.save(entry / "0000.npy", earlier)
    np.testing.assert_array_equal(run(photos, tmp_path / "cache"), earlier if is_kept else fresh)
