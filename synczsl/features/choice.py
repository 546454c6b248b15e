"""A Python caller's `features=`, as the `features` config that the command line would compose."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from synczsl.errors import InputError
from synczsl.features import timm_models
from synczsl.runtime.configs import Settings, choices, read_choice

NO_BACKBONES = ("auto", "file")


def features_config(features: str | Mapping[str, Any]) -> Settings:
    """From a backbone's name, or a mapping of the config's `features` keys, with the defaults filled in."""
    if not isinstance(features, str | Mapping):
        raise InputError(
            f"features must be a backbone's name or a mapping of settings, not {features!r:.80}."
        )
    given = {"name": features} if isinstance(features, str) else dict(features)
    given = {key: str(value) if isinstance(value, Path) else value for key, value in given.items()}
    choice = _choice(given)
    if given.get("name") == choice:
        del given["name"]
    config = read_choice("features", choice) | given
    if missing := [key for key, value in config.items() if value == "???"]:
        raise InputError(f"features needs the key {missing[0]!r}: give a mapping that has it.")
    return config


def _choice(given: Mapping[str, Any]) -> str:
    name = str(given.get("name"))
    if name in NO_BACKBONES:
        raise InputError(f"features={name!r} is no backbone. Give stored features as X, and leave it out.")
    if "_target_" in given:
        return "module"
    if given.get("library") == "timm" or name.startswith(timm_models.PREFIX):
        return "timm"
    return name if name in choices("features") else "torchvision"
