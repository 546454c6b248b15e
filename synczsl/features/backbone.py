"""Everything that determines an image's features, as plain data that a model file can hold."""

import json
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from synczsl.errors import InputError
from synczsl.features import catalogue, clip_sources, lite, timm_digest, timm_models
from synczsl.features.module import BUILTIN, construct
from synczsl.features.timm_pooling import POOLINGS
from synczsl.features.weights import file_digest, state_digest

LARGEST_SIDE = 2048
INTERPOLATIONS = ("bilinear", "bicubic")
PREPROCESSING = ("resize", "crop", "interpolation", "mean", "std")
# Keys of a `features` config that belong to `extract`, and change no feature.
LOADING = ("batch_size", "workers")
PRECISIONS = ("auto", "float32", "bfloat16")
OPTIONS = ("precision", "sizes", "power")  # keys that go with any network
MOST_SIZES = 8
# Stored only if they differ from these: the cache's keys are made of `to_dict`, and must stay as they were.
OPTIONAL = {"squash": False, "pad": False, "precision": "float32", "sizes": [], "power": 1.0}
OPTIONAL |= {"pooling": None, "portable_digest": False, "crop_width": None, "resize_width": None}
LIBRARIES = ("timm", "open_clip")
ONLY_TIMM = "left out, except with features=timm"


