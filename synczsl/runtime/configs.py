"""The config files as plain data, and building what they describe. Nothing here needs Hydra."""

import inspect
import os
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import platformdirs
import yaml

from synczsl.errors import InputError

Settings = dict[str, Any]

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the folder inside the package; a checkout has it beside the package.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def cache_folder() -> Path:
    return Path(os.environ.get("SYNCZSL_CACHE") or platformdirs.user_cache_dir("synczsl")).expanduser()


def data_folder() -> Path:
    """The default of `data_root`."""
    return Path(os.environ.get("SYNCZSL_DATA") or cache_folder())


def choices(group: str) -> list[str]:
    return sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))


def read_choice(group: str, name: str) -> Settings:
    """The keys of `configs/<group>/<name>.yaml`, over those of the choices that it builds on."""
    own = yaml.safe_load((CONFIGS / group / f"{name}.yaml").read_text(encoding="utf-8"))
    inherited: Settings = {}
    for parent in own.pop("defaults", ()):
        inherited |= {} if parent == "_self_" else read_choice(group, parent)
    return inherited | own


def build(group: str, settings: Mapping[str, Any]) -> Any:
    """Call `_target_` with the other keys. Hydra's `instantiate` would bury an InputError in its own."""
    arguments = {
        key: build(key, value) if isinstance(value, Mapping) and "_target_" in value else value
        for key, value in settings.items()
        # loss.lam weighs the penalty beside the loss; the method reads it, the loss does not.
        if key != "_target_" and (group, key) != ("loss", "lam")
    }
    try:
        target = pkgutil.resolve_name(settings["_target_"])
        # A module with no __init__ of its own claims to take anything.
        plain = getattr(target.__init__, "__qualname__", "") == "Module.__init__"
        (inspect.Signature() if plain else inspect.signature(target)).bind(**arguments)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"{group}: {settings['_target_']} cannot be built: {error}.") from error
    return target(**arguments)
