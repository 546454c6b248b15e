"""The protocol between a backbone and its library: `Spec` is the data, and an `Adapter` acts on it."""

import difflib
import importlib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from synczsl.backbones.weights import BUILTIN, PRETRAINED, absolute, file_digest, matching_file
from synczsl.errors import InputError
from synczsl.runtime.progress import Report

Fields = dict[str, Any]  # some of a `Spec`'s fields, by name

PREPROCESSING = ("resize", "crop", "interpolation", "mean", "std")  # the fields of it that a config may set
HUB = "hub"  # the choice, and the `library`, of a model whose files tell its library
NAME_OR_PATH = r"[^\x00-\x1f]+"
PINNED = r"\w[\w./-]*@[0-9a-f]{40}"
CLASS = "__class__"  # the key in `args` that names the class of a module that Python code gave
NO_ARGS = "left out; for other arguments use features=module"


@dataclass(frozen=True)
class Spec:
    """The fields of a `Backbone`: everything that determines a photo's features, as plain data."""

    # "gradients", "module", a torchvision model, "timm/" or "open_clip/" and one of theirs, or ORG/NAME
    name: str
    target: str | None = None  # for "module": the function or class that builds it
    args: dict[str, Any] = field(default_factory=dict)  # for open_clip: a digest of the architecture
    method: str | None = None  # for "module": what to call in place of `forward`
    # A file or a folder; a torchvision version, an open_clip tag, "builtin", "pretrained" or a repository.
    # Those from the hub end in @COMMIT, which, like a file's place, is thus in no key of the feature cache.
    weights: str | None = None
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

    @property
    def input_size(self) -> tuple[int, int]:
        """The height and width of what the network sees."""
        return self.crop, self.crop_width or self.crop

    @property
    def label(self) -> str:
        """What messages call the network."""
        if self.revision and "/" in self.unpinned_weights:  # someone's repository of a timm architecture
            return self.unpinned_weights
        return self.target or self.args.get(CLASS) or self.name

    @property
    def revision(self) -> str | None:
        """The commit, of weights from the hub. Earlier releases stored none."""
        return str(self.weights).partition("@")[2] if matches(PINNED, self.weights) else None

    @property
    def unpinned_weights(self) -> str:
        return str(self.weights).removesuffix(f"@{self.revision}")


class TextTower(Protocol):
    """The text half of an image-text model, with its tokenizer, on a device."""

    logit_scale: float  # what the model multiplies a cosine by

    def fits(self, text: str) -> bool:
        """Whether the tower reads all of `text`."""

    def embed(self, texts: list[str]) -> Tensor:
        """(len(texts), D), in the space of the photos' features."""


class Adapter:
    """All that depends on a network's library. A subclass sets `choice` and `name_pattern`, and has `load`.

    A config becomes a backbone by `resolve`, `preprocessing` and `pin`, in that order. A stored backbone
    meets only `check` before it is loaded. The other defaults suit a network whose weights are one file.
    """

    choice: str  # its file in configs/features
    name_pattern: str  # matches the names of its backbones, as they are stored
    library: str | None = None  # the value of `features.library` that selects it
    extra_fields: tuple[str, ...] = ()  # fields that other libraries must leave out
    has_fixed_size = False  # whether `features.sizes` is refused
    needs_float32 = False
    is_stateless = True  # whether several threads may run one network at once
    may_pad = False  # whether `resize` may be less than `crop`
    resizes_whole_photo = False  # If not, only the crop is resampled, which differs by rounding.
    rounds_crop_down = False  # where a centre crop falls between two pixels; if not, to the even one
    has_local_feature_map = False  # whether a cell of its last feature map sees only its own place

    def is_selected_by(self, config: Mapping[str, Any]) -> bool:
        """Whether a `features` config asks for this library outright."""
        return self.library is not None and config.get("library") == self.library

    def has_model(self, name: str) -> bool:
        """Whether a bare `name`, as Python's `features=` takes it, may be one of this library's."""
        return False

    def resolve(self, given: Fields, config: Mapping[str, Any]) -> Fields:
        """The fields `given` in a user's `config`, with the name as it is stored and the default weights."""
        return given

    def check(self, spec: Spec) -> None:
        """Raise an `InputError` for fields that this library cannot take. They may be from anyone's file."""

    def preprocessing(self, spec: Spec, config: Mapping[str, Any]) -> Fields:
        """The preprocessing that the network was published with. The user's `config` then overrides it."""
        return {}

    def pin(self, spec: Spec) -> Fields:
        """The fields by which a stored model finds the same weights again: their place and digest."""
        if spec.weights is None or spec.digest is not None:  # `resolve` may have found the digest.
            return {}
        path = absolute(spec.weights)
        return {"weights": str(path), "digest": file_digest(path)}

    def moved(self, spec: Spec, place: Path | str) -> Fields:
        """The fields that change now that the weights are at `place`. Other weights are refused."""
        if spec.digest is None or spec.unpinned_weights in (BUILTIN, PRETRAINED):
            raise InputError(f"{place}: this model's backbone takes no weights file.")
        return {"weights": str(matching_file([absolute(place)], spec.digest, place))}

    def architecture(self, spec: Spec) -> object:
        """What is equal for two backbones of one architecture. It is part of the text cache's key."""
        return spec.name, spec.target, spec.args, spec.method

    def padding_colour(self, spec: Spec) -> tuple[int, ...]:
        """Red, green and blue, from 0 to 255."""
        return 0, 0, 0

    def load(self, spec: Spec, report: Report) -> nn.Module:
        """The network for photos, on the CPU, with every weight loaded. `report` follows a download."""
        raise NotImplementedError

    def embed(self, spec: Spec, network: nn.Module, pixels: Tensor) -> Any:
        """From normalised pixels (B, 3, H, W): features (B, D), tokens (B, T, D) or a map (B, D, h, w)."""
        return network(pixels)

    def has_text_tower(self, spec: Spec) -> bool:
        return False

    def text_tower(self, spec: Spec, device: torch.device) -> TextTower:
        """Called only if `has_text_tower`."""
        raise NotImplementedError


def require(holds: bool, key: str, value: object, expectation: str) -> None:
    """Unless it `holds`, raise an `InputError`: features.`key` must be `expectation`, not `value`."""
    if not holds:
        found = "" if value is None else f", not {value!r:.200}"
        raise InputError(f"features.{key} must be {expectation}{found}.")


def matches(pattern: str, value: object) -> bool:
    return isinstance(value, str) and re.fullmatch(pattern, value) is not None


def nearest(name: str, names: Iterable[str]) -> str:
    """The three of a library's `names` that are most like `name`, for a message."""
    return ", ".join(difflib.get_close_matches(name, names, cutoff=0))


def import_extra(module: str, extra: str, user: str = "This backbone") -> Any:
    """A module that the package's `extra` installs. Each takes seconds, so none is imported early."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        advice = f"In the project's folder: pip install -e '.[{extra}]'"
        raise InputError(f"{user} needs an extra. {advice}") from error
