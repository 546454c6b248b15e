"""Everything that determines an image's features, as plain data that a model file can hold."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from synczsl.errors import InputError
from synczsl.features import catalogue, timm_models
from synczsl.features.module import BUILTIN, construct
from synczsl.features.weights import file_digest, state_digest

LARGEST_SIDE = 2048
INTERPOLATIONS = ("bilinear", "bicubic")
PREPROCESSING = ("resize", "crop", "interpolation", "mean", "std")
# Keys of a `features` config that belong to `extract`, and change no feature.
LOADING = ("batch_size", "workers")


@dataclass(frozen=True)
class Backbone:
    """A network, its weights and its preprocessing. Making one validates it, and runs no code it names."""

    name: str  # "gradients", "module", a torchvision model, or "timm/" and one of timm's
    target: str | None = None  # for "module": the function or class that builds it
    args: dict[str, Any] = field(default_factory=dict)
    method: str | None = None  # for "module": what to call in place of `forward`
    weights: str | None = None  # a torchvision version, "builtin", or a file
    digest: str | None = None  # the weights' SHA-256; of a version, the prefix that torchvision publishes
    resize: int = 256  # the shorter side, before the centre crop
    crop: int = 224
    interpolation: str = "bilinear"
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # per channel, of pixels in [0, 1]
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    squash: bool = False  # whether both sides are resized, and not the shorter one

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", _channels("mean", self.mean))
        object.__setattr__(self, "std", _channels("std", self.std))
        self._check_preprocessing()
        self._check_network()

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read the user's own `features` config. With `weights=builtin` this builds the module once."""
        keys = ("name", "_target_", "args", "method", "weights", *PREPROCESSING)
        _check_keys(config, (*keys, "library", *LOADING))
        given = {key.strip("_"): config[key] for key in keys if config.get(key) is not None}
        _require("name" in given, "name", None, "given, as in features.name=resnet50")
        _require(config.get("library") in (None, "timm"), "library", config.get("library"), "timm")
        if config.get("library"):
            given["name"] = timm_models.PREFIX + str(given["name"]).removeprefix(timm_models.PREFIX)
            given.setdefault("weights", timm_models.PRETRAINED)
        spec = cls(**{key: value for key, value in given.items() if key not in PREPROCESSING})
        if spec.is_timm:
            given = timm_models.preprocessing(spec.name, given.get("crop")) | given
            given["name"] = timm_models.full_name(spec.name)
        elif spec.name not in ("gradients", "module"):
            given = catalogue.preprocessing(spec.name, spec.weights) | given
        spec = cls(**given)
        return replace(spec, **spec._identify_weights())

    @classmethod
    def from_dict(cls, stored: object) -> Self:
        """The inverse of `to_dict`, for data of any origin."""
        keys = tuple(each.name for each in fields(cls) if each.name != "squash")
        if not isinstance(stored, Mapping) or set(stored) - {"squash"} != set(keys):
            raise InputError(f"A stored backbone must have exactly the keys {', '.join(keys)}.")
        spec = cls(**stored)
        _require(spec.weights is None or spec.digest is not None, "digest", None, "stored with the weights")
        return spec

    def to_dict(self) -> dict[str, Any]:
        plain = asdict(self) | {"mean": list(self.mean), "std": list(self.std)}
        if not self.squash:  # The cache's keys are made of this, and must stay as they were without it.
            del plain["squash"]
        return plain

    @property
    def is_timm(self) -> bool:
        return isinstance(self.name, str) and self.name.startswith(timm_models.PREFIX)

    def with_weights(self, file: Path | str) -> Self:
        """The same backbone, with its weights file in a new place."""
        if self.digest is None or self.weights in (BUILTIN, timm_models.PRETRAINED):
            raise InputError(f"{file}: this model's backbone takes no weights file.")
        path = Path(file).expanduser().absolute()
        if not file_digest(path).startswith(self.digest):
            raise InputError(
                f"{file}: not the weights that the model was trained with, whose SHA-256 begins "
                f"{self.digest[:16]}."
            )
        return replace(self, weights=str(path))

    def _identify_weights(self) -> dict[str, Any]:
        if self.weights is None:
            return {}
        if self.target is not None and self.weights == BUILTIN:
            return {"digest": state_digest(construct(self.target, self.args))}
        if self.is_timm and self.weights == timm_models.PRETRAINED:
            return {"digest": state_digest(timm_models.build(self.name, None, self.crop))}
        if self.target is None and not self.is_timm and catalogue.is_version(self.weights):
            return {"digest": catalogue.published_digest(self.name, self.weights)}
        path = Path(self.weights).expanduser().absolute()
        identity = {"weights": str(path), "digest": file_digest(path)}
        if self.is_timm:
            timm_models.check_whole(self.name, path, self.crop)
        return identity

    def _check_preprocessing(self) -> None:
        for key, side in (("crop", self.crop), ("resize", self.resize)):
            fits = type(side) is int and 8 <= side <= LARGEST_SIDE
            _require(fits, key, side, f"a whole number from 8 to {LARGEST_SIDE}")
        _require(self.resize >= self.crop, "resize", self.resize, f"at least features.crop ({self.crop})")
        known = self.interpolation in INTERPOLATIONS
        _require(known, "interpolation", self.interpolation, " or ".join(INTERPOLATIONS))
        _require(isinstance(self.squash, bool), "squash", self.squash, "true or false")
        _require(min(self.std) > 0, "std", list(self.std), "positive")

    def _check_network(self) -> None:
        _require(
            _matches(r"\w+|timm/\w[\w.-]*", self.name), "name", self.name, "a model's name, such as resnet50"
        )
        _require(_is_plain(self.args), "args", self.args, "a mapping of names to plain values")
        if self.weights is not None:
            _require(_matches(r"[^\x00-\x1f]+", self.weights), "weights", self.weights, "a name or a path")
        if self.digest is not None:
            _require(_matches("[0-9a-f]{8,64}", self.digest), "digest", self.digest, "a SHA-256")
        if self.name == "module":
            is_dotted = _matches(r"\w+([.:]\w+)+", self.target)
            _require(is_dotted, "_target_", self.target, "a dotted name, such as package.function")
            if self.method is not None:
                _require(_matches(r"[^\W_]\w*", self.method), "method", self.method, "a public method's name")
            return
        _require(self.target is None, "_target_", self.target, "left out, except with features=module")
        _require(self.method is None, "method", self.method, "left out, except with features=module")
        if self.name == "gradients":
            _require(self.weights is None, "weights", self.weights, "left out, since gradients have none")
            _require(not self.args, "args", self.args, "left out, since gradients have none")
        elif self.is_timm:
            _require(self.weights is not None, "weights", None, f"{timm_models.PRETRAINED}, or a file")
            _require(not self.args, "args", self.args, "left out; for other arguments use features=module")
        else:
            catalogue.check(self.name, self.weights, self.args)


def _require(holds: bool, key: str, value: object, expectation: str) -> None:
    if not holds:
        found = "" if value is None else f", not {value!r:.200}"
        raise InputError(f"features.{key} must be {expectation}{found}.")


def _check_keys(config: Mapping[str, Any], known: tuple[str, ...]) -> None:
    for key in config:
        if key not in known:
            raise InputError(f"features.{key} is not a setting. The settings are {', '.join(known)}.")


def _matches(pattern: str, value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def _is_plain(args: object) -> bool:
    """Whether `args` is a mapping that comes back from JSON unchanged."""
    try:
        return isinstance(args, dict) and json.loads(json.dumps(args, allow_nan=False)) == args
    except (TypeError, ValueError, RecursionError):
        return False


def _channels(key: str, value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value] * 3
    fits = len(values) == 3 and all(type(each) in (int, float) and abs(each) <= 1 for each in values)
    _require(fits, key, value, "one number or three, none above 1 (pixels run from 0 to 1)")
    return tuple(map(float, values))
