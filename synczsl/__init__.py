"""Zero-shot learning by synthesized classifiers."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from synczsl.errors import InputError
from synczsl.moved import MovedModules

if TYPE_CHECKING:
    from synczsl.estimator import ZeroShotClassifier
    from synczsl.splitter import ClasswiseKFold

__version__ = "0.2.0"
__all__ = ["ClasswiseKFold", "InputError", "ZeroShotClassifier", "__version__"]

_HOMES = {"ZeroShotClassifier": "synczsl.estimator", "ClasswiseKFold": "synczsl.splitter"}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Importing torch takes seconds, which `--help` should not wait for."""
    if name not in _HOMES:
        raise AttributeError(f"module 'synczsl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)
