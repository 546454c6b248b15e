"""timm's image encoders, such as DINOv2, CLIP and SigLIP, each with its own preprocessing and pooling."""

import difflib
import logging
import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from synczsl.backbones import weights
from synczsl.backbones.adapter import NO_ARGS, Adapter, Fields, Spec, import_extra, matches, require
from synczsl.backbones.weights import GIVE_A_FILE, PRETRAINED
from synczsl.compat.old_backbones import SQUARE_CROP, accepts_old_digest, as_square_crop
from synczsl.errors import InputError, brief, one_line
from synczsl.runtime.progress import Report

log = logging.getLogger(__name__)

PREFIX = "timm/"  # of a backbone's name
OWN_NAME = rf"{PREFIX}[a-z][\w.-]*"  # timm's repositories of open_clip's models begin with a capital.
POOLINGS = ("token", "avg", "max", "avgmax", "catavgmax", "map")  # timm's `global_pool`
# What a file may hold beside the encoder: classifiers, and the parts that only pretraining needs.
UNUSED = ("head", "fc.", "classifier.", "aux", "AuxLogits.", "mask_token", "decoder")
# Older checkpoints store these tables, which timm now computes.
COMPUTED = ("relative_position_index", "relative_coords_table", "attn_mask", "num_batches_tracked")

Size = tuple[int, int]  # height, width


class TimmAdapter(Adapter):
    choice = library = "timm"
    name_pattern = rf"{PREFIX}\w[\w.-]*"
    extra_fields = ("pooling",)
    may_pad = True

    def is_selected_by(self, config: Mapping[str, Any]) -> bool:
        return super().is_selected_by(config) or matches(OWN_NAME, config.get("name"))

    def resolve(self, given: Fields, library: str | None, revision: str | None) -> Fields:
        if library is None:
            return given
        return {"weights": PRETRAINED} | given | {"name": PREFIX + str(given["name"]).removeprefix(PREFIX)}

    def check(self, spec: Spec) -> None:
        require(spec.weights is not None, "weights", None, f"{PRETRAINED}, or a file")
        require(not spec.args, "args", spec.args, NO_ARGS)
        require(spec.pooling in (None, *POOLINGS), "pooling", spec.pooling, f"one of {', '.join(POOLINGS)}")

    def preprocessing(self, spec: Spec, config: Mapping[str, Any]) -> Fields:
        crop = config.get("crop")
        is_resized = crop is not None or config.get("resize") is not None or bool(config.get("sizes"))
        steps = _preprocessing(spec.name, crop, is_resized)
        return as_square_crop(steps) if config.get(SQUARE_CROP) else steps

    def pin(self, spec: Spec) -> Fields:
        """The name gets the tag of its weights, since the default tag changes between timm's releases."""
        name, tag = spec.name, _published(spec.name).tag
        if tag and "." not in name:
            name = f"{name}.{tag}"
        if spec.weights != PRETRAINED:
            pinned = super().pin(spec)
            _check_fit(name, Path(pinned["weights"]), spec.input_size, spec.pooling)
            return pinned | {"name": name}
        if spec.pooling:
            _check_fit(name, None, spec.input_size, spec.pooling)
        return {"name": name, "digest": _portable_digest(name, None), "portable_digest": True}

    def moved(self, spec: Spec, place: Path | str) -> Fields:
        """A file may replace the weights that timm fetched. Its tensors count then, and not its format."""
        if spec.weights != PRETRAINED:
            return super().moved(spec, place)
        path = weights.absolute(place)
        digest = weights.file_digest(path)
        if not spec.portable_digest:  # The digest may then prove nothing.
            _check_fit(spec.name, path, spec.input_size, None)
        network, _ = _created(spec.name, path, spec.input_size)
        if not _has_digest(network, spec, path):
            raise InputError(f"{path}: not the weights that the model was trained with, {spec.name}'s own.")
        return {"weights": str(path), "digest": digest, "portable_digest": False}

    def padding_colour(self, spec: Spec) -> tuple[int, ...]:
        """The mean around timm's `border` crops, and else black."""
        return tuple(round(255 * channel) for channel in spec.mean) if spec.pad else (0, 0, 0)

    def load(self, spec: Spec, report: Report) -> nn.Module:
        """A file's tensors are not checked again: a stored model predicts even if `pin` would refuse it."""
        if spec.weights != PRETRAINED:
            file = weights.checked_file(spec.weights, spec.digest)
            return _with_pooling(spec.name, file, spec.input_size, spec.pooling)[0]
        network, _ = _created(spec.name, None, spec.input_size)
        if not _has_digest(network, spec, None):
            raise InputError(
                f"timm now gives {spec.name} other weights than the model was trained with. "
                "Pass the original file as --weights FILE."
            )
        if spec.pooling:
            _set_pooling(network, spec.name, spec.pooling)
        return network


# What timm publishes about a model


def _published(name: str) -> Any:
    """Only timm's own names count: `hf-hub:` and `local-dir:` would let a model file name a source."""
    timm, name = import_extra("timm", "timm"), name.removeprefix(PREFIX)
    try:
        published = timm.get_pretrained_cfg(name) if timm.is_model(name) else None
    except RuntimeError:  # It knows the architecture, but not the tag after the dot.
        published = None
    if published is None:
        nearest = ", ".join(difflib.get_close_matches(name, timm.list_pretrained(), cutoff=0))
        raise InputError(f"features.name: timm has no model {name}. The nearest are {nearest}.")
    return published


