"""Zero-shot learning by synthesized classifiers."""

import sys
from typing import TYPE_CHECKING, Any

from synczsl.errors import InputError
from synczsl.moved import MovedModules

if TYPE_CHECKING:
    from synczsl.estimator import ZeroShotClassifier

__all__ = ["InputError", "ZeroShotClassifier"]

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Importing torch takes seconds, which `--help` should not wait for."""
    if name != "ZeroShotClassifier":
        raise AttributeError(f"module 'synczsl' has no attribute {name!r}")
    from synczsl.estimator import ZeroShotClassifier

    return ZeroShotClassifier
