"""What would spoil training in silence: features that are labels or metadata, or that drown the others."""

import math

import numpy as np

from synczsl.data.dataset import FeatureRows, JoinedRows
from synczsl.data.findings import warn_once
from synczsl.data.names import listed
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.inputs.named_columns import NamedRows, names_of
from synczsl.io.headings import outside_runs

SAMPLE_NUMBERS = 2**23
SCALE_RATIO = 30  # of the largest column to the lower quartile; a backbone's features stay well under it


def screened(features: FeatureRows, task: Task, where: str, *, refuse: bool = True) -> FeatureRows:
    """`features` without any named column that is the label. Only training rows are looked at.

    A column with no name cannot be left out of later inputs, so it is refused, or else warned of.
    Joined features keep their blocks, and each is looked at by itself, since each is scaled by itself.
    """
    if isinstance(features, JoinedRows):
        blocks = enumerate(features.blocks, 1)
        each = [screened(block, task, f"{where}, block {at}", refuse=refuse) for at, block in blocks]
        return JoinedRows(each)
    step = math.ceil(len(task.train_rows) * features.shape[1] / SAMPLE_NUMBERS)
    rows = task.train_rows[::step]
    sample, names = features[rows], names_of(features)
    shown = names or [str(column + 1) for column in range(features.shape[1])]
    leaks = _label_columns(sample, task.labels[rows])
    kept = [column for column in range(len(shown)) if column not in leaks]
    _warn_of_scales(sample[:, kept], [shown[column] for column in kept], where)
    strays = [shown[column] for column in outside_runs(shown) if column not in leaks]
    if 0 < 2 * len(strays) < len(kept):
        finding = f"{where}: the columns {listed(strays)} stand beside numbered ones, and are features too."
        warn_once(f"{finding} If they are metadata, remove them.")
    if not leaks:
        return features
    leaking = f"{where}: the column {listed(shown[column] for column in leaks)} is the same within each class"
    finding = f"{leaking} and differs between classes, so it is the label and no feature."
    if names and isinstance(features, NamedRows):
        warn_once(f"{finding} It is left out.")
        return features.select(kept)
    if refuse:
        raise InputError(f"{finding} Remove it.")
    warn_once(f"{finding} Remove it.")
    return features


def _label_columns(sample: np.ndarray, labels: np.ndarray) -> list[int]:
    classes, first_rows, places = np.unique(labels, return_index=True, return_inverse=True)
    firsts = sample[first_rows]
    steady = np.flatnonzero((sample == firsts[places]).all(axis=0))
    # Where most columns are steady, the rows are prototypes; with few classes, a true feature may be.
    if len(classes) < 3 or len(labels) < 2 * len(classes) or 2 * len(steady) > sample.shape[1]:
        return []
    return [int(column) for column in steady if len(np.unique(firsts[:, column])) == len(classes)]


def _warn_of_scales(sample: np.ndarray, names: list[str], where: str) -> None:
    """A column's scale is its range, so that neither an offset nor being rarely other than 0 counts."""
    scales = np.ptp(sample.astype(np.float64), axis=0)
    if not scales.any():
        return
    small = np.quantile(scales[scales > 0], 0.25, method="lower")
    large = [names[column] for column in np.flatnonzero(scales > SCALE_RATIO * small)]
    if large:
        size = f"The columns {listed(large, 3)} are up to {scales.max() / small:.0f} times as large as others"
        harm = "and drown them, since each row is scaled to length one. Standardise the columns."
        warn_once(f"{where}: the features are on very different scales. {size}, {harm}")
