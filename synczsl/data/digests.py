"""Knowing a sample again, so that nothing is tested on what it was trained on.

A digest is the first 8 bytes of a SHA-256. A feature row has that of its values in float32. A photo has that
of its file's content, since its features differ a little between machines and precisions.
"""

import hashlib
from pathlib import Path

import numpy as np

from synczsl.data.dataset import FeatureRows, Images
from synczsl.data.findings import warn_once
from synczsl.data.photos import PhotoFiles
from synczsl.data.task import Task

MOST_SAMPLES = 100_000  # that a model knows again, and that are compared on each side of a split
BLOCK_NUMBERS = 2**22


def digests_of(features: FeatureRows | None, images: Images | None, rows: np.ndarray) -> np.ndarray:
    """(n, 2) int64: of the features and of the photo's file at each of `rows`. One that is absent is 0."""
    digests = np.zeros((len(rows), 2), dtype=np.int64)
    if features is not None:
        step = BLOCK_NUMBERS // features.shape[1] + 1
        blocks = (features[rows[start : start + step]] for start in range(0, len(rows), step))
        digests[:, 0] = [_digest(row.tobytes()) for block in blocks for row in block.astype(np.float32)]
    if type(images) is PhotoFiles:  # A subclass's pictures may depend on more than their files.
        digests[:, 1] = [_of_file(images.paths[row]) for row in rows]
    return digests


def are_among(digests: np.ndarray, known: np.ndarray) -> np.ndarray:
    """(n,): whether each sample of `digests` (n, 2) has its features or its photo among the `known`."""
    return np.asarray(np.isin(digests, known[known != 0]).any(1))


def spread(rows: np.ndarray) -> np.ndarray:
    """`rows`; or if there are more, `MOST_SAMPLES` of them at even steps."""
    return rows[np.linspace(0, len(rows) - 1, min(len(rows), MOST_SAMPLES)).round().astype(np.int64)]


def warn_of_copies(task: Task, features: FeatureRows | None, images: Images | None) -> None:
    """Warn of test samples that are also training samples: by their files, or else by their features."""
    trained = spread(task.train_rows)
    tested = spread(np.setdiff1d(np.flatnonzero(task.labels >= 0), task.train_rows))
    if not len(tested):
        return
    paths = images.paths if type(images) is PhotoFiles else []
    if paths:
        sizes = np.array([path.stat().st_size if path.exists() else 0 for path in paths])
        shared = np.intersect1d(sizes[trained], sizes[tested])  # Only files of these sizes need be read.
        trained, tested = (rows[np.isin(sizes[rows], shared)] for rows in (trained, tested))
        features = None
    of_trained, of_tested = digests_of(features, images, trained), digests_of(features, images, tested)
    if len(copies := np.flatnonzero(are_among(of_tested, of_trained))):
        pair = tested[copies[0]], trained[are_among(of_trained, of_tested[copies[0]]).argmax()]
        copy, original = (paths[row] if paths else f"row {row + 1}" for row in pair)
        noun = "photos" if paths else "rows"
        finding = f"Copies of training {noun} are among the test {noun}, {len(copies):,} in all"
        warn_once(f"{finding}: {copy} is {original}. Remove them, or the results mislead.")


def _of_file(path: Path) -> int:
    try:
        return _digest(path.read_bytes())
    except OSError:  # Whoever decodes it names the fault.
        return 0


def _digest(content: bytes) -> int:
    return int.from_bytes(hashlib.sha256(content).digest()[:8], "little", signed=True)
