"""Resuming a run: the digests that identify it, and the checkpoint or the results that match them.

The digests hash the data as stored, so they are the same on every device.
"""

import hashlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from synczsl import __version__
from synczsl.backbones import timm
from synczsl.cli.settings import Settings, identity
from synczsl.compat.old_backbones import SQUARE_CROP
from synczsl.compat.old_files import version_1_fit, version_1_identity
from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.inputs.named_columns import names_of
from synczsl.model.graph import GraphScorer
from synczsl.pipeline.plan import Plan
from synczsl.reporting.results import read_results
from synczsl.reporting.run_folder import RunFolder
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import AnotherRun, CheckpointFolder
from synczsl.runtime.files import MODEL, RESULTS
from synczsl.semantics.space import SemanticSpace
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet

log = logging.getLogger(__name__)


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
    protocol = [list(dataset.hierarchy), {name: list(classes) for name, classes in dataset.scenarios.items()}]
    measured = identity(settings) | {key: settings.get(key) for key in ("shots", "transductive")}
    return digest_of([__version__, measured, training, described, names, tests, protocol])


def _of_arrays(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        # In float32, so that another machine's rounding of a mean word vector does not count as other data.
        digest.update(array.astype(np.float32 if array.dtype.kind == "f" else np.int64).tobytes())
    return digest.hexdigest()


def _of_rows(features: FeatureRows, rows: np.ndarray) -> list[str]:
    """Digests of the features at `rows`: one for each rank, of its own share."""
    digest, share, step = hashlib.sha256(), ranks.share(rows), BLOCK_NUMBERS // features.shape[1] + 1
    for start in range(0, len(share), step):
        digest.update(np.ascontiguousarray(features[share[start : start + step]], dtype=np.float32).data)
    return ranks.gather(digest.hexdigest())


class RunCheckpoint:
    """The checkpoint in a run's folder. `data` is the training data's digest."""

    store: CheckpointFolder  # once `resume` has opened it

    def __init__(self, output: RunFolder, settings: Settings, plan: Plan, data: str) -> None:
        self.output, self.settings, self.plan, self.data = output, settings, plan, data

    def resume(self, seen: TrainingSet, context: Context) -> Context:
        """`context`, with this run's checkpoint, and as its warm start what format version 1 had reached."""
        self.store = self._open(seen)
        self.output.resumed = self.store.resumed
        graph, weights = version_1_fit(self.store.version_1_root, seen.listed_numbers)
        if graph:
            weights = GraphScorer(**graph).synthesize(seen.embeddings)[0]
        warm = {} if weights is None else {"weights": weights}
        return replace(context, checkpoint=self.store.root, warm=warm)

    def _open(self, seen: TrainingSet) -> CheckpointFolder:
        """Another run's checkpoint is refused; or set aside, where a finished run is being replaced."""
        keys, place = _identity(self.settings, self.data), self.output.home / "checkpoint"
        set_aside = place.with_name(_name_aside(keys | {"ranks": ranks.count()}))
        if ranks.agreed(set_aside.exists()):
            _exchange(place, set_aside)
        try:
            return CheckpointFolder(place, keys, self.plan.device, partial(self._upgraded, seen))
        except AnotherRun:
            if not self.output.replaces_a_run:
                raise
        _exchange(place, None)
        return CheckpointFolder(place, keys, self.plan.device)

    def _upgraded(self, seen: TrainingSet, stored: Mapping[str, Any]) -> dict[str, Any]:
        # Version 1 drew classes by their place in the table, so it may have had others of the same data.
        is_drawn = any(self.settings["classes"].values())
        has_same_data = is_drawn or stored.get("data") == _version_1_digest(self.plan, seen)
        return version_1_identity(stored, self.data if has_same_data else None)


def features_as_begun(folder: Path, features: Settings) -> Settings:
    """The config `features`, as version 0.2 read it if that version began the run in `folder`.

    A run resumes only on the same features: in float32, and with that version's framing for timm.
    """
    stored = {}
    with suppress(OSError, ValueError, TypeError):
        stored = dict(json.loads((folder / "checkpoint" / "identity.json").read_bytes()))
    is_older = "features.name" in stored and "features.precision" not in stored
    if not is_older or stored["features.name"] != features.get("name"):
        return features
    if features.get("precision") == "auto":
        features = {key: x for key, x in features.items() if key != "precision"}
    if features.get("library") == "timm" and not timm.is_square_crop(features["name"]):
        features = features | {SQUARE_CROP: True}
    return features


def _identity(settings: Settings, data: str) -> dict[str, Any]:
    return identity(settings) | {"data": data}


def _name_of(checkpoint: Path) -> str | None:
    """The folder name for setting `checkpoint` aside; None if its identity.json cannot be read."""
    with suppress(OSError, ValueError, TypeError):
        return _name_aside(json.loads((checkpoint / "identity.json").read_bytes()))
    return None


def _name_aside(identity: Mapping[str, Any]) -> str:
    return "checkpoint-" + digest_of({**identity, "format_version": None})[:8]


def _exchange(place: Path, wanted: Path | None) -> None:
    """Set the checkpoint at `place` aside, under a name by which its run finds it, and put `wanted` there."""
    ranks.wait()
    if ranks.index() == 0:
        if name := _name_of(place):
            aside = place.with_name(name)
            place.rename(aside)
            log.warning("Another run's checkpoint is now %s. Its command resumes it; or delete it.", aside)
        if wanted and not place.exists():
            wanted.rename(place)
    ranks.wait()


def finished_results(folder: Path, settings: Settings, data: str, digest: str) -> dict[str, Any] | None:
    """The results in `folder`, if their digest is this run's and its checkpoint is gone."""
    name = _name_aside(_identity(settings, data) | {"ranks": ranks.count()})
    if (folder / MODEL).exists() and _name_of(folder / "checkpoint") != name:
        with suppress(InputError, OSError):
            results = read_results(folder / RESULTS)
            return results if results.get("digest") == digest else None
    return None


def _version_1_digest(plan: Plan, seen: TrainingSet) -> str:
    """The data's digest in version 1: classes in listed order, thresholded only under semantic=binary."""
    sources = [x if x.kind == "binary" else replace(x, threshold=None) for x in plan.space.sources]
    as_listed = plan.order[seen.listed_numbers.argsort()]
    embeddings = SemanticSpace(sources).embed(plan.descriptions[as_listed.tolist()])
    digest = hashlib.sha256(seen.listed_numbers[seen.rows.labels].tobytes())
    digest.update(embeddings.float().cpu().numpy().tobytes())
    for block in seen.rows.slices(seen.rows.width):
        digest.update(seen.rows.take(block)[0].cpu().numpy().data)
    return hashlib.sha256(b"".join(ranks.gather(digest.digest()))).hexdigest()
