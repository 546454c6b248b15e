"""Where an open_clip model comes from: an architecture with a tag or a file, the hub, or a folder.

A backbone's name is PREFIX and then the architecture, `hf-hub:ORG/REPO`, or `local-dir`. A folder's place is
that of its weights file, so that no key of the cache depends on it.
"""

import logging
import os
import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

from synczsl.backbones.clip_config import CONFIG_FILE, ClipConfig, builtin_config, library, read_config
from synczsl.backbones.weights import checked_file, file_digest
from synczsl.errors import InputError, brief

log = logging.getLogger(__name__)

PREFIX = "open_clip/"
HUB, LOCAL = "hf-hub:", "local-dir:"
FOLDER = f"{PREFIX}local-dir"
REPOSITORY = r"\w[\w.-]*/\w[\w.-]*"
NAME_PATTERN = rf"{PREFIX}(\w[\w.-]*|{HUB}{REPOSITORY})"
PRETRAINED = "pretrained"  # as `weights`: a hub repository's own
DEFAULT_TAG = "openai"
QUICK_GELU = "-quickgelu"
WEIGHTS_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt")
USUAL_FILES = (  # in open_clip's order of preference
    *("open_clip_model.safetensors", "open_clip_pytorch_model.safetensors", "open_clip_pytorch_model.bin"),
    *("open_clip_pytorch_model.pth", "model.safetensors", "pytorch_model.bin", "pytorch_model.pth"),
    "model.pth",
)


def resolve(name: str, weights: str | None) -> dict[str, Any]:
    """A `Backbone`'s keys, from the user's `features.name` and `features.weights`. It builds no network."""
    if weights is not None and is_model_folder(weights) and not _names_folder(name):
        log.warning("features.weights is a whole model's folder, so features.name (%s) is not used.", name)
        name, weights = LOCAL + weights, None
    if name.startswith(HUB):
        name, weights, config = _from_hub(name, weights)
    elif _names_folder(name):
        name, weights, config = _from_folder(_absolute(name.removeprefix(LOCAL)), weights)
    else:
        name, weights, config = _from_architecture(re.sub(r"^(ViT-\w+)/", r"\1-", name), weights)
    identity = {"name": name, "weights": weights, "args": {"architecture": config.digest}}
    return config.preprocessing() | identity | {"digest": file_digest(_weights_file(name, weights))}


def is_model_folder(path: str) -> bool:
    return os.path.isfile(_absolute(path) / CONFIG_FILE)  # noqa: PTH113 (Path's raises on a long name.)


def locate(name: str, weights: str, digest: str | None, architecture: str) -> tuple[ClipConfig, Path]:
    """The configuration and the weights file that a backbone remembers, if they are still the same."""
    path = checked_file(str(_weights_file(name, weights)), digest)
    if name == FOLDER:
        config = read_config(path.with_name(CONFIG_FILE))
    elif name.startswith(PREFIX + HUB):
        config = read_config(_fetch_from_hub(name, CONFIG_FILE))
    else:
        return builtin_config(name.removeprefix(PREFIX)), path
    if config.digest != architecture:
        raise InputError(
            f"{config.source}: not the architecture that the model was trained with. "
            "Pass the original folder as --weights FOLDER."
        )
    return config, path


def moved(name: str, digest: str, place: Path) -> dict[str, Any]:
    """A backbone's name and weights, now that the latter are the file `place`, or in that folder."""
    files = _weights_in(place) if place.is_dir() else [place]
    path = next((file for file in files if file_digest(file).startswith(digest)), None)
    if path is None:
        raise InputError(
            f"{place}: not the weights that the model was trained with, whose SHA-256 begins {digest[:16]}."
        )
    is_copy_of_hub = name.startswith(PREFIX + HUB) and path.with_name(CONFIG_FILE).is_file()
    return {"name": FOLDER if is_copy_of_hub else name, "weights": str(path)}


def _absolute(path: str) -> Path:
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's raises on an unknown user.)


def _names_folder(name: str) -> bool:
    if name.startswith(LOCAL):
        return True
    return os.path.isdir(_absolute(name)) and name not in library().list_models()  # noqa: PTH112


def _from_hub(name: str, weights: str | None) -> tuple[str, str, ClipConfig]:
    if not re.fullmatch(HUB + REPOSITORY, name):
        raise InputError(f"features.name must read hf-hub:ORG/REPO, not {name!r:.200}.")
    if weights is None or weights == PRETRAINED:
        weights = PRETRAINED
    elif (file := _absolute(weights)).is_file():
        weights = str(file)
    else:
        raise InputError(f"features.weights must be a file, or be left out for {name}'s own, not {weights}.")
    return PREFIX + name, weights, read_config(_fetch_from_hub(PREFIX + name, CONFIG_FILE))


