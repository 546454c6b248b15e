"""Opening a run's checkpoint: whose it is, and what is still of use in one of format version 1."""

import hashlib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from synczsl.cli import settings as configured
from synczsl.model.graph import GraphScorer
from synczsl.model.semantic import SemanticSpace
from synczsl.moved import with_current_targets
from synczsl.pipeline.plan import Plan
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import Checkpoint, State
from synczsl.runtime.checkpoint_folder import CheckpointFolder
from synczsl.solvers.rows import Rows
from synczsl.training.training_set import TrainingSet


def open_checkpoint(
    folder: Path, settings: configured.Settings, plan: Plan, seen: TrainingSet
) -> CheckpointFolder:
    data = _digest(seen.rows, seen.rows.labels, seen.embeddings)

    def upgraded(stored: Mapping[str, Any]) -> dict[str, Any]:
        """A version 1 identity, as this release would have written it."""
        current = with_current_targets(stored)
        current.pop("tune.repeats", None)  # Its default has changed, and the tuning is redone anyway.
        # Version 1 drew classes by their place in the table, so it may have had others of the same data.
        is_drawn = any(settings["classes"].values())
        if is_drawn or stored.get("data") == _version_1_digest(plan, seen):
            current["data"] = data
        return current

    identity = configured.identity(settings) | {"data": data}
    return CheckpointFolder(folder / "checkpoint", identity, plan.device, upgraded)


def version_1_weights(old: Checkpoint, seen: TrainingSet) -> State:
    """The classifiers that version 1's final fit had reached, as a warm start; nothing if it had not begun.

    That is always safe, since the new fit proves its own gap. The folds' scores are of no use: they are
    accuracies, on folds that were dealt in the table's order.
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


def _digest(rows: Rows, labels: np.ndarray, embeddings: Tensor) -> str:
    digest = hashlib.sha256(labels.tobytes())
    # In float32, so that another machine's rounding of the embeddings does not count as other data.
    digest.update(embeddings.float().cpu().numpy().tobytes())
    for block in rows.slices(rows.width):
        digest.update(rows.take(block)[0].cpu().numpy().data)
    return hashlib.sha256(b"".join(ranks.gather(digest.digest()))).hexdigest()


def _version_1_digest(plan: Plan, seen: TrainingSet) -> str:
    """It numbered the classes as they were listed, and cut descriptions only under semantic=binary."""
    sources = [
        each if each.kind == "binary" else replace(each, threshold=None) for each in plan.space.sources
    ]
    as_listed = plan.order[seen.listed_numbers.argsort()]
    embeddings = SemanticSpace(sources).embed(plan.descriptions[as_listed.tolist()])
    return _digest(seen.rows, seen.listed_numbers[seen.rows.labels], embeddings)