def _preprocessing(name: str, crop: object, is_resized: bool) -> Fields:
    """As published; for another `crop`, the same share of the picture. If `is_resized`, always a square."""
    published = _published(name)
    height, width = published.input_size[-2:]
    if is_resized and height != width:
        log.warning(
            "%s was published for inputs %d high and %d wide. With features.crop, features.resize or "
            "features.sizes it gets squares.",
            name,
            height,
            width,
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


def is_square_crop(name: str) -> bool:
    """Whether the model `name` was published with a square input and no padding."""
    steps = _preprocessing(name, None, is_resized=False)
    return steps == as_square_crop(steps)


# Building a network


def _check_fit(name: str, file: Path | None, size: Size, pooling: str | None) -> None:
    """Refuse a file with missing or spare tensors, and a pooling that the model lacks: timm allows both."""
    network, faults = _with_pooling(name, file, size, pooling)
    if faults:
        message = f"{file}: these weights do not fit {name}. Tensors: {faults}."
        if "fc_norm" in faults:
            message += " If they were trained with another pooling, set features.pooling."
        raise InputError(message)
    if pooling:
        _check_pooling(network, name, pooling, size)


def _with_pooling(name: str, file: Path | None, size: Size, pooling: str | None) -> tuple[nn.Module, str]:
    """The encoder, and what is wrong with the file's tensors."""
    network, faults = _created(name, file, size)
    if pooling and faults:  # A transformer that was trained with another pooling has other layers.
        return _created(name, file, size, global_pool=pooling)
    if pooling:
        _set_pooling(network, name, pooling)
    return network, faults


def _created(name: str, file: Path | None, size: Size | None, **options: Any) -> tuple[nn.Module, str]:
    """The encoder without its head, and what is wrong with the file's tensors.

    It has the weights in `file`, or else the published ones; and takes inputs of `size`, or else of the
    published size.
    """
    published, timm = _published(name), import_extra("timm", "timm")
    create = partial(timm.create_model, name.removeprefix(PREFIX), pretrained=True, num_classes=0)
    if published.fixed_input_size and size and size != tuple(published.input_size[-2:]):
        options["img_size"] = size[0] if size[0] == size[1] else size
    if file is None:
        with weights.fetching(f"the weights of {name}", f"Download them, and {GIVE_A_FILE}"):
            return create(**options), ""
    state = weights.read_state(file)
    if not state:  # timm would fetch the published weights instead.
        raise InputError(f"{file}: holds no tensors.")
    weights.strip_wrappers(state)
    try:
        # timm fits these to the model: it renames tensors, and resamples the position embeddings.
        with _noting_mismatches() as (missing, spare):
            network = create(**options, pretrained_cfg_overlay={"state_dict": state, "custom_load": False})
    except Exception as error:  # timm raises nearly every type.
        raise InputError(f"{file}: these weights do not fit {name}: {brief(error)}") from None
    heads = [published.classifier] if isinstance(published.classifier, str) else published.classifier or ()
    buffers = dict(network.named_buffers())
    spare = [key for key in spare if key not in buffers and not key.endswith(COMPUTED)]
    return network, weights.mismatch(missing, spare, (*UNUSED, *(f"{head}." for head in heads)))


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


# `features.pooling`: how tokens, or the last feature map, become one vector


def _set_pooling(network: Any, name: str, pooling: str) -> None:
    """After loading, since timm's constructor would swap a transformer's last norm for an untrained one."""
    if pooling == "token" and getattr(network, "cls_token", None) is None:
        raise _refusal(name, pooling, "it has no class token")
    try:
        network.reset_classifier(0, pooling)
    except Exception as error:  # Each of timm's models checks in its own way.
        raise _refusal(name, pooling, str(error) or "timm refuses it") from None


@torch.no_grad()
def _check_pooling(network: Any, name: str, pooling: str, size: Size) -> None:
    """Some models take a pooling that they lack for another, in silence. This spoils `network`."""
    pixels = torch.rand(1, 3, *size, generator=torch.Generator().manual_seed(0), device="cpu")
    try:
        features = network.eval()(pixels)
    except Exception as error:
        raise _refusal(name, pooling, str(error)) from None
    if pooling in ("token", "avg"):  # These are the two that they fall back on.
        return
    for other in ("token", "avg"):
        is_same = False
        with suppress(Exception):
            network.reset_classifier(0, other)
            is_same = torch.equal(network.eval()(pixels), features)
        if is_same:
            raise _refusal(name, pooling, f"it gives the same features as {other}")


def _refusal(name: str, pooling: str, cause: str) -> InputError:
    return InputError(f"features.pooling={pooling} does not suit {name}: {one_line(cause)}.")


# The digest by which a model knows the weights that timm fetched, on any processor


class _WithoutRounding(TorchFunctionMode):
    """Resampling takes the nearest values, since each processor rounds an interpolation in its own way."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is functional.interpolate:
            kwargs = kwargs | {"mode": "nearest", "align_corners": None, "antialias": False}
        return function(*args, **(kwargs or {}))


def _portable_digest(name: str, file: Path | None) -> str:
    """Of the encoder's tensors at the published size, where few models resample any."""
    with _WithoutRounding():
        network, _ = _created(name, file, None)
    return weights.state_digest(network)


def _has_digest(network: nn.Module, spec: Spec, file: Path | None) -> bool:
    """Whether `network`, built from `file` or else the published weights, has those of `spec.digest`."""
    as_built = weights.state_digest(network)
    if spec.digest == as_built:
        return True
    portable = _portable_digest(spec.name, file)
    if spec.portable_digest:
        return spec.digest == portable
    described = f"the weights in {file}" if file else f"timm's weights for {spec.name}"
    return accepts_old_digest(str(spec.digest), as_built, portable, described)
