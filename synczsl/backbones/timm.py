"""timm's image encoders, such as DINOv2, CLIP and SigLIP, each with its own preprocessing and pooling.

A backbone's name is PREFIX and timm's name. Anyone else's repository or folder is stored as its
architecture, with its `model_args` as `args`, and as `weights` the repository or the file.
"""

import json
import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from synczsl.backbones import adapter, hub, weights
from synczsl.backbones.adapter import HUB, NO_ARGS, Adapter, Fields, Spec, import_extra, matches, require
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
# Of a `pretrained_cfg`.
FRAMING_KEYS = ("input_size", "crop_pct", "crop_mode", "interpolation", "mean", "std")

Size = tuple[int, int]  # height, width


class TimmAdapter(Adapter):
    choice = library = "timm"
    name_pattern = rf"{PREFIX}\w[\w.-]*"
    extra_fields = ("pooling",)
    may_pad = True

    def is_selected_by(self, config: Mapping[str, Any]) -> bool:
        return super().is_selected_by(config) or matches(OWN_NAME, config.get("name"))

    def resolve(self, given: Fields, config: Mapping[str, Any]) -> Fields:
        if config.get("library") == HUB:
            return _from_files(given, config)
        if config.get("library") is not None:
            name = PREFIX + str(given["name"]).removeprefix(PREFIX)
            given = {"weights": PRETRAINED} | given | {"name": name}
        require(not given.get("args"), "args", given.get("args"), NO_ARGS)
        if given.get("weights") == PRETRAINED and matches(self.name_pattern, given["name"]):
            given = given | {"weights": _fetched(given["name"], config.get("revision"))[1]}
        return given

    def check(self, spec: Spec) -> None:
        require(spec.weights is not None, "weights", None, f"{PRETRAINED}, or a file")
        require(not names_a_source(spec.args), "args", spec.args, "free of other sources of weights")
        require(spec.pooling in (None, *POOLINGS), "pooling", spec.pooling, f"one of {', '.join(POOLINGS)}")

    def preprocessing(self, spec: Spec, config: Mapping[str, Any]) -> Fields:
        if config.get("library") == HUB:
            return {}  # `resolve` has read it from the model's files.
        steps = _preprocessing(spec.name, _published(spec.name), config)
        return as_square_crop(steps) if config.get(SQUARE_CROP) else steps

    def pin(self, spec: Spec) -> Fields:
        """The name gets the tag of its weights, since the default tag changes between timm's releases."""
        if spec.digest is not None:  # `resolve` has found it among a model's files.
            _check_fit(spec, _file(spec))
            return {}
        tag = _published(spec.name).tag
        if tag and "." not in spec.name:
            spec = replace(spec, name=f"{spec.name}.{tag}")
        if spec.unpinned_weights != PRETRAINED:
            pinned = super().pin(spec)
            _check_fit(spec, Path(pinned["weights"]))
            return pinned | {"name": spec.name}
        file = _file(spec)
        if spec.pooling:
            _check_fit(spec, file)
        return {"name": spec.name, "digest": _portable_digest(spec, file), "portable_digest": True}

    def moved(self, spec: Spec, place: Path | str) -> Fields:
        """A file may replace timm's own weights. Its tensors count then, and not its format."""
        path = hub.Folder(place).weights_file() if hub.is_folder(str(place)) else weights.absolute(place)
        if spec.unpinned_weights != PRETRAINED:
            return super().moved(spec, path)
        digest = weights.file_digest(path)
        if not spec.portable_digest:  # The digest may then prove nothing.
            _check_fit(replace(spec, pooling=None), path)
        network, _ = _created(spec, path, spec.input_size)
        if not _has_digest(network, spec, path):
            raise InputError(f"{path}: not the weights that the model was trained with, {spec.name}'s own.")
        return {"weights": str(path), "digest": digest, "portable_digest": False}

    def padding_colour(self, spec: Spec) -> tuple[int, ...]:
        """The mean around timm's `border` crops, and else black."""
        return tuple(round(255 * channel) for channel in spec.mean) if spec.pad else (0, 0, 0)

    def load(self, spec: Spec, report: Report) -> nn.Module:
        """A file's tensors are not checked again: a stored model predicts even if `pin` would refuse it."""
        file = _file(spec)
        if spec.unpinned_weights != PRETRAINED:
            return _with_pooling(spec, weights.checked_file(file, spec.digest))[0]
        network, _ = _created(spec, file, spec.input_size)
        if not _has_digest(network, spec, file):
            raise InputError(
                f"timm now gives {spec.name} other weights than the model was trained with. "
                "Pass the original file as --weights FILE."
            )
        if spec.pooling:
            _set_pooling(network, spec.name, spec.pooling)
        return network


# Where a model's weights are


def _file(spec: Spec) -> Path | None:
    """Downloaded if need be. None for those of timm's weights that only timm can fetch."""
    if spec.unpinned_weights == PRETRAINED:
        return _fetched(spec.name, spec.revision)[0]
    if spec.revision:
        return hub.Repository(spec.unpinned_weights, spec.revision).weights_file()
    return Path(str(spec.weights))


