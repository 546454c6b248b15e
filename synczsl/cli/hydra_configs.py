"""Composing configs with Hydra, outside a job, and plain words for what it finds wrong."""

import difflib
import os
import re
from collections.abc import Mapping, Sequence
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
from synczsl.runtime.configs import CONFIGS, choices, flattened, read_choice

LONGEST_ALIAS = 100


def with_backbones_as_choices(arguments: Sequence[str]) -> list[str]:
    """Let `features=` take every name that it takes in Python, and in a sweep several, between commas."""
    aliases: dict[str, str] = {}
    result = []
    for text in arguments:
        if text.startswith("features="):
            value = text.removeprefix("features=")
            is_one = os.path.lexists(value) or re.fullmatch(r"'[^']*'|\"[^\"]*\"", value)
            names = [value] if is_one else value.split(",")
            text = "features=" + ",".join(_as_choice(name, arguments, aliases) for name in names)
        result.append(text)
    return result


def _as_choice(typed: str, arguments: Sequence[str], aliases: dict[str, str]) -> str:
    """Store the backbone's config as a choice. It has an alias, since to Hydra a slash is a subgroup."""
    name = typed.strip("'\"")
    config_folders = [CONFIGS, *(text.rpartition("=")[2] for text in arguments)]  # as after --config-dir
    if any(os.path.isfile(f"{folder}/features/{name}.yaml") for folder in config_folders):  # noqa: PTH113
        return typed
    from synczsl.backbones.backbone import features_config, is_backbone_name  # This imports torch.

    if not is_backbone_name(name):
        return typed
    alias = re.sub(r"[^A-Za-z0-9_.+-]", "_", name).lstrip("._+-")[-LONGEST_ALIAS:]
    while not alias[:1].isalpha() or alias in choices("features") or aliases.setdefault(alias, name) != name:
        alias = f"model_{alias}"
    node = features_config(name)
    node["name"] = node["name"].replace("${", "\\${")
    ConfigStore.instance().store(alias, node, group="features")
    return alias


def composed(overrides: Sequence[str]) -> DictConfig:
    """The config that `synczsl train` would run with."""
    overrides = with_backbones_as_choices(overrides)
    try:
        return _compose(overrides)
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error, overrides)) from error


def _compose(overrides: Sequence[str]) -> DictConfig:
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("train", list(overrides))


def explain(error: Exception, arguments: Sequence[str]) -> str:
    """One sentence on the `error` that Hydra or OmegaConf raised for the command line `arguments`."""
    text = str(error).strip()
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher":
            extra = "joblib" if choice == "joblib" else "slurm"
            install = f"pip install -e '.[{extra}]'"
            return f"The launcher {choice} is not installed. In the project's folder: {install}"
        known = ", ".join(error.options)
        return f"{group}={choice} is not a choice.{_guess(choice, error.options)} Choose from {known}."
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return _unknown_key(unknown[1], arguments)
    if several := re.match(r"Ambiguous value for argument '(.+)'", text):
        return f"{several[1]} has several values: add -m to sweep them, or write a list to search, as [1,2]."
    cause = text.splitlines()[0] if text else repr(error.__cause__ or error)
    if "hydra.cc" in text:
        return f"The command line cannot be read: {cause}. Quote odd values: \"key='a value'\"."
    return cause


def _guess(word: str, known: Sequence[str]) -> str:
    matches = difflib.get_close_matches(word, known, n=1, cutoff=0.7)
    return f" Did you mean {matches[0]}?" if matches else ""


def _unknown_key(key: str, arguments: Sequence[str]) -> str:
    """Most keys exist under only some of a group's choices."""
    groups = [folder.name for folder in CONFIGS.iterdir() if folder.is_dir()]
    group = key.partition(".")[0]
    chosen = [text.split(",")[0] for text in arguments if text.partition("=")[0] in groups]
    known = _keys(chosen)
    if key in known:
        return f"While {group} is swept, write ++{key}=... to set this key."
    if owners := [f"{group}={name}" for name in choices(group) if key in _keys([f"{group}={name}"])]:
        return f"{key} is a setting of {' or '.join(owners)}; add that choice."
    known = [*groups, *(name for name in known if not name.endswith("_"))]
    within = [name for name in known if name.endswith(f".{key}")]
    return f"{key} is not a setting.{_guess(within[0] if within else key, known)} --help lists them."


def _keys(overrides: list[str]) -> list[str]:
    try:
        config: Any = OmegaConf.to_container(_compose(overrides))
    except HydraException:
        return []
    return [key for key, _ in flattened(config)]


def default_config(results: Mapping[str, Any]) -> dict[str, Any]:
    """The config with this run's data set, features, method, loss and phantoms, and no other override."""
    config, labels = results["config"], results["run"]
    chosen = {group: labels[group] for group in ("method", "loss", "phantom") if labels.get(group)}
    if labels.get("semantic") in ("clip", "combined_clip"):  # These have keys of their own.
        chosen["semantic"] = labels["semantic"]
    dataset, features = config.get("dataset", {}), config.get("features", {})
    chosen["dataset"] = _choice_with("dataset", "_target_", current_target(str(dataset.get("_target_"))))
    key = "library" if features.get("library") else "name"
    chosen["features"] = _choice_with("features", key, features.get(key)) or "torchvision"
    known = {group: name for group, name in chosen.items() if name in choices(group)}
    defaults = deepcopy(_resolved(tuple(f"{group}={name}" for group, name in known.items())))

    # A choice from the user's own configs has no default class: its name stands for that.
    for group in chosen.keys() - known.keys():
        parent = defaults["method"] if group in ("loss", "phantom") else defaults
        parent[group] = ({} if group == "dataset" else parent.get(group, {})) | {"_target_": MISSING}
    return defaults


def _choice_with(group: str, key: str, value: object) -> str | None:
    """The first choice of `group` whose file gives `key` this value."""
    return next((name for name, file in _files(group).items() if file.get(key) == value), None)


@cache
def _files(group: str) -> dict[str, Any]:
    return {name: read_choice(group, name) for name in choices(group)}


@cache
def _resolved(overrides: tuple[str, ...]) -> Any:
    return OmegaConf.to_container(_compose(overrides), resolve=True)
