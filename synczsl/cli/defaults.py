"""The default config that a stored run is compared with, to find the settings that it changed."""

from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from typing import Any

from hydra import compose, initialize_config_dir
from omegaconf import MISSING, OmegaConf

from synczsl.cli.configs import CONFIGS, choices
from synczsl.moved import current_target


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
