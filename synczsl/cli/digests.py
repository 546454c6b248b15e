"""Digests that identify a run. They hash the data as stored, so they are the same on every device."""

import hashlib
import json
from typing import Any

import numpy as np

from synczsl import __version__
from synczsl.cli.settings import Settings, identity
from synczsl.data.columns import names_of
from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.task import Task
from synczsl.pipeline.plan import Plan
from synczsl.runtime import ranks

BLOCK_NUMBERS = 2**22
MOST_TEST_ROWS = 100_000  # Past this they are sampled: ImageNet's would take minutes to read.


def digest_of(plain: Any) -> str:
    return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def training_digest(plan: Plan, features: FeatureRows) -> str:
    """A digest of the training data: labels, seen classes' descriptions and features."""
    described = [source.values[plan.order] for source in plan.task.descriptions.values()]
    parts = [_of_arrays(plan.labels, *described), _of_rows(features, plan.task.train_rows)]
    return digest_of([*parts, "standardized"] if plan.task.standardize else parts)


def refit_digest(task: Task, features: FeatureRows, held_out: np.ndarray) -> str:
    """A digest of the samples that a refit adds to the training set."""
    return digest_of([_of_arrays(held_out, task.labels[held_out]), _of_rows(features, held_out)])


def run_digest(settings: Settings, dataset: Dataset, task: Task, features: FeatureRows, training: str) -> str:
    """A digest of the version, settings and data that a run's model and results depend on."""
    tested = np.concatenate([task.test_rows, task.test_seen_rows])
    sample = tested[:: len(tested) // MOST_TEST_ROWS + 1]
    described = _of_arrays(*(source.values for source in task.descriptions.values()))
    columns = [list(source.columns) for source in task.descriptions.values()]
    names = [dataset.name, list(task.classes), columns, names_of(features)]
    tests = [_of_arrays(tested, task.labels), _of_rows(features, sample)]
    protocol = [list(dataset.hierarchy), {name: list(own) for name, own in dataset.scenarios.items()}]
    own_settings = identity(settings) | {key: settings.get(key) for key in ("shots", "transductive")}
    return digest_of([__version__, own_settings, training, described, names, tests, protocol])


def _of_arrays(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        # In float32, so that another machine's rounding of a mean word vector does not count as other data.
        digest.update(array.astype(np.float32 if array.dtype.kind == "f" else np.int64).tobytes())
    return digest.hexdigest()


def _of_rows(features: FeatureRows, rows: np.ndarray) -> list[str]:
    """Digests of the features at `rows`: one for each rank, of its own share."""
    digest, own, step = hashlib.sha256(), ranks.share(rows), BLOCK_NUMBERS // features.shape[1] + 1
    for start in range(0, len(own), step):
        digest.update(np.ascontiguousarray(features[own[start : start + step]], dtype=np.float32).data)
    return ranks.gather(digest.hexdigest())
