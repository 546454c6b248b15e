"""Features written for other code: as .npy with labels, or as xlsa17's two .mat files."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.names import listed
from synczsl.data.task import Task
from synczsl.datasets.xlsa17 import SPLITS
from synczsl.errors import InputError
from synczsl.io.matlab import mat_variables, read_mat
from synczsl.reporting.tables import printable
from synczsl.runtime.files import atomic_path, write_text

log = logging.getLogger(__name__)

BLOCK_NUMBERS = 2**22
MOST_MAT_BYTES = 2**31 - 2**10  # of one variable, in the .mat version that SciPy writes
OWNER = "feature_file"  # the variable by which our att_splits.mat names the features that it splits
VALIDATION_SHARE = 1 / 3  # of the seen classes, as in xlsa17's CUB


def check_destination(out: Path) -> None:
    """Refuse a name that is not ours to write, before any feature is extracted."""
    if out.suffix.lower() not in (".npy", ".mat") or out.is_dir() or out.name == SPLITS:
        raise InputError(f"--out {out}: name a file for the features that ends in .npy or .mat.")
    splits = out.with_name(SPLITS)
    if out.suffix.lower() == ".mat" and splits.exists():
        owner = read_mat(splits, [OWNER])[OWNER].tolist() if OWNER in mat_variables(splits) else []
        if owner != [out.name]:
            raise InputError(f"{splits} belongs to other features, and would be lost. Choose another folder.")


def write_npy(
    out: Path, parts: Sequence[FeatureRows], labels: Sequence[str], files: Sequence[str]
) -> list[Path]:
    """Write X.npy (N, D) in float32, with X_labels.txt and X_files.txt where those are known.

    Parameters
    ----------
    out : Path
        X.npy.
    parts : sequence of FeatureRows
        Each (n, D). They are stacked a block at a time, so they need not fit in memory.
    labels, files : sequence of str
        Each row's class and photo: N of them, or none.

    Returns
    -------
    list of Path
        The files written.
    """
    shape = sum(part.shape[0] for part in parts), parts[0].shape[1]
    with atomic_path(out) as partial, partial.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
        for part in parts:
            rows = np.arange(part.shape[0])
            for block in np.array_split(rows, len(rows) * shape[1] // BLOCK_NUMBERS + 1):
                stream.write(part[block].astype("<f4").tobytes())
    written = [out]
    for kind, lines in (("labels", labels), ("files", files)):
        path = out.with_name(f"{out.stem}_{kind}.txt")
        if lines:
            write_text(path, "".join(f"{printable(line)}\n" for line in lines))
            written.append(path)
        elif path.exists():  # It may be the user's own, so it stays.
            log.warning("%s is older than these features. Remove it, unless it lists their rows.", path)
    return written


def write_xlsa17(
    out: Path, dataset: Dataset, task: Task, features: FeatureRows, files: Sequence[str], seed: int
) -> list[Path]:
    """Write `out` in the form of res101.mat, and att_splits.mat beside it. Return both paths.

    Parameters
    ----------
    out : Path
    dataset : Dataset
    task : Task
        Gives the split and the descriptions. Rows that it does not use are left out.
    features : FeatureRows
        (N, D), for all of the data set's rows.
    files : sequence of str
        Each row's photo: N of them, or none.
    seed : int
        Draws the seen classes of `val_loc`.
    """
    if not len(task.test_rows):
        raise InputError(f"{dataset.name} has no images of unseen classes, which xlsa17 needs. Write .npy.")
    test_seen = task.test_seen_rows
    if not len(test_seen) and dataset.test_seen_rows is not None:
        test_seen = np.setdiff1d(dataset.test_seen_rows, np.r_[task.train_rows, task.test_rows])
        test_seen = test_seen[task.labels[test_seen] >= 0]
    if not len(test_seen):
        log.info("test_seen_loc is empty. generalized=true would hold a fifth of each seen class out for it.")
    rows = np.sort(np.concatenate([task.train_rows, task.test_rows, test_seen]))
    if 4 * len(rows) * features.shape[1] > MOST_MAT_BYTES:
        raise InputError(f"{out}: a .mat file holds up to 2 GB of features. Write .npy.")
    classes, labels = np.unique(task.labels[rows], return_inverse=True)
    if absent := [task.classes[place] for place in np.setdiff1d(range(len(task.classes)), classes)]:
        log.warning("%s have no images, and are left out.", listed(absent))

    drawn = np.random.default_rng(seed).permutation(task.seen_count)
    is_validation = drawn[task.labels[task.train_rows]] < VALIDATION_SHARE * task.seen_count
    parts = {
        "trainval_loc": task.train_rows,
        "train_loc": task.train_rows[~is_validation],
        "val_loc": task.train_rows[is_validation],
        "test_seen_loc": test_seen,
        "test_unseen_loc": task.test_rows,
    }
    splits: dict[str, Any] = {name: np.searchsorted(rows, part)[:, None] + 1 for name, part in parts.items()}
    samples = {"features": np.asarray(features[rows], dtype=np.float32).T, "labels": labels[:, None] + 1}
    if files:
        samples["image_files"] = _cells([files[row] for row in rows])
    with atomic_path(out) as features_file, atomic_path(out.with_name(SPLITS)) as splits_file:
        savemat(features_file, samples, appendmat=False)
        savemat(splits_file, splits | _descriptions(task, classes) | {OWNER: out.name}, appendmat=False)
    return [out, out.with_name(SPLITS)]


def _descriptions(task: Task, classes: np.ndarray) -> dict[str, np.ndarray]:
    (kind, source), *others = task.descriptions.items()
    if others:
        log.warning("att holds one kind of description, the %s; the %s are left out.", kind, others[0][0])
    values = np.asarray(source.values[classes], dtype=np.float64).T
    variables = {
        "att": values / np.linalg.norm(values, axis=0).clip(min=1e-300),
        "original_att": values,
        "allclasses_names": _cells([task.classes[place] for place in classes]),
    }
    return variables | ({"attribute_names": _cells(source.columns)} if source.columns else {})


def _cells(texts: Sequence[str]) -> np.ndarray:
    """A MATLAB cell array of one column."""
    return np.array([printable(text) for text in texts], dtype=object)[:, None]
