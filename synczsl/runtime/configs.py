"""The config files as plain data, and building what they describe. Nothing here needs Hydra."""

import inspect
import os
import pkgutil
from collections.abc import Iterator, Mapping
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
    """The names that `group=NAME` may give."""
    return sorted(file.stem for file in (CONFIGS / group).glob("*.yaml"))


def read_choice(group: str, name: str) -> Settings:
    """The keys of `configs/<group>/<name>.yaml`, over those of the choices that it builds on."""
    written = yaml.safe_load((CONFIGS / group / f"{name}.yaml").read_text(encoding="utf-8"))
    inherited: Settings = {}
    for parent in written.pop("defaults", ()):
        if parent != "_self_":
            inherited |= read_choice(group, parent)
    return inherited | written


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key of a nested `config`, with its value."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def build(group: str, settings: Mapping[str, Any]) -> Any:
    """Call `_target_` with the other keys. Hydra's `instantiate` would bury an InputError in its own.

    Parameters
    ----------
    group : str
        The config group, such as `dataset`, for messages.
    settings : mapping
        `_target_`, a dotted name, and its arguments. An argument with a `_target_` is built first.
    """
    arguments = {
        key: build(key, value) if isinstance(value, Mapping) and "_target_" in value else value
        for key, value in settings.items()
        # loss.lam weighs the penalty beside the loss; the method reads it, the loss does not.
        if key != "_target_" and (group, key) != ("loss", "lam")
    }
    try:
        target = pkgutil.resolve_name(settings["_target_"])
        # A module with no __init__ of its own claims to take anything.
        takes_nothing = getattr(target.__init__, "__qualname__", "") == "Module.__init__"
        signature = inspect.Signature() if takes_nothing else inspect.signature(target)
        signature.bind(**arguments)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"{group}: {settings['_target_']} cannot be built: {error}.") from error
    return target(**arguments)
