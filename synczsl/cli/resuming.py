"""Opening a run's checkpoint, checking that it matches the run, and reusing one of format version 1."""

import hashlib
import json
import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from synczsl import __version__
from synczsl.backbones import timm_models
from synczsl.backbones.backbone import SQUARE_CROP
from synczsl.cli import settings as configured
from synczsl.cli.settings import Settings, identity
from synczsl.compat.moved_modules import with_current_targets
from synczsl.data.dataset import Dataset, FeatureRows
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.inputs.named_columns import names_of
from synczsl.model.graph import GraphScorer
from synczsl.pipeline.plan import Plan
from synczsl.reporting.results import read_results
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import AnotherRun, Checkpoint, CheckpointFolder, State
from synczsl.runtime.run_files import MODEL, RESULTS
from synczsl.semantics.space import SemanticSpace
from synczsl.training.training_set import TrainingSet

log = logging.getLogger(__name__)


# MERGED:
# Digests that identify a run. They hash the data as stored, so they are the same on every device.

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


def open_checkpoint(
    folder: Path, settings: configured.Settings, plan: Plan, seen: TrainingSet, data: str, sets_aside: bool
) -> CheckpointFolder:
    """`data` is the training data's digest. Another run's checkpoint is refused, unless `sets_aside`."""

    def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
        """A version 1 identity, as this release would have written it."""
        current = with_current_targets(stored)
        current.pop("tune.repeats", None)  # Its default has changed, and the tuning is redone anyway.
        # Version 1 drew classes by their place in the table, so it may have had others of the same data.
        is_drawn = any(settings["classes"].values())
        if is_drawn or stored.get("data") == _version_1_digest(plan, seen):
            current["data"] = data
        return current

    identity = _identity(settings, data)
    place = folder / "checkpoint"
    set_aside = folder / _name_aside(identity | {"ranks": ranks.count()})
    if ranks.agreed(set_aside.exists()):
        _exchange(place, set_aside)
    try:
        return CheckpointFolder(place, identity, plan.device, upgraded)
    except AnotherRun:
        if not sets_aside:
            raise
    _exchange(place, None)
    return CheckpointFolder(place, identity, plan.device)


def features_as_begun(folder: Path, features: configured.Settings) -> configured.Settings:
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
    if features.get("library") == "timm" and not timm_models.is_square_crop(features["name"]):
        features = features | {SQUARE_CROP: True}
    return features


def _identity(settings: configured.Settings, data: str) -> dict[str, Any]:
    return configured.identity(settings) | {"data": data}


def _name_of(checkpoint: Path) -> str | None:
    """The folder name for setting `checkpoint` aside; None if its identity.json cannot be read."""
    with suppress(OSError, ValueError, TypeError):
        return _name_aside(json.loads((checkpoint / "identity.json").read_bytes()))
    return None


def _name_aside(identity: Mapping[str, Any]) -> str:
    return "checkpoint-" + digest_of({**identity, "format_version": None})[:8]


def _exchange(place: Path, own: Path | None) -> None:
    """Set the checkpoint at `place` aside, under a name by which its run finds it, and put `own` there."""
    ranks.wait()
    if ranks.index() == 0:
        if name := _name_of(place):
            aside = place.with_name(name)
            place.rename(aside)
            log.warning("Another run's checkpoint is now %s. Its command resumes it; or delete it.", aside)
        if own and not place.exists():
            own.rename(place)
    ranks.wait()


def finished_results(
    folder: Path, settings: configured.Settings, data: str, digest: str
) -> dict[str, Any] | None:
    """The results in `folder`, if their digest is this run's and its checkpoint is gone."""
    own_name = _name_aside(_identity(settings, data) | {"ranks": ranks.count()})
    if (folder / MODEL).exists() and _name_of(folder / "checkpoint") != own_name:
        with suppress(InputError, OSError):
            results = read_results(folder / RESULTS)
            return results if results.get("digest") == digest else None
    return None


def version_1_weights(old: Checkpoint, seen: TrainingSet) -> State:
    """The classifiers that version 1's final fit had reached, as a warm start; nothing if it had not begun.

    That is always safe, since the new fit proves its own gap. The folds' scores are of no use: they are
    accuracies, on folds that were split in the table's order.
    """
    if finished := (old / "train" / "finished").load():
        graph = {key.removeprefix("graph/"): x for key, x in finished.items() if key.startswith("graph/")}
        if graph:
            return {"weights": GraphScorer(**graph).synthesize(seen.embeddings)[0]}
        weights = finished.get("conse/weights", finished.get("iap/weights"))
    else:
        weights = ((old / "train" / "solve").load() or {}).get("3")  # It numbered a solve's tensors.
    if weights is None or len(weights) != seen.class_count:
        return {}
    return {"weights": weights[seen.listed_numbers.tolist()]}


def _version_1_digest(plan: Plan, seen: TrainingSet) -> str:
    """The data's digest in version 1: classes in listed order, thresholded only under semantic=binary."""
    sources = [
        each if each.kind == "binary" else replace(each, threshold=None) for each in plan.space.sources
    ]
    as_listed = plan.order[seen.listed_numbers.argsort()]
    embeddings = SemanticSpace(sources).embed(plan.descriptions[as_listed.tolist()])
    digest = hashlib.sha256(seen.listed_numbers[seen.rows.labels].tobytes())
    digest.update(embeddings.float().cpu().numpy().tobytes())
    for block in seen.rows.slices(seen.rows.width):
        digest.update(seen.rows.take(block)[0].cpu().numpy().data)
    return hashlib.sha256(b"".join(ranks.gather(digest.digest()))).hexdigest()
