"""Preparing command-line arguments for Hydra: quoting paths, and adding overrides."""

import os
import re
import shlex
import sys
from collections.abc import Sequence

PATH_KEYS = (
    *("data_root", "dataset.path", "dataset.feature_file", "dataset.label_file"),
    *("dataset.attribute_file", "dataset.class_file", "dataset.column_file", "dataset.unseen_file"),
    *("dataset.image_folder", "dataset.splits_file"),
    *(
        "features.path",
        "features.weights",
        "semantic.path",
        "semantic.weights",
        "hydra.run.dir",
        "hydra.sweep.dir",
    ),
)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Paths and URLs are quoted, and a sweep that was given only a run's folder uses that."""
    result = [_quoted(text) for text in arguments]
    folders = [text for text in result if text.startswith("hydra.run.dir=")]
    if folders and not any(text.startswith("hydra.sweep.dir=") for text in result):
        return with_overrides(result, [folders[-1].replace("run", "sweep", 1)])
    return result


def with_overrides(arguments: Sequence[str], more: Sequence[str]) -> list[str]:
    """Insert `more` after the last override: Hydra needs them adjacent, and the last of two wins."""
    end = max(
        (place + 1 for place, text in enumerate(arguments) if "=" in text and text[0] != "-"), default=0
    )
    return [*arguments[:end], *more, *arguments[end:]]


def _quoted(text: str) -> str:
    """Hydra's grammar refuses `café`, `Birds (2024)` and a URL's `?`, and reads `2024.10` as a number."""
    key, _, value = text.partition("=")
    is_url = key.endswith("url") or bool(re.match(r"\w+://", value))
    if not (is_url or key.lstrip("+") in PATH_KEYS) or value in ("", "null") or value[0] in "'\"":
        return text
    is_one_path = (
        (is_url and value.count("://") < 2)
        or key.startswith("hydra.")
        or "${" in value
        or os.path.lexists(value)
    )
    paths = map(os.path.expanduser, [value] if is_one_path else value.split(","))  # Commas make a sweep.
    return f"{key}=" + ",".join("'" + path.rstrip("\\").replace("'", "\\'") + "'" for path in paths)


def for_shell(*arguments: str) -> str:
    """`arguments` as they must be typed. Windows' shells know only double quotes."""
    if sys.platform != "win32":
        return shlex.join(arguments)
    return " ".join(text if re.fullmatch(r"[\w=:.\\/-]+", text) else f'"{text}"' for text in arguments)