def _from_folder(folder: Path, weights: str | None) -> tuple[str, str, ClipConfig]:
    if not folder.is_dir():
        raise InputError(f"features.name: {folder} is not a folder.")
    config, files = read_config(folder / CONFIG_FILE), _weights_in(folder)
    if not files:
        raise InputError(f"{folder}: holds no weights file, such as {USUAL_FILES[0]}.")
    listed = ", ".join(file.name for file in files)
    if weights is not None:
        named = (_absolute(weights).resolve(), (folder / weights).resolve())
        files = [file for file in files if file.resolve() in named]
        if not files:
            raise InputError(
                f"features.weights must be left out, or be one of the files in {folder} ({listed}), "
                f"not {weights}."
            )
    elif len(files) > 1 and files[0].name not in USUAL_FILES:
        raise InputError(f"{folder}: holds several weights files ({listed}). Name one in features.weights.")
    return FOLDER, str(files[0]), config


def _weights_in(folder: Path) -> list[Path]:
    """The usual names come first."""
    files = sorted(path for path in folder.glob("[!.]*") if path.suffix in WEIGHTS_SUFFIXES)
    usual = [folder / name for name in USUAL_FILES if folder / name in files]
    return usual + [file for file in files if file not in usual]


def _from_architecture(name: str, weights: str | None) -> tuple[str, str, ClipConfig]:
    config, tags = builtin_config(name), _tags(name)
    choices = f"a file or one of its tags ({', '.join(tags)})" if tags else "a file, since it has no tags"
    if weights is None:
        if DEFAULT_TAG not in tags and len(tags) != 1:
            raise InputError(f"features.weights: {name} needs {choices}.")
        weights = DEFAULT_TAG if DEFAULT_TAG in tags else next(iter(tags))
    if (tag := weights.lower().replace("-", "_")) in tags:
        needed = name.removesuffix(QUICK_GELU) + (QUICK_GELU if tags[tag].get("quick_gelu") else "")
        if needed != name and needed in library().list_models():
            log.warning("The weights %s were trained as %s, which is used in place of %s.", tag, needed, name)
            name = needed
        return PREFIX + name, tag, builtin_config(name, tags[tag])
    if not _absolute(weights).is_file():
        raise InputError(f"features.weights: {name} needs {choices}, not {weights}.")
    _warn_of_activation(name, weights)
    return PREFIX + name, str(_absolute(weights)), replace(config, preprocess=_usual_preprocess(name))


def _tags(name: str) -> dict[str, dict[str, Any]]:
    """The published weights of an architecture, with either activation."""
    plain, open_clip = name.removesuffix(QUICK_GELU), library()
    return {
        tag: open_clip.get_pretrained_cfg(each, tag)
        for each in (plain, plain + QUICK_GELU)
        for tag in open_clip.list_pretrained_tags_by_model(each)
    }


def _warn_of_activation(name: str, file: str) -> None:
    """A file does not say which GELU it was trained with, and loads under either."""
    plain = name.removesuffix(QUICK_GELU)
    if plain + QUICK_GELU not in library().list_models():
        return
    if name == plain:
        advice = f"GELU. OpenAI's, MetaCLIP's and DFN's weights need features.name={plain}{QUICK_GELU}"
    else:
        advice = f"QuickGELU, as OpenAI's weights need. LAION-2B's and DataComp's need features.name={plain}"
    log.warning("%s is run with %s.", file, advice)


def _usual_preprocess(name: str) -> dict[str, Any]:
    """For a file: that of most of the architecture's published weights."""
    keys = ("mean", "std", "interpolation", "resize_mode")
    counts = Counter(tuple(published.get(key) for key in keys) for published in _tags(name).values())
    usual = dict(zip(keys, counts.most_common(1)[0][0], strict=True)) if counts else {}
    if len(counts) > 1:
        log.warning("The published weights of %s differ in preprocessing. The default is %s.", name, usual)
    return usual


def _weights_file(name: str, weights: str) -> Path:
    """Published weights are fetched into the hub's cache, if they are not there."""
    if name.startswith(PREFIX + HUB):
        return _fetch_from_hub(name, None) if weights == PRETRAINED else Path(weights)
    architecture = name.removeprefix(PREFIX)
    if name == FOLDER or weights not in (tags := _tags(architecture)):
        return Path(weights)
    try:
        return Path(library().pretrained.download_pretrained(tags[weights]))
    except Exception as error:  # The hub raises nearly every type.
        raise InputError(
            f"Cannot fetch the weights {weights} of {architecture} ({brief(error)}). Download them from "
            f"the hub's {tags[weights].get('hf_hub', '').rstrip('/')}, and give features.weights=FILE, "
            "or to a trained model --weights FILE."
        ) from None


def _fetch_from_hub(name: str, file: str | None) -> Path:
    """A repository's `file`, or else its weights."""
    repository, fetch = name.removeprefix(PREFIX + HUB), library().pretrained.download_pretrained_from_hf
    try:
        return Path(fetch(repository, filename=file))
    except Exception as error:
        raise InputError(
            f"Cannot fetch {HUB}{repository} ({brief(error)}). Download it, and give features.name=FOLDER, "
            "or to a trained model --weights FOLDER."
        ) from None