def _fetched(name: str, revision: str | None) -> tuple[Path | None, str]:
    """The file of timm's own weights, if they are a state dict on the hub; and `weights`, as stored."""
    published = _published(name)
    if not published.hf_hub_id or published.custom_load == "hf":
        return None, PRETRAINED
    repository, _, published_revision = published.hf_hub_id.partition("@")
    advice = f"Download the weights, and {GIVE_A_FILE}"
    files = hub.Repository(repository, revision or published_revision or None, advice)
    return files.weights_file(published.hf_hub_filename), files.pinned(PRETRAINED)


def _from_files(given: Fields, config: Mapping[str, Any]) -> Fields:
    """All the fields of a repository or a folder that timm has saved."""
    files = hub.files_of(given["name"], config.get("revision"))
    for key in ("weights", "args"):
        require(not given.get(key), key, given.get(key), f"left out, since {files.name} has its own")
    saved = hub.read_json(files.file(hub.CONFIG_FILE))
    name, timm = f"{PREFIX}{saved['architecture']}", import_extra("timm", "timm")
    if not timm.is_model(name.removeprefix(PREFIX)):
        raise InputError(
            f"{files.name} is a {name!r:.80}, which this timm lacks. If it is new, upgrade timm."
        )
    try:
        facts = saved.get("pretrained_cfg", saved)
        published = timm.models.PretrainedCfg(**{key: facts[key] for key in FRAMING_KEYS if key in facts})
        steps, args = _preprocessing(files.name, published, config), dict(saved.get("model_args") or {})
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{files.name}: its {hub.CONFIG_FILE} is not timm's: {brief(error)}") from None
    file = files.weights_file()
    place = files.pinned(files.name) if files.revision else str(file)
    return steps | given | {"name": name, "args": args, "weights": place, "digest": weights.file_digest(file)}


def names_a_source(arguments: object) -> bool:
    """Whether these arguments of `create_model` could send timm to another file or address."""
    return re.search("pretrained|checkpoint_path|cache_dir", json.dumps(arguments)) is not None


# What timm publishes about a model


def _published(name: str) -> Any:
    """Only timm's own names count: `hf-hub:` and `local-dir:` would let a model file name a source."""
    timm, name = import_extra("timm", "timm"), name.removeprefix(PREFIX)
    try:
        published = timm.get_pretrained_cfg(name) if timm.is_model(name) else None
    except RuntimeError:  # It knows the architecture, but not the tag after the dot.
        published = None
    if published is None:
        nearest = adapter.nearest(name, timm.list_pretrained())
        raise InputError(f"features.name: timm has no model {name}. The nearest are {nearest}.")
    return published


def _preprocessing(name: str, published: Any, config: Mapping[str, Any]) -> Fields:
    """As `published`. At a size that `config` sets, always a square, with the same share of the picture."""
    crop = config.get("crop")
    is_resized = crop is not None or config.get("resize") is not None or bool(config.get("sizes"))
    height, width = published.input_size[-2:]
    if is_resized and height != width:
        effect = "With features.crop, features.resize or features.sizes it gets squares."
        log.warning("%s was published for inputs %d high and %d wide. %s", name, height, width, effect)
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
    steps = _preprocessing(name, _published(name), {})
    return steps == as_square_crop(steps)


# Building a network


def _check_fit(spec: Spec, file: Path | None) -> None:
    """Refuse a file with missing or spare tensors, and a pooling that the model lacks: timm allows both."""
    network, faults = _with_pooling(spec, file)
    if faults:
        message = f"{file}: these weights do not fit {spec.name}. Tensors: {faults}."
        if "fc_norm" in faults:
            message += " If they were trained with another pooling, set features.pooling."
        raise InputError(message)
    if spec.pooling:
        _check_pooling(network, spec.name, spec.pooling, spec.input_size)


def _with_pooling(spec: Spec, file: Path | None) -> tuple[nn.Module, str]:
    """The encoder, and what is wrong with the file's tensors."""
    network, faults = _created(spec, file, spec.input_size)
    # A transformer that was trained with another pooling has other layers.
    if spec.pooling and faults:
        return _created(spec, file, spec.input_size, global_pool=spec.pooling)
    if spec.pooling:
        _set_pooling(network, spec.name, spec.pooling)
    return network, faults


def _created(spec: Spec, file: Path | None, size: Size | None, **options: Any) -> tuple[nn.Module, str]:
    """The encoder without its head, and what is wrong with the file's tensors.

    It has the weights in `file`, or else the published ones; and takes inputs of `size`, or else of the
    published size.
    """
    name, published, timm = spec.name, _published(spec.name), import_extra("timm", "timm")
    create = partial(timm.create_model, name.removeprefix(PREFIX), pretrained=True)
    options = spec.args | options | {"num_classes": 0}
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


def _portable_digest(spec: Spec, file: Path | None) -> str:
    """Of the encoder's tensors at the published size, where few models resample any."""
    with _WithoutRounding():
        network, _ = _created(spec, file, None)
    return weights.state_digest(network)


def _has_digest(network: nn.Module, spec: Spec, file: Path | None) -> bool:
    """Whether `network`, built from `file` or else the published weights, has those of `spec.digest`."""
    as_built = weights.state_digest(network)
    if spec.digest == as_built:
        return True
    portable = _portable_digest(spec, file)
    if spec.portable_digest:
        return spec.digest == portable
    return accepts_old_digest(str(spec.digest), as_built, portable, f"the weights of {spec.name}")
