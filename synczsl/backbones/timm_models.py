"""timm's image encoders, such as DINOv2, CLIP and SigLIP, each with its own preprocessing."""

import difflib
import logging
import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from torch import nn

from synczsl.backbones import timm_pooling
from synczsl.backbones.weights import mismatch, read_state, strip_wrappers
from synczsl.errors import InputError, brief

log = logging.getLogger(__name__)

PREFIX = "timm/"  # of a backbone's name
PRETRAINED = "pretrained"  # as `weights`: those that timm fetches for the name
# What a file may hold beside the encoder: classifiers, and the parts that only pretraining needs.
UNUSED = ("head", "fc.", "classifier.", "aux", "AuxLogits.", "mask_token", "decoder")
# Older checkpoints store these tables, which timm now computes.
COMPUTED = ("relative_position_index", "relative_coords_table", "attn_mask", "num_batches_tracked")

Size = tuple[int, int]  # height, width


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


def preprocessing(name: str, crop: object, is_resized: bool) -> dict[str, Any]:
    """As published; for another `crop`, the same share of the picture. If `is_resized`, always a square."""
    published = _published(name)
    height, width = published.input_size[-2:]
    if is_resized and height != width:
        log.warning(
            "%s was published for inputs %d high and %d wide. With features.crop, features.resize or "
            "features.sizes it gets squares.",
            *(name, height, width),
        )
    if is_resized:
        height = width = crop if isinstance(crop, int) else width
    steps = {
        "crop": height,
        "resize": math.floor(height / published.crop_pct),
        "squash": published.crop_mode == "squash",
        "pad": published.crop_mode == "border",
        "interpolation": published.interpolation,
        "mean": published.mean,
        "std": published.std,
    }
    if height != width:
        steps |= {"crop_width": width, "resize_width": math.floor(width / published.crop_pct)}
    return steps


def as_square_crop(steps: dict[str, Any]) -> dict[str, Any]:
    """The preprocessing `steps`, with a square input and no padding."""
    steps = dict(steps)
    crop = steps.pop("crop_width", steps["crop"])
    resize = steps.pop("resize_width", steps["resize"])
    return steps | {"crop": crop, "resize": max(resize, crop), "pad": False}


def is_square_crop(name: str) -> bool:
    steps = preprocessing(name, None, is_resized=False)
    return steps == as_square_crop(steps)


def build(name: str, file: Path | None, size: Size | None, pooling: str | None = None) -> nn.Module:
    """The encoder without its head, for inputs of `size`, or else of the published size.

    It has the weights in `file`, or else the published ones. A stored model's file is not checked again:
    the model must go on predicting, even if `check` would refuse its file today.
    """
    return _loaded(name, file, size, pooling)[0]


def check(name: str, file: Path | None, size: Size, pooling: str | None) -> None:
    """Refuse a file with missing or spare tensors, and a pooling that the model lacks: timm allows both."""
    network, faults = _loaded(name, file, size, pooling)
    if faults:
        advice = " If they were trained with another pooling, set features.pooling." * ("fc_norm" in faults)
        raise InputError(f"{file}: these weights do not fit {name}. Tensors: {faults}.{advice}")
    if pooling:
        timm_pooling.check(network, name, pooling, size)


def _loaded(name: str, file: Path | None, size: Size | None, pooling: str | None) -> tuple[nn.Module, str]:
    """The encoder, and what is wrong with the file's tensors."""
    network, faults = _created(name, file, size)
    if pooling and faults:  # A transformer that was trained with another pooling has other layers.
        return _created(name, file, size, global_pool=pooling)
    if pooling:
        timm_pooling.apply(network, name, pooling)
    return network, faults


def _created(name: str, file: Path | None, size: Size | None, **options: Any) -> tuple[nn.Module, str]:
    published = _published(name)
    create = partial(_timm().create_model, name.removeprefix(PREFIX), pretrained=True, num_classes=0)
    if published.fixed_input_size and size and size != tuple(published.input_size[-2:]):
        options["img_size"] = size[0] if size[0] == size[1] else size
    if file:  # timm fits these to the model: it renames tensors, and resamples the position embeddings.
        options["pretrained_cfg_overlay"] = {"state_dict": _state(file), "custom_load": False}
    try:
        if not file:
            return create(**options), ""
        with _noting_mismatches() as (missing, spare):
            network = create(**options)
    except Exception as error:  # timm and its hub raise nearly every type.
        cause = brief(error)
        if file:
            raise InputError(f"{file}: these weights do not fit {name}: {cause}") from None
        raise InputError(
            f"Cannot fetch the weights of {name} ({cause}). Download them, and give features.weights=FILE, "
            "or to a trained model --weights FILE."
        ) from None
    heads = [published.classifier] if isinstance(published.classifier, str) else published.classifier or ()
    buffers = dict(network.named_buffers())
    spare = [each for each in spare if each not in buffers and not each.endswith(COMPUTED)]
    return network, mismatch(missing, spare, (*UNUSED, *(f"{head}." for head in heads)))


def _state(file: Path) -> dict[str, Any]:
    state = read_state(file)
    if not state:  # timm would fetch the published weights instead.
        raise InputError(f"{file}: holds no tensors.")
    strip_wrappers(state)
    return state


@contextmanager
def _noting_mismatches() -> Iterator[tuple[list[str], list[str]]]:
    """The missing and the spare tensors' names, of any module that is made and loaded within the block.

    timm makes and loads its model in one call, and only logs these. They are taken from it, so that it
    refuses no spare classifier either.
    """
    missing: list[str] = []
    spare: list[str] = []

    def note(_: nn.Module, keys: Any) -> None:
        missing.extend(keys.missing_keys)
        spare.extend(keys.unexpected_keys)
        keys.missing_keys.clear()
        keys.unexpected_keys.clear()

    def watch(parent: nn.Module, *_: Any) -> None:
        hooks.enter_context(parent.register_load_state_dict_post_hook(note))

    with ExitStack() as hooks, nn.modules.module.register_module_module_registration_hook(watch):
        yield missing, spare
