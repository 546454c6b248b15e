"""Preparing `synczsl train`'s command line for Hydra: a folder becomes overrides, and paths are quoted."""

import difflib
import os
import re
import shlex
import sys
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import OmegaConf

from synczsl.cli.process import Parser, typed_path
from synczsl.errors import InputError
from synczsl.runtime.configs import CONFIGS, choices, read_choice

PATH_KEYS = (
    *("data_root", "dataset.path", "dataset.feature_file", "dataset.label_file"),
    *("dataset.attribute_file", "dataset.class_file", "dataset.column_file", "dataset.unseen_file"),
    *("dataset.image_folder", "dataset.splits_file"),
    *("features.path", "features.weights", "semantic.path", "semantic.weights"),
    *("hydra.run.dir", "hydra.sweep.dir"),
)
NAME_KEYS = ("features.revision", "semantic.model")  # quoted as paths are, but part of what a run is
# Hydra's flags. The word after one of the first kind is its value.
FLAGS_WITH_VALUE = (
    *("--cfg", "--package", "--info", "--config-path", "--config-name", "--config-dir"),
    *("--experimental-rerun", "-c", "-p", "-i", "-cp", "-cn", "-cd"),
)
SWEEP_FLAGS = ("-m", "--multirun")
GROUPS = ("dataset", "method", "loss", "phantom", "features", "semantic", "tune", "experiment", "launcher")


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Paths and URLs are quoted, and a sweep that was given only a run's folder uses that."""
    result = [_quoted(text) for text in arguments]
    folders = [text for text in result if text.startswith("hydra.run.dir=")]
    if folders and not any(text.startswith("hydra.sweep.dir=") for text in result):
        return with_overrides(result, [folders[-1].replace("run", "sweep", 1)])
    return result


def with_overrides(arguments: Sequence[str], more: Sequence[str]) -> list[str]:
    """Insert `more` after the last override: Hydra needs them adjacent, and the last of two wins."""
    places = [place for place, text in enumerate(arguments) if "=" in text and not text.startswith("-")]
    end = places[-1] + 1 if places else 0
    return [*arguments[:end], *more, *arguments[end:]]


def _quoted(text: str) -> str:
    """Hydra's grammar refuses `café`, `Birds (2024)` and a URL's `?`, and reads `2024.10` as a number."""
    key, _, value = text.partition("=")
    is_url = key.endswith("url") or bool(re.match(r"\w+://", value))
    is_text = is_url or key.lstrip("+") in (*PATH_KEYS, *NAME_KEYS)
    if not is_text or value in ("", "null") or value[0] in "'\"":
        return text
    if key.lstrip("+") == "dataset.feature_file" and re.fullmatch(r"\[[^]]+\]", value):
        return f"{key}='{value}'" if "'" not in value else text  # The folder's loader splits it.
    is_one_url = is_url and value.count("://") < 2
    is_one_path = is_one_url or key.startswith("hydra.") or "${" in value or os.path.lexists(value)
    paths = map(os.path.expanduser, [value] if is_one_path else value.split(","))  # Commas make a sweep.
    return f"{key}=" + ",".join("'" + path.rstrip("\\").replace("'", "\\'") + "'" for path in paths)


def for_shell(*arguments: str) -> str:
    """`arguments` as they must be typed. Windows' shells know only double quotes."""
    if sys.platform != "win32":
        return shlex.join(arguments)
    return " ".join(text if re.fullmatch(r"[\w=:.\\/-]+", text) else f'"{text}"' for text in arguments)


def with_out_as_override(arguments: Sequence[str]) -> list[str]:
    """`--out FOLDER` becomes `hydra.run.dir=FOLDER`, which a sweep uses too."""
    parser = Parser("train", "", add_help=False)
    parser.add_argument("--out")
    options, others = parser.parse_known_args(arguments)
    if options.out is None:
        return list(arguments)
    if any(text.startswith(("hydra.run.dir=", "hydra.sweep.dir=")) for text in others):
        raise InputError("Both --out and a hydra key name the run's folder. Leave one of them out.")
    return with_overrides(others, [f"hydra.run.dir={_literal(options.out)}"])


def with_folders_as_overrides(arguments: Sequence[str]) -> list[str]:
    """FOLDER becomes `dataset=folder dataset.path=FOLDER`. With -m, several folders are swept."""
    places = [place for place in range(len(arguments)) if _is_positional(arguments, place)]
    if not places:
        return list(arguments)
    for place in places:
        if not _is_folder(arguments[place]):
            raise InputError(_advice(arguments, place))
    folders = [arguments[place] for place in places]
    others = [text for place, text in enumerate(arguments) if place not in places]
    if len(folders) > 1 and set(SWEEP_FLAGS).isdisjoint(others):
        meant = _command("-m", *arguments)
        raise InputError(f"A run trains on one folder. To train on each in turn, type: {meant}")
    path = "dataset.path=" + ",".join(map(_literal, folders))
    return with_overrides(others, [*_dataset_override(others, folders[0]), path])


