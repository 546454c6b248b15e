"""Checkpoints of earlier releases: how they name a run, and what can be used of format version 1."""

from collections.abc import Mapping
from typing import Any

from synczsl.compat.moved_modules import with_current_targets


def with_stored_targets(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Flat `settings`, with a data set's `_target_` as the identities and digests of 0.2 and 0.3 spell it.

    So their checkpoints still resume, and their finished runs are still known to a sweep.
    """
    stored = with_current_targets(settings)
    if target := stored.get("dataset._target_"):
        target = target.replace("synczsl.datasets.awa.load_awa2", "synczsl.datasets.awa2.load_awa2")
        stored["dataset._target_"] = target.replace("synczsl.datasets.", "synczsl.data.datasets.")
    return stored


def version_1_identity(stored: Mapping[str, Any], data: str | None) -> dict[str, Any]:
    """A version 1 identity in today's terms. `data` is today's digest, if the training data are the same."""
    current = with_stored_targets(stored)
    current.pop("tune.repeats", None)  # Its default has changed, and the tuning is redone anyway.
    return current if data is None else current | {"data": data}


def version_1_fit(root: Any, order: Any) -> tuple[dict[str, Any], Any]:
    """What the final fit under a version 1 checkpoint's `root` had reached: a graph, or weights, or neither.

    That is always a safe start, since the new fit proves its own gap. The folds' scores are of no use: they
    are accuracies, on folds that were split in the table's order.

    Parameters
    ----------
    root : Checkpoint
    order : (S,) ndarray
        Where each seen class stood in that order.

    Returns
    -------
    graph : dict of tensors
        A finished SynC's, or else empty.
    weights : (S, D) tensor or None
        The seen classes' classifiers, in today's order.
    """
    if finished := (root / "train" / "finished").load():
        graph = {key.removeprefix("graph/"): x for key, x in finished.items() if key.startswith("graph/")}
        weights = finished.get("conse/weights", finished.get("iap/weights"))
    else:
        solve = (root / "train" / "solve").load() or {}
        graph, weights = {}, solve.get("3")  # It numbered a solve's tensors.
    if weights is None or len(weights) != len(order):
        return graph, None
    return graph, weights[order.tolist()]
