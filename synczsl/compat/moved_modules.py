"""Modules that released configs name, and that have moved since. Importing an old name gives the new code."""

import importlib
from collections.abc import Mapping
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_DATA_SETS = {name: name for name in ("awa", "cub", "folder", "glyphs", "imagenet", "sun", "xlsa17")}
_DATA_SETS["awa2"] = "awa"

MOVED = {
    "synczsl.baselines": "synczsl.methods",
    **{f"synczsl.data.{old}": f"synczsl.datasets.{new}" for old, new in _DATA_SETS.items()},
    **{f"synczsl.data.datasets.{old}": f"synczsl.datasets.{new}" for old, new in _DATA_SETS.items()},
    "synczsl.data.datasets": "synczsl.datasets",
    "synczsl.data.pictures": "synczsl.data.photos",  # named by pickles of `ZeroShotData`
    "synczsl.features.backbone": "synczsl.backbones.backbone",
    "synczsl.training.phantoms": "synczsl.methods.sync",
    "synczsl.training.phantoms.fixed": "synczsl.methods.sync.phantoms",
    "synczsl.training.phantoms.learned": "synczsl.methods.sync.phantoms",
    "synczsl.training.phantoms.metric": "synczsl.methods.sync.phantoms",
    "synczsl.training.sync": "synczsl.methods",
}
# Names that left a module which is still there.
MOVED_NAMES = {
    "synczsl.datasets": dict.fromkeys(("load_dataset", "NamedVectors", "ZeroShotData"), "synczsl.loader"),
}


def moved_name(module: str, name: str) -> Any:
    """What `module.name` was in an earlier release. It serves as that module's `__getattr__`."""
    if name not in MOVED_NAMES[module]:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return getattr(importlib.import_module(MOVED_NAMES[module][name]), name)


def current_target(target: str) -> str:
    """A config's `_target_`, as this release spells it."""
    module, dot, name = target.rpartition(".")
    return MOVED.get(module, module) + dot + name


def with_current_targets(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Flat `settings` that an earlier release may have stored, so that they compare with this one's."""
    return {
        key: current_target(str(value)) if key.endswith("_target_") else value
        for key, value in settings.items()
    }


class MovedModules(MetaPathFinder, Loader):
    """Makes each old name an empty module that hands every look-up on to the new one."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(_look_up, module.__name__)


def _look_up(old_module: str, name: str) -> Any:
    if f"{old_module}.{name}" in MOVED:
        return importlib.import_module(f"{old_module}.{name}")
    return getattr(importlib.import_module(MOVED[old_module]), name)
