"""`Backbone`: a network of any library, read from a config or a model file, and checked."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, Self

from torch import nn

from synczsl.backbones import gradients, hub, lite, module, open_clip, timm, torchvision, transformers
from synczsl.backbones.adapter import HUB, NAME_OR_PATH, PREPROCESSING, Adapter, Spec, matches, require
from synczsl.compat.old_backbones import LATER_KEYS, SQUARE_CROP
from synczsl.errors import InputError
from synczsl.runtime.configs import Settings, choices, read_choice
from synczsl.runtime.progress import Report, silent

# A stored name belongs to the first adapter whose pattern it matches. The last takes any other plain name.
ADAPTERS: tuple[Adapter, ...] = (
    module.ModuleAdapter(),
    module.InstanceAdapter(),
    gradients.GradientsAdapter(),
    lite.LiteAdapter(),
    timm.TimmAdapter(),
    open_clip.OpenClipAdapter(),
    transformers.TransformersAdapter(),
    torchvision.TorchvisionAdapter(),
)

OPTIONS = ("precision", "sizes", "power")  # keys that go with any network
FIELD_KEYS = ("name", "_target_", "args", "method", "weights", "pooling", *PREPROCESSING, *OPTIONS)
EXTRACTION_KEYS = ("batch_size", "workers")
CONFIG_KEYS = (*FIELD_KEYS, "library", "revision", SQUARE_CROP, *EXTRACTION_KEYS)
# The keys that several backbones share, with the values that leave each its own.
SHARED_KEYS = {"precision": "auto", "sizes": None, "power": 1, "batch_size": None, "workers": 4}
NO_BACKBONES = ("auto", "file")  # the choices in configs/features that mean stored features
TEXT_MODEL = "google/siglip-base-patch16-224"  # offered in messages
LARGEST_SIDE = 2048
MOST_SIZES = 8
INTERPOLATIONS = ("bilinear", "bicubic")
PRECISIONS = ("auto", "float32", "bfloat16", "int8")


@dataclass(frozen=True)
class Backbone(Spec):
    """A network, its weights and its preprocessing. Making one validates it, and runs no code it names.

    Make one with `from_config` or `from_dict`. `Spec` describes the fields.
    """

    def __post_init__(self) -> None:
        object.__setattr__(self, "mean", _checked_channels("mean", self.mean))
        object.__setattr__(self, "std", _checked_channels("std", self.std))
        object.__setattr__(self, "sizes", _checked_sizes(self.sizes))
        _check_preprocessing(self)
        _check_network(self)
        self.adapter.check(self)
        _check_options(self)
        object.__setattr__(self, "power", float(self.power))

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """Read the user's own `features` config. With `weights=builtin` this builds the module once.

        Parameters
        ----------
        config : mapping
            The keys of a file in configs/features, such as ``{"name": "resnet50", "weights":
            "IMAGENET1K_V2"}``. Preprocessing that is left out, or None, is as the network was published.

        Returns
        -------
        Backbone
            With its preprocessing filled in, and the digest of its weights.
        """
        for key in config:
            if key not in CONFIG_KEYS:
                known = ", ".join(CONFIG_KEYS)
                raise InputError(f"features.{key} is not a setting. The settings are {known}.")
        given = {key.strip("_"): config[key] for key in FIELD_KEYS if config.get(key) is not None}
        require("name" in given, "name", None, "given, as in features.name=resnet50")
        options = {key: given.pop(key) for key in OPTIONS if key in given}
        library, revision = _library(config), config.get("revision")
        adapter = _adapter_named(given["name"]) if library is None else _adapter_of_library(library)
        _refuse_other_libraries_fields(adapter, given)
        given = adapter.resolve(given, config)

        # The name and the weights are checked before the library is asked about them.
        network = cls(**{key: value for key, value in given.items() if key not in PREPROCESSING})
        backbone = cls(**adapter.preprocessing(network, config) | given)
        if config.get("resize") is not None:  # Only a published one may be less than the crop.
            _check_resize(backbone)
        backbone = backbone._with_options(**options)
        backbone = replace(backbone, **adapter.pin(backbone))
        is_used = revision is None or backbone.revision is not None
        require(is_used, "revision", revision, f"left out, since {backbone.label} is not from the hub")
        return backbone

    def _with_options(self, precision: str = "float32", sizes: Any = (), power: float = 1.0) -> Self:
        """The largest of `sizes` becomes the crop, which keeps its share of the picture."""
        sides = _checked_sizes([sizes] if type(sizes) is int else sizes)
        crop = max(sides, default=self.crop)
        resize = round(self.resize * crop / self.crop)
        largest = LARGEST_SIDE * self.crop // self.resize
        require(resize <= LARGEST_SIDE, "sizes", sizes, f"at most {largest}")
        if self.adapter.has_fixed_size:
            require(crop == self.crop, "sizes", sizes, f"this model's own, {self.crop}")
        several = sides if len(sides) > 1 else ()
        backbone = replace(self, crop=crop, resize=resize, sizes=several, precision=precision, power=power)
        return replace(backbone, precision="float32") if self.adapter.needs_float32 else backbone

    @classmethod
    def from_dict(cls, stored: object) -> Self:
        """The inverse of `to_dict`, for data of any origin."""
        keys = tuple(each.name for each in fields(cls) if each.name not in LATER_KEYS)
        if not isinstance(stored, Mapping) or set(stored) - set(LATER_KEYS) != set(keys):
            raise InputError(f"A stored backbone must have exactly the keys {', '.join(keys)}.")
        backbone = cls(**stored)
        if backbone.weights is not None:
            require(backbone.digest is not None, "digest", None, "stored with the weights")
        return backbone

    def to_dict(self) -> dict[str, Any]:
        """As a model file stores it. The keys of the feature cache are made of this too."""
        plain = asdict(self) | {"mean": list(self.mean), "std": list(self.std), "sizes": list(self.sizes)}
        unchanged = [key for key, default in LATER_KEYS.items() if plain[key] == default]
        return {key: value for key, value in plain.items() if key not in unchanged}

    @property
    def adapter(self) -> Adapter:
        return _adapter_named(self.name)

    @property
    def has_text_tower(self) -> bool:
        """Whether the model also encodes texts, into the space of its features."""
        return self.adapter.has_text_tower(self)

    @property
    def padding_colour(self) -> tuple[int, ...]:
        """Red, green and blue, from 0 to 255."""
        return self.adapter.padding_colour(self)

    def is_same_network(self, other: "Backbone") -> bool:
        """Whether both have one architecture and the same weights, whatever their place and preprocessing."""
        if self.adapter.architecture(self) != other.adapter.architecture(other):
            return False
        if self.digest is None or other.digest is None:
            return self.weights == other.weights
        return self.digest.startswith(other.digest) or other.digest.startswith(self.digest)

    def with_weights(self, file: Any) -> Self:
        """The same backbone, with its weights file, or its model's folder, in a new place."""
        return replace(self, **self.adapter.moved(self, file))

    def load(self, trusted_target: str | None = None, report: Report = silent) -> nn.Module:
        """Build the network, with its weights. A `target` is run only if `trusted_target` repeats it."""
        if self.target is not None and self.target != trusted_target:
            raise module.untrusted(self)
        return self.adapter.load(self, report)


