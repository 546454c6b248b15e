"""Reading the runs of earlier releases: what their results.json and checkpoint folders leave unsaid."""

from collections.abc import Mapping
from typing import Any

from synczsl.compat.moved_modules import with_current_targets

# What a run did before each of these keys existed.
BEFORE_THE_KEY = {"calibrate": True, "shots": None, "transductive": False, "refit": False}
FIRST_RELEASE_DEFAULTS = {"tune.criterion": "accuracy", "tune.repeats": 2}

VERSION_1_CHECKPOINT = (
    "This checkpoint is from an earlier release, which tuned in another way, so the tuning is "
    "done again. The final fit begins from any classifiers that it had reached."
)


def current_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A run's flat settings, with the keys that its release lacked, and each `_target_` as it is now."""
    return BEFORE_THE_KEY | with_current_targets(stored)


def earlier_defaults(results: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of the release that made `results`, where they differ from this one's."""
    # The config alone does not tell, since a later release can run the first one's configs.
    is_first_release = "validation" not in results and "criterion" not in results["config"].get("tune", {})
    return FIRST_RELEASE_DEFAULTS if is_first_release else {}


def is_among_seen(results: Mapping[str, Any]) -> bool:
    """Whether cross-validation held out images of all seen classes, and not whole classes."""
    is_samplewise = results["run"].get("tune") == "samplewise"  # All that earlier releases' results tell.
    return bool(results["validation"].get("among_seen", is_samplewise))
