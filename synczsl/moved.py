"""Modules that released configs name, and that have moved since. Importing an old name gives the new code."""

import importlib
from collections.abc import Mapping
from functools import partial
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "synczsl.baselines": "synczsl.methods",
    "synczsl.data.awa": "synczsl.data.datasets.awa",
    "synczsl.data.awa2": "synczsl.data.datasets.awa2",
    "synczsl.data.cub": "synczsl.data.datasets.cub",
    "synczsl.data.folder": "synczsl.data.datasets.folder",
    "synczsl.data.glyphs": "synczsl.data.datasets.glyphs",
    "synczsl.data.imagenet": "synczsl.data.datasets.imagenet",
    "synczsl.data.sun": "synczsl.data.datasets.sun",
    "synczsl.data.xlsa17": "synczsl.data.datasets.xlsa17",
    "synczsl.training.phantoms": "synczsl.methods.sync",
    "synczsl.training.phantoms.fixed": "synczsl.methods.sync.phantoms",
    "synczsl.training.phantoms.learned": "synczsl.methods.sync.phantoms",
    "synczsl.training.phantoms.metric": "synczsl.methods.sync.phantoms",
    "synczsl.training.sync": "synczsl.methods",
}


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