def _is_positional(arguments: Sequence[str], place: int) -> bool:
    """Whether the word is neither a flag, nor a flag's value, nor an override."""
    text = arguments[place]
    if text.startswith("-") or (place and _takes_value(arguments[place - 1])):
        return False
    if "=" in text or (text.startswith("~") and not text.startswith("~/")):
        # A sweep makes folders such as `seed=1`, and that word must stay an override.
        return _is_folder(text) and not _is_setting(text)
    return True


def _takes_value(flag: str) -> bool:
    """A long flag may be abbreviated."""
    is_long = flag.startswith("--") and len(flag) > 2
    return any(known.startswith(flag) if is_long else known == flag for known in FLAGS_WITH_VALUE)


def _is_folder(text: str) -> bool:
    return bool(text) and os.path.isdir(typed_path(text))  # noqa: PTH112  Path's raises on too long a name.


def _is_setting(text: str) -> bool:
    """Whether `text` is one of the config's keys, or an override of one."""
    key = text.partition("=")[0].lstrip("+~")
    return key.startswith("hydra/") or ("/" not in key and key.partition(".")[0] in _top_level_keys())


@cache
def _top_level_keys() -> set[str]:
    return {*GROUPS, *map(str, OmegaConf.load(CONFIGS / "train.yaml"))} - {"defaults"}


def _dataset_override(others: Sequence[str], folder: str) -> list[str]:
    """A data set that the user chose stays, if it can be read from a folder."""
    given = {key.lstrip("+"): value for key, _, value in (text.partition("=") for text in others)}
    if "dataset.path" in given:
        raise InputError(f"Both {folder!r} and dataset.path name the data's folder. Leave one of them out.")
    if "dataset" not in given:
        return ["dataset=folder"]
    for name in sorted(set(given["dataset"].split(",")) & set(choices("dataset"))):
        if "path" not in read_choice("dataset", name):
            meant = _command(folder, *(text for text in others if not text.startswith("dataset=")))
            raise InputError(f"dataset={name} does not take a folder. To train on the folder, type: {meant}")
    return []


def _literal(folder: str) -> str:
    """The path, escaped for OmegaConf's interpolation and then for Hydra's grammar."""
    path = str(typed_path(folder).absolute())
    return QuotedString(re.sub(r"(\\*)\$\{", r"\1\1\\${", path), Quote.single).with_quotes()


def _advice(arguments: Sequence[str], place: int) -> str:
    """For a word that is no folder: the command that was most likely meant."""
    before, word, after = list(arguments[:place]), arguments[place], list(arguments[place + 1 :])
    fault = f"{word!r} is not a folder"
    if before and before[-1].startswith("--") and "=" not in before[-1] and _is_setting(before[-1][2:]):
        meant = _command(*before[:-1], f"{before[-1][2:]}={word}", *after)
        return f"Settings are written key=value. Type: {meant}"
    path = typed_path(word)
    if os.path.isfile(path):  # noqa: PTH113
        meant = _command(*before, str(path.parent), *after)
        return f"{word!r} is a file. To train on the folder that holds it, type: {meant}"
    if _is_setting(word):
        has_value = bool(after) and "=" not in after[0] and not after[0].startswith("-")
        value, rest = (after[0], after[1:]) if has_value else ("VALUE", after)
        meant = _command(*before, f"{word}={value}", *rest)
        return f"{fault}, and settings are written key=value. Type: {meant}"
    for group in GROUPS:
        if word.lower() in choices(group):
            meant = _command(*before, f"{group}={word.lower()}", *after)
            return f"{fault}, but a choice of {group}. Type: {meant}"
    if similar := _similar_folder(path):
        return f"{fault}. If you meant {similar!r}, type: {_command(*before, similar, *after)}"
    known = ", ".join(name for name in choices("dataset") if name != "folder")
    return (
        f"{fault}. For your own data, type: synczsl train PATH/TO/FOLDER, which is short for dataset=folder "
        f"dataset.path=PATH/TO/FOLDER. For a known data set, type: synczsl train dataset=NAME ({known})."
    )


def _similar_folder(path: Path) -> str | None:
    _, beside, _ = next(os.walk(path.parent), ("", [], []))
    matches = difflib.get_close_matches(path.name, beside, n=1, cutoff=0.75)
    return str(path.parent / matches[0]) if matches else None


def _command(*arguments: str) -> str:
    return for_shell("synczsl", "train", *arguments)