@dataclass(frozen=True)
class Backbone:
    """A network, its weights and its preprocessing. Making one validates it, and runs no code it names."""

    name: (
        str  # "gradients", "module", Lite0, a torchvision model, or "timm/" or "open_clip/" and one of theirs
    )
    target: str | None = None  # for "module": the function or class that builds it
    args: dict[str, Any] = field(default_factory=dict)  # for open_clip: a digest of the architecture
    method: str | None = None  # for "module": what to call in place of `forward`
    weights: str | None = None  # a torchvision version, an open_clip tag, "builtin", or a file
    digest: str | None = None  # the weights' SHA-256; of a version, the prefix that torchvision publishes
    resize: int = 256  # the shorter side, before the centre crop
    crop: int = 224
    interpolation: str = "bilinear"
    mean: tuple[float, ...] = (0.485, 0.456, 0.406)  # per channel, of pixels in [0, 1]
    std: tuple[float, ...] = (0.229, 0.224, 0.225)
    squash: bool = False  # whether both sides are resized, and not the shorter one
    pad: bool = False  # whether the longer side is resized, and the shorter one padded
    precision: str = "float32"  # Any other allows every speed-up, and decodes large JPEGs at reduced size.
    sizes: tuple[int, ...] = ()  # if several: the sides whose features are averaged, rising to `crop`
    power: float = 1.0  # each feature x becomes sign(x) |x|^power, after that average
    pooling: str | None = None  # for timm: in place of the model's own
    portable_digest: bool = False  # for weights that timm fetches: whether `digest` holds on any processor
    crop_width: int | None = None  # for an input that is no square; `crop` and `resize` are then heights
    resize_width: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", _channels("mean", self.mean))
        object.__setattr__(self, "std", _channels("std", self.std))
        object.__setattr__(self, "sizes", _sizes(self.sizes))
        self._check_preprocessing()
        self._check_network()
        self._check_options()

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read the user's own `features` config. With `weights=builtin` this builds the module once."""
        keys = ("name", "_target_", "args", "method", "weights", "pooling", *PREPROCESSING, *OPTIONS)
        _check_keys(config, (*keys, "library", *LOADING))
        given = {key.strip("_"): config[key] for key in keys if config.get(key) is not None}
        _require("name" in given, "name", None, "given, as in features.name=resnet50")
        options = {key: given.pop(key) for key in OPTIONS if key in given}
        library = config.get("library")
        _require(library in (None, *LIBRARIES), "library", library, " or ".join(LIBRARIES))
        is_timm = library == "timm" or str(given["name"]).startswith(timm_models.PREFIX)
        _require(is_timm or "pooling" not in given, "pooling", given.get("pooling"), ONLY_TIMM)
        if library == "open_clip":
            return cls._from_open_clip(given)._with_options(**options)
        is_clip = str(given["name"]).startswith(clip_sources.PREFIX)
        _require(not is_clip, "name", given["name"], "a model's name; for open_clip's use features=clip")
        if library == "timm":
            given["name"] = timm_models.PREFIX + str(given["name"]).removeprefix(timm_models.PREFIX)
            given.setdefault("weights", timm_models.PRETRAINED)
        if given["name"] == lite.NAME:
            given = {"weights": BUILTIN, **lite.PREPROCESSING} | given
        spec = cls(**{key: value for key, value in given.items() if key not in PREPROCESSING})
        if spec.is_timm:
            is_resized = "crop" in given or "resize" in given or bool(options.get("sizes"))
            given = timm_models.preprocessing(spec.name, given.get("crop"), is_resized) | given
            given["name"] = timm_models.full_name(spec.name)
        elif spec.name not in ("gradients", "module", lite.NAME):
            given = catalogue.preprocessing(spec.name, spec.weights) | given
        spec = cls(**given)
        fits = config.get("resize") is None or spec.resize >= spec.crop  # Only timm's own may be smaller.
        _require(fits, "resize", spec.resize, f"at least features.crop ({spec.crop})")
        spec = spec._with_options(**options)
        return replace(spec, **spec._identify_weights())

    @classmethod
    def _from_open_clip(cls, given: dict[str, Any]) -> Self:
        for key, value in given.items():
            if key in ("name", "weights"):
                _require(_matches(r"[^\x00-\x1f]+", value), key, value, "a name or a path")
            elif key not in PREPROCESSING:
                _require(not value, key, value, "left out, except with features=module")
        published = clip_sources.resolve(given["name"], given.get("weights"))
        crop = given.get("crop", published["crop"])
        _require(crop == published["crop"], "crop", crop, f"this model's own size, {published['crop']}")
        return cls(**published | {key: given[key] for key in PREPROCESSING if key in given})

    def _with_options(self, precision: str = "float32", sizes: Any = (), power: float = 1.0) -> Self:
        """The largest of `sizes` becomes the crop, which keeps its share of the picture."""
        sides = _sizes([sizes] if type(sizes) is int else sizes)
        crop = max(sides, default=self.crop)
        resize = round(self.resize * crop / self.crop)
        largest = LARGEST_SIDE * self.crop // self.resize
        _require(resize <= LARGEST_SIDE, "sizes", sizes, f"at most {largest}")
        _require(not self.is_clip or crop == self.crop, "sizes", sizes, f"this model's own, {self.crop}")
        several = sides if len(sides) > 1 else ()
        spec = replace(self, crop=crop, resize=resize, sizes=several, precision=precision, power=power)
        # Rounding would move gradients between the histograms' bins.
        return replace(spec, precision="float32") if self.name == "gradients" else spec

    @classmethod
    def from_dict(cls, stored: object) -> Self:
        """The inverse of `to_dict`, for data of any origin."""
        keys = tuple(each.name for each in fields(cls) if each.name not in OPTIONAL)
        if not isinstance(stored, Mapping) or set(stored) - set(OPTIONAL) != set(keys):
            raise InputError(f"A stored backbone must have exactly the keys {', '.join(keys)}.")
        spec = cls(**stored)
        _require(spec.weights is None or spec.digest is not None, "digest", None, "stored with the weights")
        return spec

    def to_dict(self) -> dict[str, Any]:
        plain = asdict(self) | {"mean": list(self.mean), "std": list(self.std), "sizes": list(self.sizes)}
        return {key: value for key, value in plain.items() if key not in OPTIONAL or value != OPTIONAL[key]}

    @property
    def is_timm(self) -> bool:
        return isinstance(self.name, str) and self.name.startswith(timm_models.PREFIX)

    @property
    def is_clip(self) -> bool:
        """Whether this is an open_clip model, which has a text encoder too."""
        return isinstance(self.name, str) and self.name.startswith(clip_sources.PREFIX)

    @property
    def input_size(self) -> tuple[int, int]:
        """The height and width of what the network sees."""
        return self.crop, self.crop_width or self.crop

    @property
    def padding_colour(self) -> tuple[int, ...]:
        """From 0 to 255: the mean around timm's `border` crops, and else black."""
        return tuple(round(255 * each) for each in self.mean) if self.is_timm and self.pad else (0, 0, 0)

    def is_same_network(self, other: "Backbone") -> bool:
        """Whether both have one architecture and the same weights, whatever their place and preprocessing."""
        if self.is_clip and other.is_clip:  # One architecture may go by a name, a repository and a folder.
            return (self.args, self.digest) == (other.args, other.digest)
        if any(getattr(self, key) != getattr(other, key) for key in ("name", "target", "args", "method")):
            return False
        if self.digest is None or other.digest is None:
            return self.weights == other.weights
        return self.digest.startswith(other.digest) or other.digest.startswith(self.digest)

    def with_weights(self, file: Path | str) -> Self:
        """The same backbone, with its weights file, or an open_clip model's folder, in a new place."""
        path = Path(file).expanduser().absolute()
        if self.is_clip:
            return replace(self, **clip_sources.moved(self.name, str(self.digest), path))
        if self.is_timm and self.weights == timm_models.PRETRAINED:
            return self._with_downloaded_weights(path)
        if self.digest is None or self.weights in (BUILTIN, timm_models.PRETRAINED):
            raise InputError(f"{file}: this model's backbone takes no weights file.")
        if not file_digest(path).startswith(self.digest):
            raise InputError(
                f"{file}: not the weights that the model was trained with, whose SHA-256 begins "
                f"{self.digest[:16]}."
            )
        return replace(self, weights=str(path))

    def _with_downloaded_weights(self, path: Path) -> Self:
        """With a file in place of the weights that timm fetched. Its tensors count, and not its format."""
        digest = file_digest(path)
        if not self.portable_digest:  # The digest may then prove nothing.
            timm_models.check(self.name, path, self.input_size, None)
        network = timm_models.build(self.name, path, self.input_size)
        if not timm_digest.has_digest(network, self.name, path, str(self.digest), self.portable_digest):
            raise InputError(f"{path}: not the weights that the model was trained with, {self.name}'s own.")
        return replace(self, weights=str(path), digest=digest, portable_digest=False)

    def _identify_weights(self) -> dict[str, Any]:
        if self.weights is None:
            return {}
        if self.name == lite.NAME and self.weights == BUILTIN:
            return {"digest": lite.DIGEST}
        if self.target is not None and self.weights == BUILTIN:
            return {"digest": state_digest(construct(self.target, self.args))}
        if self.is_timm and self.weights == timm_models.PRETRAINED:
            if self.pooling:
                timm_models.check(self.name, None, self.input_size, self.pooling)
            return {"digest": timm_digest.portable_digest(self.name, None), "portable_digest": True}
        is_torchvision = self.target is None and not self.is_timm and self.name != lite.NAME
        if is_torchvision and catalogue.is_version(self.weights):
            return {"digest": catalogue.published_digest(self.name, self.weights)}
        path = Path(self.weights).expanduser().absolute()
        identity = {"weights": str(path), "digest": file_digest(path)}
        if self.is_timm:
            timm_models.check(self.name, path, self.input_size, self.pooling)
        return identity

    def _check_preprocessing(self) -> None:
        sides: dict[str, Any] = {"crop": self.crop, "resize": self.resize}
        if (self.crop_width, self.resize_width) != (None, None):
            sides |= {"crop_width": self.crop_width, "resize_width": self.resize_width}
        for key, side in sides.items():
            fits = type(side) is int and 8 <= side <= LARGEST_SIDE
            _require(fits, key, side, f"a whole number from 8 to {LARGEST_SIDE}")
        fits = self.resize >= self.crop or self.is_timm  # timm pads the pictures of a few models.
        _require(fits, "resize", self.resize, f"at least features.crop ({self.crop})")
        known = self.interpolation in INTERPOLATIONS
        _require(known, "interpolation", self.interpolation, " or ".join(INTERPOLATIONS))
        for key in ("squash", "pad", "portable_digest"):
            _require(isinstance(getattr(self, key), bool), key, getattr(self, key), "true or false")
        _require(min(self.std) > 0, "std", list(self.std), "positive")

    def _check_options(self) -> None:
        _require(self.precision in PRECISIONS, "precision", self.precision, "auto, float32 or bfloat16")
        _require(self.pooling in (None, *POOLINGS), "pooling", self.pooling, f"one of {', '.join(POOLINGS)}")
        _require(self.is_timm or self.pooling is None, "pooling", self.pooling, ONLY_TIMM)
        is_power = type(self.power) in (int, float) and 0 < self.power <= 2
        _require(is_power, "power", self.power, "a number above 0 and at most 2, such as 0.5")
        object.__setattr__(self, "power", float(self.power))
        ends_at_crop = not self.sizes or self.sizes[-1] == self.crop
        _require(ends_at_crop, "sizes", list(self.sizes), f"sides of which the largest is {self.crop}")
        if self.is_clip:
            _require(not self.sizes, "sizes", list(self.sizes), f"this model's own, {self.crop}")
            _require(self.power == 1, "power", self.power, "1 for CLIP, whose images and texts share a space")

    def _check_network(self) -> None:
        is_name = _matches(rf"\w+|timm/\w[\w.-]*|{clip_sources.NAME_PATTERN}", self.name)
        _require(is_name, "name", self.name, "a model's name, such as resnet50")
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
        elif self.is_clip:
            _require(None not in (self.weights, self.digest), "weights", None, "given, with their digest")
            is_digest = len(self.args) == 1 and _matches("[0-9a-f]{16}", self.args.get("architecture"))
            _require(is_digest, "args", self.args, "the digest of the architecture")
        elif self.is_timm:
            _require(self.weights is not None, "weights", None, f"{timm_models.PRETRAINED}, or a file")
            _require(not self.args, "args", self.args, "left out; for other arguments use features=module")
        elif self.name == lite.NAME:
            _require(self.weights is not None, "weights", None, f"{BUILTIN}, or a file")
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


def _sizes(value: Any) -> tuple[int, ...]:
    is_list = isinstance(value, list | tuple) and len(value) <= MOST_SIZES
    fits = is_list and all(type(side) is int and 8 <= side <= LARGEST_SIDE for side in value)
    _require(
        fits, "sizes", value, f"up to {MOST_SIZES} whole numbers from 8 to {LARGEST_SIDE}, as in [224,320]"
    )
    return tuple(sorted(set(value)))


def _channels(key: str, value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value] * 3
    fits = len(values) == 3 and all(type(each) in (int, float) and abs(each) <= 1 for each in values)
    _require(fits, key, value, "one number or three, none above 1 (pixels run from 0 to 1)")
    return tuple(map(float, values))
