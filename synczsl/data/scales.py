"""Warnings of what scaling each class's attributes to unit length would lose."""

import numpy as np

from synczsl.data.names import listed
from synczsl.data.task import Task
from synczsl.data.unused import say_once

FEWEST_CLASSES = 6  # Fewer vary together by chance.
SIZE_SHARE = 0.6
_ADVICE = "Add semantic.standardize=true (in Python, standardize=True)"


def warn_of_scales(task: Task) -> None:
    """Only the seen classes are looked at."""
    for kind in () if task.standardize or not task.seen_count else ("attributes", "binary"):
        if source := task.descriptions.get(kind):
            seen = source.values[: task.seen_count].astype(np.float64)
            lengths = np.square(seen).sum(axis=1, keepdims=True)
            shares = (np.square(seen) / lengths.clip(min=1e-300)).mean(axis=0)  # of a row's squared length
            if len(source.columns) > 2 and shares.max() > 0.9:
                name = listed([source.columns[shares.argmax()]])
                fault = f"The attribute {name} is on a far larger scale than the others, and drowns them."
                say_once(f"{fault} {_ADVICE}, or rescale it.", warn=True)
            elif kind == "attributes" and _measures_size(seen, shares):
                say_once(
                    "The attributes rise and fall together, as measurements of size do. Each class's row is "
                    f"scaled to length one, so a large and a small class of one shape look alike. {_ADVICE}.",
                    warn=True,
                )


def _measures_size(seen: np.ndarray, shares: np.ndarray) -> bool:
    """Whether positive columns make up the rows, and a common factor explains most of their variance."""
    is_measured = (seen > 0).all(axis=0) & (np.ptp(seen, axis=0) > 0)
    if len(seen) < FEWEST_CLASSES or shares[is_measured].sum() < 0.9:
        return False
    logs = np.log(seen[:, is_measured])
    standard = (logs - logs.mean(axis=0)) / logs.std(axis=0).clip(min=1e-300)
    return bool(standard.mean(axis=1).var() > SIZE_SHARE)