def features_config(features: str | Path | Sequence[str | Path] | nn.Module | Mapping[str, Any]) -> Settings:
    """The `features` config that `features=` stands for, in Python and on the command line.

    Parameters
    ----------
    features : str, Path, list, nn.Module or mapping
        A backbone's name or a model's folder; several, as "A+B" or as a list; a module; or some of the
        config's keys, with any of those as its "name".

    Returns
    -------
    dict
        Those keys over the defaults in configs/features, for `block_configs` and `Backbone.from_config`.
    """
    given = dict(features) if isinstance(features, Mapping) else {"name": features}
    name = given.get("name")
    if isinstance(name, nn.Module):
        return read_choice("features", "module") | given | module.instance_fields(name)
    if isinstance(name, list | tuple) and all(isinstance(each, str | Path) for each in name):
        given["name"] = name = "+".join(map(str, name))
    if not (isinstance(features, Mapping) or (isinstance(name, str | Path) and name)):
        kinds = "a backbone's name, a list of names, a torch.nn.Module or a mapping of settings"
        raise InputError(f"features must be {kinds}, not {features!r:.80}.")
    given = {key: str(value) if isinstance(value, Path) else value for key, value in given.items()}
    if len(_block_names(given)) > 1:
        config = {"name": given["name"]} | SHARED_KEYS | given
        block_configs(config)  # A wrong name or key fails here, before any work is done.
        return config
    choice = _choice(given)
    if given.get("name") == choice:
        del given["name"]
    config = read_choice("features", choice) | given
    if "library" in config and "library" not in given and "name" in given:
        # The older choices lack the key, which their checkpoints would miss.
        config.setdefault("revision", None)
    if missing := [key for key, value in config.items() if value == "???"]:
        raise InputError(f"features needs the key {missing[0]!r}: give a mapping that has it.")
    return config


