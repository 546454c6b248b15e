"""What a backbone's settings may be. Each check raises an `InputError` that names the config key."""

import json
import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from synczsl.backbones import catalogue, clip_sources, lite, timm_models
from synczsl.backbones.module import BUILTIN
from synczsl.backbones.timm_pooling import POOLINGS
from synczsl.errors import InputError

if TYPE_CHECKING:
    from synczsl.backbones.backbone import Backbone

LARGEST_SIDE = 2048
MOST_SIZES = 8
INTERPOLATIONS = ("bilinear", "bicubic")
PRECISIONS = ("auto", "float32", "bfloat16")
ONLY_TIMM = "left out, except with features=timm"


def check_backbone(spec: "Backbone") -> None:
    _check_preprocessing(spec)
    _check_network(spec)
    _check_options(spec)


def _check_preprocessing(spec: "Backbone") -> None:
    sides: dict[str, Any] = {"crop": spec.crop, "resize": spec.resize}
    if (spec.crop_width, spec.resize_width) != (None, None):
        sides |= {"crop_width": spec.crop_width, "resize_width": spec.resize_width}
    for key, side in sides.items():
        fits = type(side) is int and 8 <= side <= LARGEST_SIDE
        require(fits, key, side, f"a whole number from 8 to {LARGEST_SIDE}")
    fits = spec.resize >= spec.crop or spec.is_timm  # timm pads the pictures of a few models.
    require(fits, "resize", spec.resize, f"at least features.crop ({spec.crop})")
    known = spec.interpolation in INTERPOLATIONS
    require(known, "interpolation", spec.interpolation, " or ".join(INTERPOLATIONS))
    for key in ("squash", "pad", "portable_digest"):
        require(isinstance(getattr(spec, key), bool), key, getattr(spec, key), "true or false")
    require(min(spec.std) > 0, "std", list(spec.std), "positive")


def _check_options(spec: "Backbone") -> None:
    require(spec.precision in PRECISIONS, "precision", spec.precision, "auto, float32 or bfloat16")
    require(spec.pooling in (None, *POOLINGS), "pooling", spec.pooling, f"one of {', '.join(POOLINGS)}")
    require(spec.is_timm or spec.pooling is None, "pooling", spec.pooling, ONLY_TIMM)
    is_power = type(spec.power) in (int, float) and 0 < spec.power <= 2
    require(is_power, "power", spec.power, "a number above 0 and at most 2, such as 0.5")
    ends_at_crop = not spec.sizes or spec.sizes[-1] == spec.crop
    require(ends_at_crop, "sizes", list(spec.sizes), f"sides of which the largest is {spec.crop}")
    if spec.is_clip:
        require(not spec.sizes, "sizes", list(spec.sizes), f"this model's own, {spec.crop}")
        require(spec.power == 1, "power", spec.power, "1 for CLIP, whose images and texts share a space")


def _check_network(spec: "Backbone") -> None:
    is_name = matches(rf"\w+|timm/\w[\w.-]*|{clip_sources.NAME_PATTERN}", spec.name)
    require(is_name, "name", spec.name, "a model's name, such as resnet50")
    require(_is_plain(spec.args), "args", spec.args, "a mapping of names to plain values")
    if spec.weights is not None:
        require(matches(r"[^\x00-\x1f]+", spec.weights), "weights", spec.weights, "a name or a path")
    if spec.digest is not None:
        require(matches("[0-9a-f]{8,64}", spec.digest), "digest", spec.digest, "a SHA-256")
    if spec.name == "module":
        is_dotted = matches(r"\w+([.:]\w+)+", spec.target)
        require(is_dotted, "_target_", spec.target, "a dotted name, such as package.function")
        if spec.method is not None:
            require(matches(r"[^\W_]\w*", spec.method), "method", spec.method, "a public method's name")
        return
    require(spec.target is None, "_target_", spec.target, "left out, except with features=module")
    require(spec.method is None, "method", spec.method, "left out, except with features=module")
    if spec.name == "gradients":
        require(spec.weights is None, "weights", spec.weights, "left out, since gradients have none")
        require(not spec.args, "args", spec.args, "left out, since gradients have none")
    elif spec.is_clip:
        require(None not in (spec.weights, spec.digest), "weights", None, "given, with their digest")
        is_digest = len(spec.args) == 1 and matches("[0-9a-f]{16}", spec.args.get("architecture"))
        require(is_digest, "args", spec.args, "the digest of the architecture")
    elif spec.is_timm:
        require(spec.weights is not None, "weights", None, f"{timm_models.PRETRAINED}, or a file")
        require(not spec.args, "args", spec.args, "left out; for other arguments use features=module")
    elif spec.name == lite.NAME:
        require(spec.weights is not None, "weights", None, f"{BUILTIN}, or a file")
        require(not spec.args, "args", spec.args, "left out; for other arguments use features=module")
    else:
        catalogue.check(spec.name, spec.weights, spec.args)


def require(holds: bool, key: str, value: object, expectation: str) -> None:
    if not holds:
        found = "" if value is None else f", not {value!r:.200}"
        raise InputError(f"features.{key} must be {expectation}{found}.")


def check_keys(config: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in config:
        if key not in known:
            raise InputError(f"features.{key} is not a setting. The settings are {', '.join(known)}.")


def matches(pattern: str, value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def _is_plain(args: object) -> bool:
    """Whether `args` is a mapping that comes back from JSON unchanged."""
    try:
        return isinstance(args, dict) and json.loads(json.dumps(args, allow_nan=False)) == args
    except (TypeError, ValueError, RecursionError):
        return False


def checked_sizes(value: Any) -> tuple[int, ...]:
    is_list = isinstance(value, list | tuple) and len(value) <= MOST_SIZES
    fits = is_list and all(type(side) is int and 8 <= side <= LARGEST_SIDE for side in value)
    require(
        fits, "sizes", value, f"up to {MOST_SIZES} whole numbers from 8 to {LARGEST_SIDE}, as in [224,320]"
    )
    return tuple(sorted(set(value)))


def checked_channels(key: str, value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value] * 3
    fits = len(values) == 3 and all(type(each) in (int, float) and abs(each) <= 1 for each in values)
    require(fits, key, value, "one number or three, none above 1 (pixels run from 0 to 1)")
    return tuple(map(float, values))
