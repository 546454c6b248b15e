"""An open_clip model's configuration: read, checked so that it names no code, and digested.

open_clip takes seconds to import, so it is imported only when called for.
"""

import difflib
import hashlib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Any

from synczsl.errors import InputError, brief

CONFIG_FILE = "open_clip_config.json"
INSTALL = "In the project's folder: pip install '.[clip]'"
TOKENIZER_OPTIONS = {"clean", "strip_sep_token", "language", "additional_special_tokens"}


def library() -> ModuleType:
    try:
        import open_clip
    except ImportError as error:
        raise InputError(f"This backbone needs an extra. {INSTALL}") from error
    return open_clip


@dataclass(frozen=True)
class ClipConfig:
    source: str  # for messages
    model: dict[str, Any]  # open_clip's `model_cfg`
    preprocess: Mapping[str, Any]  # its `preprocess_cfg`

    def __post_init__(self) -> None:
        towers = [self.model.get(key) for key in ("vision_cfg", "text_cfg")]
        if not all(isinstance(tower, dict) for tower in towers) or "multimodal_cfg" in self.model:
            raise InputError(
                f"{self.source}: not a pair of an image encoder and a text encoder. "
                "Captioning and audio models are not supported."
            )

    @property
    def digest(self) -> str:
        return hashlib.sha256(json.dumps(self.model, sort_keys=True).encode()).hexdigest()[:16]

    def preprocessing(self) -> dict[str, Any]:
        """In the keys of a `Backbone`."""
        given = {key: value for key, value in self.preprocess.items() if value is not None}
        size = self.model["vision_cfg"].get("image_size", 224)
        if isinstance(size, list) and len(size) == 2 and size[0] == size[1]:
            size = size[0]
        if type(size) is not int:
            raise InputError(f"{self.source}: image_size must be a square's side, not {size!r:.80}.")
        mode = given.get("resize_mode", "shortest")
        if mode not in ("shortest", "squash", "longest"):
            raise InputError(f"{self.source}: resize_mode must be shortest, squash or longest.")
        if mode == "longest" and given.get("fill_color", 0) != 0:
            raise InputError(f"{self.source}: only the fill_color 0 is supported.")
        interpolation = given.get("interpolation", "bicubic")
        return {
            "resize": size,
            "crop": size,
            "squash": mode == "squash",
            "pad": mode == "longest",
            "interpolation": "bicubic" if interpolation == "random" else interpolation,  # as open_clip tests
            "mean": given.get("mean", library().OPENAI_DATASET_MEAN),
            "std": given.get("std", library().OPENAI_DATASET_STD),
        }


def builtin_config(architecture: str, preprocess: Mapping[str, Any] | None = None) -> ClipConfig:
    names = library().list_models()
    if architecture not in names:
        nearest = ", ".join(difflib.get_close_matches(architecture, names, cutoff=0))
        raise InputError(
            f"features.name: {architecture} is neither a model of open_clip nor a folder. "
            f"The nearest models are {nearest}. For one on the hub, write hf-hub:ORG/REPO."
        )
    return ClipConfig(architecture, library().get_model_config(architecture), preprocess or {})


def read_config(path: Path) -> ClipConfig:
    """An `open_clip_config.json`, which anyone may have written."""
    try:
        content = json.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read this model's configuration: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: not JSON: {brief(error)}.") from None
    content = content if isinstance(content, dict) else {}
    model, preprocess = content.get("model_cfg"), content.get("preprocess_cfg") or {}
    if not isinstance(model, dict) or not isinstance(preprocess, dict):
        raise InputError(f"{path}: model_cfg, and preprocess_cfg if it is there, must be mappings.")
    config = ClipConfig(str(path), model, preprocess)
    if key := _unsafe_key(model["vision_cfg"], model["text_cfg"]):
        raise InputError(f"{path}: its {key} is refused, since it could load code or files from elsewhere.")
    return config


def _unsafe_key(vision: Mapping[str, Any], text: Mapping[str, Any]) -> str | None:
    """The first setting through which timm or transformers could be sent to another source."""
    if not re.fullmatch(r"[\w.-]*", str(vision.get("timm_model_name") or "")):
        return "timm_model_name"
    if re.search("pretrained|checkpoint_path|cache_dir", json.dumps(vision.get("timm_model_kwargs"))):
        return "timm_model_kwargs"
    options = text.get("tokenizer_kwargs") or {}
    if not isinstance(options, dict) or set(options) - TOKENIZER_OPTIONS:
        return "tokenizer_kwargs"
    if text.get("hf_model_name"):  # open_clip lets transformers offer to run such a model's own code.
        known = [library().get_model_config(name).get("text_cfg", {}) for name in library().list_models()]
        keys = ("hf_model_name", "hf_model_config")
        if not any(all(each.get(key) == text.get(key) for key in keys) for each in known):
            return "hf_model_name"
    return None