def block_configs(config: Mapping[str, Any]) -> list[Settings]:
    """The full config of each backbone that a `features` config names: one, or those of "A+B" in order."""
    names = _block_names(config)
    if len(names) == 1:
        return [dict(config)]
    if "" in names or len(set(names)) < len(names):
        raise InputError(f"features={config['name']} must name a different backbone on each side of a plus.")
    for key in config.keys() - {"name", *SHARED_KEYS}:
        require(config[key] is None, key, config[key], "left out with several backbones")
    shared = {key: config[key] for key, default in SHARED_KEYS.items() if config.get(key, default) != default}
    return [features_config(name) | shared for name in names]


def _block_names(config: Mapping[str, Any]) -> list[str]:
    """The name's parts between pluses, except those in the path of a folder."""
    parts, names = str(config.get("name")).split("+"), []
    while parts:
        joined = {count: "+".join(parts[:count]) for count in range(1, len(parts) + 1)}
        paths = {count: name.removeprefix(open_clip.LOCAL) for count, name in joined.items()}
        folders = [count for count, path in paths.items() if hub.is_folder(path)]
        count = max(folders, default=1)
        names.append(joined[count])
        parts = parts[count:]
    return names


def is_backbone_name(name: str) -> bool:
    """Whether `name` is, or reads like, a library's model, a repository, a folder, or several of those."""
    if "+" in name or _is_repository_or_folder(name):
        return True
    return any(adapter.has_model(name) for adapter in reversed(ADAPTERS))


def config_has_text_tower(config: Mapping[str, Any]) -> bool:
    """Whether a `features` config names an image-text model. It reads no weights."""
    return any(map(_is_image_text, block_configs(config)))


def text_model_config(name: str | None, weights: str | None) -> Settings:
    """The `features` config of the model that `semantic.model` and `semantic.weights` name."""
    given = {key: value for key, value in (("name", name), ("weights", weights)) if value is not None}
    if name is None or _choice({"name": name}) != HUB:
        return features_config({"library": "open_clip"} | given)
    config = features_config(given)
    if not _is_image_text(config):
        raise InputError(f"semantic.model: {name} has no text encoder. Choose one such as {TEXT_MODEL}.")
    return config


def _is_image_text(config: Mapping[str, Any]) -> bool:
    library = _library(config)
    if library != "transformers":
        return library == "open_clip"
    return transformers.is_image_text(hub.files_of(str(config["name"]), config.get("revision")))


def _library(config: Mapping[str, Any]) -> Any:
    if config.get("library") != HUB:
        return config.get("library")
    for key, value in config.items():  # This is the first call to the hub, which a slip should not wait for.
        if value is not None:
            check_value(key, value)
    return hub.library_of(hub.files_of(str(config["name"]), config.get("revision")))


def _is_repository_or_folder(name: str) -> bool:
    return "/" in name or (name != "" and hub.is_folder(name))


def _choice(given: Mapping[str, Any]) -> str:
    """The file in configs/features that has the defaults for the keys `given`."""
    name = str(given.get("name"))
    if name in NO_BACKBONES:
        raise InputError(f"features={name!r} is no backbone. Give stored features as X, and leave it out.")
    for adapter in ADAPTERS:
        if adapter.is_selected_by(given):
            return adapter.choice
    if name in choices("features"):
        return name
    # From the last, so that a name that two libraries have, such as convnext_base, is torchvision's.
    for adapter in reversed(ADAPTERS):
        if adapter.has_model(name):
            return adapter.choice
    return HUB if _is_repository_or_folder(name) else ADAPTERS[-1].choice


def _adapter_named(name: object) -> Adapter:
    owners = [adapter for adapter in ADAPTERS if matches(adapter.name_pattern, name)]
    require(len(owners) > 0, "name", name, "a model's name, such as resnet50")
    return owners[0]


def _adapter_of_library(library: Any) -> Adapter:
    by_library = {adapter.library: adapter for adapter in ADAPTERS if adapter.library}
    require(library in list(by_library), "library", library, " or ".join(by_library))  # It may be unhashable.
    return by_library[library]


