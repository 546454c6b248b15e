"""Everything that determines an image's features, as plain data that a model file can hold."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any, Self

from synczsl.backbones import catalogue, clip_sources, lite, timm_digest, timm_models
from synczsl.backbones.backbone_checks import (
    LARGEST_SIDE,
    ONLY_TIMM,
    check_backbone,
    check_keys,
    checked_channels,
    checked_sizes,
    matches,
    require,
)
from synczsl.backbones.module import BUILTIN, construct
from synczsl.backbones.weights import file_digest, state_digest
from synczsl.errors import InputError

PREPROCESSING = ("resize", "crop", "interpolation", "mean", "std")
# Keys of a `features` config that belong to `extract`, and change no feature.
LOADING = ("batch_size", "workers")
OPTIONS = ("precision", "sizes", "power")  # keys that go with any network
# Stored only if they differ from these: the cache's keys are made of `to_dict`, and must stay as they were.
OPTIONAL = {"squash": False, "pad": False, "precision": "float32", "sizes": [], "power": 1.0}
OPTIONAL |= {"pooling": None, "portable_digest": False, "crop_width": None, "resize_width": None}
SQUARE_CROP = "square_crop"  # the key that frames timm's photos as version 0.2 did, to resume its runs
LIBRARIES = ("timm", "open_clip")


@dataclass(frozen=True)
class Backbone:
    """A network, its weights and its preprocessing. Making one validates it, and runs no code it names."""

    # "gradients", "module", Lite0, a torchvision model, or "timm/" or "open_clip/" and one of theirs
    name: str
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
        object.__setattr__(self, "mean", checked_channels("mean", self.mean))
        object.__setattr__(self, "std", checked_channels("std", self.std))
        object.__setattr__(self, "sizes", checked_sizes(self.sizes))
        check_backbone(self)
        object.__setattr__(self, "power", float(self.power))

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read the user's own `features` config. With `weights=builtin` this builds the module once."""
        keys = ("name", "_target_", "args", "method", "weights", "pooling", *PREPROCESSING, *OPTIONS)
        check_keys(config, (*keys, "library", SQUARE_CROP, *LOADING))
        given = {key.strip("_"): config[key] for key in keys if config.get(key) is not None}
        require("name" in given, "name", None, "given, as in features.name=resnet50")
        options = {key: given.pop(key) for key in OPTIONS if key in given}
        library = config.get("library")
        require(library in (None, *LIBRARIES), "library", library, " or ".join(LIBRARIES))
        is_timm = library == "timm" or str(given["name"]).startswith(timm_models.PREFIX)
        require(is_timm or "pooling" not in given, "pooling", given.get("pooling"), ONLY_TIMM)
        if library == "open_clip":
            return cls._from_open_clip(given)._with_options(**options)
        is_clip = str(given["name"]).startswith(clip_sources.PREFIX)
        require(not is_clip, "name", given["name"], "a model's name; for open_clip's use features=clip")
        if library == "timm":
            given["name"] = timm_models.PREFIX + str(given["name"]).removeprefix(timm_models.PREFIX)
            given.setdefault("weights", timm_models.PRETRAINED)
        if given["name"] == lite.NAME:
            given = {"weights": BUILTIN, **lite.PREPROCESSING} | given
        spec = cls(**{key: value for key, value in given.items() if key not in PREPROCESSING})
        if spec.is_timm:
            is_resized = "crop" in given or "resize" in given or bool(options.get("sizes"))
            published = timm_models.preprocessing(spec.name, given.get("crop"), is_resized)
            given = (timm_models.as_square_crop(published) if config.get(SQUARE_CROP) else published) | given
            given["name"] = timm_models.full_name(spec.name)
        elif spec.name not in ("gradients", "module", lite.NAME):
            given = catalogue.preprocessing(spec.name, spec.weights) | given
        spec = cls(**given)
        fits = config.get("resize") is None or spec.resize >= spec.crop  # Only timm's own may be smaller.
        require(fits, "resize", spec.resize, f"at least features.crop ({spec.crop})")
        spec = spec._with_options(**options)
        return replace(spec, **spec._identify_weights())

    @classmethod
    def _from_open_clip(cls, given: dict[str, Any]) -> Self:
        for key, value in given.items():
            if key in ("name", "weights"):
                require(matches(r"[^\x00-\x1f]+", value), key, value, "a name or a path")
            elif key not in PREPROCESSING:
                require(not value, key, value, "left out, except with features=module")
        published = clip_sources.resolve(given["name"], given.get("weights"))
        crop = given.get("crop", published["crop"])
        require(crop == published["crop"], "crop", crop, f"this model's own size, {published['crop']}")
        return cls(**published | {key: given[key] for key in PREPROCESSING if key in given})

    def _with_options(self, precision: str = "float32", sizes: Any = (), power: float = 1.0) -> Self:
        """The largest of `sizes` becomes the crop, which keeps its share of the picture."""
        sides = checked_sizes([sizes] if type(sizes) is int else sizes)
        crop = max(sides, default=self.crop)
        resize = round(self.resize * crop / self.crop)
        largest = LARGEST_SIDE * self.crop // self.resize
        require(resize <= LARGEST_SIDE, "sizes", sizes, f"at most {largest}")
        require(not self.is_clip or crop == self.crop, "sizes", sizes, f"this model's own, {self.crop}")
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
        require(spec.weights is None or spec.digest is not None, "digest", None, "stored with the weights")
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
