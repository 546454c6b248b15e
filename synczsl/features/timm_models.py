"""timm's image encoders, such as DINOv2, CLIP and SigLIP, each with its own preprocessing."""

import difflib
import math
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from synczsl.errors import InputError
from synczsl.features.weights import read_state, state_digest

PREFIX = "timm/"  # of a backbone's name
PRETRAINED = "pretrained"  # as `weights`: those that timm fetches for the name


def _timm() -> ModuleType:
    try:
        import timm
    except ImportError as error:
        raise InputError(
            "This backbone needs an extra. In the project's folder: pip install '.[timm]'"
        ) from error
    return timm


def _published(name: str) -> Any:
    """Only timm's own names count: `hf-hub:` and `local-dir:` would let a model file name a source."""
    timm, name = _timm(), name.removeprefix(PREFIX)
    try:
        published = timm.get_pretrained_cfg(name) if timm.is_model(name) else None
    except RuntimeError:  # It knows the architecture, but not the tag after the dot.
        published = None
    if published is None:
        nearest = ", ".join(difflib.get_close_matches(name, timm.list_pretrained(), cutoff=0))
        raise InputError(f"features.name: timm has no model {name}. The nearest are {nearest}.")
    return published


def full_name(name: str) -> str:
    """With the tag of its weights, since the default tag changes between timm's releases."""
    tag = _published(name).tag
    return name if "." in name or not tag else f"{name}.{tag}"


def preprocessing(name: str, crop: object) -> dict[str, Any]:
    """As published; for another `crop`, the same share of the picture."""
    published = _published(name)
    side = crop if isinstance(crop, int) else published.input_size[-1]
    return {
        "crop": side,
        "resize": max(math.floor(side / published.crop_pct), side),
        "squash": published.crop_mode == "squash",
        "interpolation": published.interpolation,
        "mean": published.mean,
        "std": published.std,
    }


def build(name: str, file: Path | None, crop: int) -> nn.Module:
    """The encoder without its head, with the weights in `file`, or else the published ones."""
    published = _published(name)
    options: dict[str, Any] = {}
    if published.fixed_input_size and crop != published.input_size[-1]:
        options["img_size"] = crop
    if file:  # timm fits these to the model: it drops the head, and resamples the position embeddings.
        options["pretrained_cfg_overlay"] = {"state_dict": read_state(file), "custom_load": False}
    try:
        return _timm().create_model(name.removeprefix(PREFIX), pretrained=True, num_classes=0, **options)
    except Exception as error:  # timm and its hub raise nearly every type.
        cause = " ".join(str(error).split())[:200]
        if file:
            raise InputError(f"{file}: these weights do not fit {name} at {crop} pixels: {cause}") from None
        raise InputError(
            f"Cannot fetch the weights of {name} ({cause}). Download them, and give features.weights=FILE."
        ) from None


def check_whole(name: str, file: Path, crop: int) -> None:
    """timm leaves a tensor that `file` lacks at its random start, in silence. Two builds then differ."""
    if state_digest(build(name, file, crop)) != state_digest(build(name, file, crop)):
        raise InputError(f"{file}: these weights do not fit {name}: they lack some of its tensors.")