def _refuse_other_libraries_fields(adapter: Adapter, given: Mapping[str, Any]) -> None:
    for other in ADAPTERS:
        for name in other.extra_fields:
            key = "_target_" if name == "target" else name
            is_allowed = name in adapter.extra_fields or given.get(name) is None
            require(is_allowed, key, given.get(name), f"left out, except with features={other.choice}")


def _check_network(backbone: Backbone) -> None:
    weights, digest = backbone.weights, backbone.digest
    require(_is_plain(backbone.args), "args", backbone.args, "a mapping of names to plain values")
    require(weights is None or matches(NAME_OR_PATH, weights), "weights", weights, "a name or a path")
    require(digest is None or matches("[0-9a-f]{8,64}", digest), "digest", digest, "a SHA-256")
    _refuse_other_libraries_fields(backbone.adapter, vars(backbone))


def _check_preprocessing(backbone: Backbone) -> None:
    sides: dict[str, Any] = {"crop": backbone.crop, "resize": backbone.resize}
    if (backbone.crop_width, backbone.resize_width) != (None, None):
        sides |= {"crop_width": backbone.crop_width, "resize_width": backbone.resize_width}
    for key, side in sides.items():
        check_value(key, side)
    if not backbone.adapter.may_pad:
        _check_resize(backbone)
    check_value("interpolation", backbone.interpolation)
    for key in ("squash", "pad", "portable_digest"):
        require(isinstance(getattr(backbone, key), bool), key, getattr(backbone, key), "true or false")
    require(min(backbone.std) > 0, "std", list(backbone.std), "positive")


def _check_resize(spec: Spec) -> None:
    require(spec.resize >= spec.crop, "resize", spec.resize, f"at least features.crop ({spec.crop})")


def _check_options(backbone: Backbone) -> None:
    check_value("precision", backbone.precision)
    check_value("power", backbone.power)
    if backbone.has_text_tower:
        expectation = f"1 for {backbone.label}, whose images and texts share a space"
        require(backbone.power == 1, "power", backbone.power, expectation)
    if backbone.sizes:
        sizes, crop = list(backbone.sizes), backbone.crop
        require(sizes[-1] == crop, "sizes", sizes, f"sides of which the largest is {crop}")
        require(not backbone.adapter.has_fixed_size, "sizes", sizes, f"this model's own, {crop}")


def check_value(key: str, value: Any) -> None:
    """Refuse a value of `features.key` that no network takes."""
    if key in ("resize", "crop", "resize_width", "crop_width"):
        require(_is_side(value), key, value, f"a whole number from 8 to {LARGEST_SIDE}")
    elif key in ("mean", "std"):
        _checked_channels(key, value)
    elif key == "sizes":
        _checked_sizes([value] if type(value) is int else value)
    elif key == "interpolation":
        require(value in INTERPOLATIONS, key, value, " or ".join(INTERPOLATIONS))
    elif key == "precision":
        require(value in PRECISIONS, key, value, "auto, float32, bfloat16 or int8")
    elif key == "power":
        is_power = type(value) in (int, float) and 0 < value <= 2
        require(is_power, key, value, "a number above 0 and at most 2, such as 0.5")
    elif key in EXTRACTION_KEYS:
        least = 1 if key == "batch_size" else 0
        require(type(value) is int and value >= least, key, value, f"a whole number of at least {least}")


def _is_side(value: object) -> bool:
    return type(value) is int and 8 <= value <= LARGEST_SIDE


def _checked_sizes(value: Any) -> tuple[int, ...]:
    fits = isinstance(value, list | tuple) and len(value) <= MOST_SIZES and all(map(_is_side, value))
    expectation = f"up to {MOST_SIZES} whole numbers from 8 to {LARGEST_SIDE}, as in [224,320]"
    require(fits, "sizes", value, expectation)
    return tuple(sorted(set(value)))


def _checked_channels(key: str, value: Any) -> tuple[float, ...]:
    values = value if isinstance(value, list | tuple) else [value] * 3
    fits = len(values) == 3 and all(type(each) in (int, float) and abs(each) <= 1 for each in values)
    require(fits, key, value, "one number or three, none above 1 (pixels run from 0 to 1)")
    return tuple(map(float, values))


def _is_plain(args: object) -> bool:
    """Whether `args` is a mapping that comes back from JSON unchanged."""
    try:
        return isinstance(args, dict) and json.loads(json.dumps(args, allow_nan=False)) == args
    except (TypeError, ValueError, RecursionError):
        return False
