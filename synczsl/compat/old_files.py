"""Earlier releases' models, checkpoints and results, translated to today's terms."""

from collections.abc import Mapping
from typing import Any

from synczsl.compat.moved_modules import with_current_targets

# Model files of earlier format versions, whose plain headers are translated to the present version's.
#
# Each version only added to the one before, so tensors need no translation: a part that is absent is None.

# The fields that each format version added, with the values that stand for them in an earlier file.
ADDED_IN: dict[int, dict[str, Any]] = {
    2: {
        "sorts_classes": False,
        "sharpness": None,
        "recipes": [[8, 32], [1, 8], [[5, 60], 3, 0], [[5, 60], 0.3, 0]],
    },
    3: {"chosen": None},
    4: {"blocks": []},
}


def with_current_fields(header: dict[str, Any]) -> dict[str, Any]:
    """A model's `header`, with every field that came after its `format_version`, which is left as it is."""
    header = {"feature_names": [], **header}  # Version 2 may or may not have them.
    for version, fields in ADDED_IN.items():
        if header["format_version"] < version:
            header |= fields
    return header


# Checkpoints of earlier releases: how they name a run, and what can be used of format version 1.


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


# Reading the runs of earlier releases: what their results.json and checkpoint folders leave unsaid.

# A key that a run lacks counts as today's default. Here are those under which a run did something else.
FIRST_RELEASE_DEFAULTS = {"tune.criterion": "accuracy", "tune.repeats": 2}

VERSION_1_CHECKPOINT = (
    "This checkpoint is from an earlier release, which tuned in another way, so the tuning is "
    "done again. The final fit begins from any classifiers that it had reached."
)


def earlier_defaults(results: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of the release that made `results`, where they differ from this one's."""
    # The config alone does not tell, since a later release can run the first one's configs.
    is_first_release = "validation" not in results and "criterion" not in results["config"].get("tune", {})
    return FIRST_RELEASE_DEFAULTS if is_first_release else {}


def is_among_seen(results: Mapping[str, Any]) -> bool:
    """Whether cross-validation held out images of all seen classes, and not whole classes."""
    is_samplewise = results["run"].get("tune") == "samplewise"  # All that earlier releases' results tell.
    return bool(results["validation"].get("among_seen", is_samplewise))
