import logging
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from synczsl.backbones.backbone import Backbone
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features import cache
from synczsl.features.extract import extract
from tests.features.helpers import CPU, TINY, Noise, tiny_backbone

SPEC = Backbone("gradients", resize=16, crop=16)


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(cache, "FEWEST_CHUNK_ROWS", 4)


def run(images, folder, spec=SPEC, **options):
    return extract(images, spec, CPU, folder, trusted_target=TINY, **options)[np.arange(len(images))]


@pytest.mark.parametrize(("batch_size", "workers"), [(1, 0), (3, 2), (64, 4)])
def test_batches_workers_and_chunks_keep_the_rows_in_order(tmp_path, batch_size, workers):
    spec, network = tiny_backbone(tmp_path)
    steps = []
    features = run(Noise(45), tmp_path, spec, batch_size=batch_size, workers=workers, report=steps.append)
    assert features.dtype == np.float32
    assert np.allclose(features, network(Noise(45).normalised()).detach(), atol=1e-5)
    assert {(step.stage, step.total) for step in steps} == {("extract", 45)}
    assert [step.step for step in steps] == sorted(step.step for step in steps)
    assert steps[-1].step == 45


def test_a_second_run_opens_no_image_and_builds_no_network(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    spec, _ = tiny_backbone(tmp_path)
    first = run(Noise(10), tmp_path, spec)
    assert "extracted 10 images" in caplog.text
    caplog.clear()
    images = Noise(10)
    assert np.array_equal(run(images, tmp_path, replace(spec, weights="moved.pt"), batch_size=2), first)
    assert images.opened == []
    assert "came from the cache" in caplog.text
    assert "extracted" not in caplog.text


def test_whatever_changes_the_features_misses_the_cache(tmp_path):
    spec, _ = tiny_backbone(tmp_path)
    changes = [{}, {"method": "body"}, {"resize": 20}, {"crop": 8}, {"mean": 0.1}, {"std": 0.9}]
    results = [run(Noise(2), tmp_path, replace(spec, **change)) for change in changes]
    results.append(run(Noise(2, seed=1), tmp_path, spec))
    results.append(run(Noise(2), tmp_path, tiny_backbone(tmp_path)[0]))
    assert len({features.tobytes() for features in results}) == 8


def test_an_interrupted_extraction_resumes(tmp_path):
    def interrupt(progress):
        if progress.step == 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(Noise(14), tmp_path, batch_size=2, report=interrupt)
    (folder,) = tmp_path.iterdir()
    (folder / ".partial-killed-0002.npy").write_bytes(b"half")
    images = Noise(14)
    assert np.allclose(run(images, tmp_path), run(Noise(14), None), atol=1e-6)
    assert sorted(images.opened) == list(range(8, 14))
    assert not list(folder.glob(".partial*"))


def test_jobs_that_share_a_cache_divide_the_work(tmp_path):
    jobs = [Noise(12) for _ in range(3)]
    all_at_work = threading.Barrier(3, timeout=20)

    def job(images):
        return run(images, tmp_path, report=lambda _: all_at_work.wait())

    with ThreadPoolExecutor(3) as pool:
        for features in pool.map(job, jobs):
            assert np.allclose(features, run(Noise(12), None), atol=1e-6)
    assert sorted(row for images in jobs for row in images.opened) == list(range(12))


RANK = """
import sys, pathlib, numpy, torch.distributed
from synczsl.runtime import ranks
from synczsl.features.extract import Backbone
from synczsl.features.extract import extract
from tests.features.helpers import CPU, Noise

rank, folder, images = int(sys.argv[1]), pathlib.Path(sys.argv[2]), Noise(1024)
torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
spec = Backbone("gradients", resize=16, crop=16)
features = extract(images, spec, CPU, folder, report=lambda _: ranks.wait())  # The ranks keep in step.
numpy.savez(folder / str(rank), features=features[numpy.arange(1024)], opened=sorted(images.opened))
torch.distributed.destroy_process_group()
"""


@pytest.mark.slow
def test_two_ranks_each_extract_half_and_both_get_all(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")

    def start(rank):
        command = [sys.executable, "-c", RANK, str(rank), tmp_path]
        subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=120)
        return np.load(tmp_path / f"{rank}.npz")

    expected = run(Noise(1024), None)
    with ThreadPoolExecutor(2) as pool:
        for rank, result in enumerate(pool.map(start, range(2))):
            assert np.allclose(result["features"], expected, atol=1e-6)
            assert np.array_equal(result["opened"], 512 * rank + np.arange(512))


@pytest.mark.parametrize("workers", [0, 2])
def test_a_broken_image_is_named_in_one_line(tmp_path, workers):
    Noise(1).open(0).save(tmp_path / "good.png")
    (tmp_path / "bad.png").write_text("<html>")
    with pytest.raises(InputError, match=r"\A\S+bad\.png: cannot read this image[^\n]*\Z"):
        run(PhotoFiles([tmp_path / "good.png", tmp_path / "bad.png"]), tmp_path / "cache", workers=workers)


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_bytes(b""), lambda path: np.save(path, np.eye(392))]
)
def test_a_damaged_cache_says_what_to_delete(tmp_path, damage):
    run(Noise(6), tmp_path)
    damage(next(tmp_path.glob("*/0000.npy")))
    with pytest.raises(InputError, match="cache is damaged: delete"):
        run(Noise(6), tmp_path)


def test_bad_arguments_are_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write the feature cache"):
        run(Noise(1), tmp_path / "file")
    with pytest.raises(InputError, match=r"features\.batch_size"):
        run(Noise(1), None, batch_size=0)
    with pytest.raises(InputError, match="no images"):
        run(Noise(0), None)


def test_after_three_photos_are_added_only_they_are_extracted(tmp_path, monkeypatch):
    def add(numbers):
        for number in numbers:
            Noise(20).open(number).save(tmp_path / f"{number:02}.png")
        return PhotoFiles(sorted(tmp_path.glob("*.png")))

    run(add([0, 2, 3, 4, 6, 7, 8, 9, 10]), tmp_path / "cache")
    photos, opened, open_photo = add([1, 5, 11]), [], PhotoFiles.open
    expected = run(photos, None)
    monkeypatch.setattr(PhotoFiles, "open", lambda self, row: opened.append(row) or open_photo(self, row))
    np.testing.assert_allclose(run(photos, tmp_path / "cache"), expected, atol=1e-6)
    assert sorted(opened) == [1, 5, 11]

    Noise(20).open(19).save(photos.paths[3])
    fewer = PhotoFiles(photos.paths[2:])
    features = run(fewer, tmp_path / "cache")
    assert opened[3:] == [1]
    np.testing.assert_allclose(features, run(fewer, None), atol=1e-6)
    assert not np.allclose(run(fewer, tmp_path / "cache", replace(SPEC, resize=20)), features)
