"""The default config that a stored run is compared with, to find the settings that it changed."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import cache
from typing import Any

from hydra import compose, initialize_config_dir
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException
from omegaconf import MISSING, DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from synczsl.compat.moved_modules import current_target
from synczsl.errors import InputError
from synczsl.runtime.configs import CONFIGS, choices, read_choice

# MERGED:
# Where the configs are, and plain words for what Hydra finds wrong with a command line.


def flattened(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each dotted key with its value."""
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def offer_torchvision_models(arguments: Sequence[str]) -> None:
    """Let features=resnet50 stand for features=torchvision features.name=resnet50."""
    named = {name for text in arguments if text.startswith("features=") for name in text[9:].split(",")}
    if others := named - set(choices("features")):
        from torchvision import models

        for name in others & set(models.list_models(models)):
            node = read_choice("features", "torchvision") | {"name": name}
            ConfigStore.instance().store(name, node, group="features")


def composed(overrides: Sequence[str]) -> DictConfig:
    """The config that `synczsl train` would run with."""
    offer_torchvision_models(overrides)
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            return compose("train", list(overrides))
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, overrides)) from error


def explain(error: Exception, arguments: Sequence[str]) -> str:
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher":
            extra = "joblib" if choice == "joblib" else "slurm"
            return (
                f"The launcher {choice} is not installed. In the project's folder: pip install '.[{extra}]'"
            )
        known = ", ".join(error.options)
        return f"{group}={choice} is not a choice.{_guess(choice, error.options)} Choose from {known}."
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(unknown[1], arguments)
    if several := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{several[1]} has several values: add -m to sweep them, or write a list to search, as [1,2]."
    if "hydra.cc" in text:
        return (
            f"The command line cannot be read: {text.splitlines()[0]}. Quote odd values: \"key='a value'\"."
        )
    return text.splitlines()[0] if text else repr(error.__cause__ or error)


def _guess(word: str, known: Sequence[str]) -> str:
    return "".join(
        f" Did you mean {match}?" for match in difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    )


def _unknown_key(key: str, arguments: Sequence[str]) -> str:
    """Most keys exist under only some of a group's choices."""
    groups, group = [folder.name for folder in CONFIGS.iterdir() if folder.is_dir()], key.partition(".")[0]
    chosen = [text.split(",")[0] for text in arguments if text.partition("=")[0] in groups]
    if key in (known := _keys(chosen)):
        return f"While {group} is swept, write ++{key}=... to set this key."
    if owners := [f"{group}={name}" for name in choices(group) if key in _keys([f"{group}={name}"])]:
        return f"{key} is a setting of {' or '.join(owners)}; add that choice."
    known = [*groups, *(name for name in known if not name.endswith("_"))]
    within = [name for name in known if name.endswith(f".{key}")]
    return f"{key} is not a setting.{_guess(within[0] if within else key, known)} --help lists them."


def _keys(overrides: list[str]) -> list[str]:
    try:
        with initialize_config_dir(str(CONFIGS), version_base="1.3"):
            config: Any = OmegaConf.to_container(compose("train", overrides))
    except HydraException:
        return []
    return [key for key, _ in flattened(config)]


def default_config(results: Mapping[str, Any]) -> dict[str, Any]:
    """The config with this run's data set, features, method, loss and phantoms, and no other override."""
    config, labels = results["config"], results["run"]
    chosen = {group: labels[group] for group in ("method", "loss", "phantom") if labels.get(group)}
    if labels.get("semantic") in ("clip", "combined_clip"):  # These have keys of their own.
        chosen["semantic"] = labels["semantic"]
    chosen["dataset"] = _dataset_choice(config.get("dataset", {}))
    chosen["features"] = _features_choice(config.get("features", {}))
    known = {group: name for group, name in chosen.items() if name in choices(group)}
    defaults = deepcopy(_composed(tuple(f"{group}={name}" for group, name in known.items())))

    # A choice from the user's own configs has no default class: its name stands for that.
    for group in chosen.keys() - known.keys():
        parent = defaults["method"] if group in ("loss", "phantom") else defaults
        parent[group] = ({} if group == "dataset" else parent.get(group, {})) | {"_target_": MISSING}
    return defaults


def _dataset_choice(dataset: Mapping[str, Any]) -> str | None:
    target = current_target(str(dataset.get("_target_")))
    return next((name for name, own in _files("dataset").items() if own.get("_target_") == target), None)


def _features_choice(features: Mapping[str, Any]) -> str:
    """A library's choice is known by `library`, and any other by `name`."""
    key = "library" if features.get("library") else "name"
    matches = (name for name, own in _files("features").items() if own.get(key) == features.get(key))
    return next(matches, "torchvision")


@cache
def _files(group: str) -> dict[str, Any]:
    files = {name: OmegaConf.load(CONFIGS / group / f"{name}.yaml") for name in choices(group)}
    return {name: OmegaConf.to_container(file) for name, file in files.items()}


@cache
def _composed(overrides: tuple[str, ...]) -> Any:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return OmegaConf.to_container(compose("train", list(overrides)), resolve=True)
