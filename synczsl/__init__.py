"""Zero-shot learning by synthesized classifiers."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from synczsl.compat.moved_modules import MovedModules
from synczsl.errors import InputError

if TYPE_CHECKING:
    from synczsl.estimator import ZeroShotClassifier
    from synczsl.fitting import fit
    from synczsl.loader import load_dataset
    from synczsl.splitter import ClasswiseKFold

__version__ = "0.3.0"
__all__ = ["ClasswiseKFold", "InputError", "ZeroShotClassifier", "__version__", "fit", "load_dataset"]

_HOMES = {
    "ZeroShotClassifier": "synczsl.estimator",
    "ClasswiseKFold": "synczsl.splitter",
    "fit": "synczsl.fitting",
    "load_dataset": "synczsl.loader",
}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    """Importing torch takes seconds, which `--help` should not wait for."""
    if name not in _HOMES:
        raise AttributeError(f"module 'synczsl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    """For tab completion, which would miss the names that are imported on first use."""
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
