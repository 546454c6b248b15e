"""A Python caller's `features=`, as the `features` config that the command line would compose."""

import importlib.util
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from synczsl.backbones import clip_config, clip_sources, timm_models
from synczsl.errors import InputError
from synczsl.runtime.configs import Settings, choices, read_choice

NO_BACKBONES = ("auto", "file")
CLIP_NAMES = re.compile(rf"{clip_sources.HUB}|{clip_sources.LOCAL}|ViT-|RN\d|MobileCLIP|EVA\d")


def features_config(features: str | Path | Mapping[str, Any]) -> Settings:
    """From a backbone's name, or a mapping of the config's `features` keys, with the defaults filled in."""
    if not isinstance(features, str | Path | Mapping):
        raise InputError(
            f"features must be a backbone's name or a mapping of settings, not {features!r:.80}."
        )
    given = dict(features) if isinstance(features, Mapping) else {"name": features}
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
    if given.get("library") == "open_clip":
        return "clip"
    if name in choices("features"):
        return name
    return "clip" if _is_open_clips(name) else "torchvision"


def _is_open_clips(name: str) -> bool:
    """A name that both libraries have, such as convnext_base, is torchvision's."""
    from torchvision import models

    if name in models.list_models(models):
        return False
    if CLIP_NAMES.match(name) or "/" in name or clip_sources.is_model_folder(name):
        return True
    return importlib.util.find_spec("open_clip") is not None and name in clip_config.library().list_models()
