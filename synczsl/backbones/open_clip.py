"""open_clip's image-text models: CLIP, SigLIP, MobileCLIP, BioCLIP.

A backbone's name is PREFIX and then the architecture, `hf-hub:ORG/REPO`, or `local-dir`. A folder's place is
that of its weights file, so that no key of the cache depends on it.
"""

import copy
import importlib.util
import logging
import os
import re
from collections import Counter, OrderedDict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from synczsl.backbones import adapter, hub
from synczsl.backbones.adapter import Adapter, Fields, Spec, matches, require
from synczsl.backbones.hub import OPEN_CLIP_CONFIG_FILE as CONFIG_FILE
from synczsl.backbones.timm import names_a_source
from synczsl.backbones.weights import (
    GIVE_A_FILE,
    PRETRAINED,
    absolute,
    checked_file,
    fetching,
    file_digest,
    json_digest,
    load_state,
    matching_file,
    read_state,
    strip_wrappers,
)
from synczsl.errors import InputError, brief
from synczsl.runtime.progress import Report

log = logging.getLogger(__name__)

PREFIX = "open_clip/"
HUB, LOCAL = "hf-hub:", "local-dir:"
FOLDER = f"{PREFIX}local-dir"
FAMILIAR_NAMES = re.compile(rf"{HUB}|{LOCAL}|ViT-|RN\d|MobileCLIP|EVA\d")  # known without open_clip
TOKENIZER_OPTIONS = {"clean", "strip_sep_token", "language", "additional_special_tokens"}
DEFAULT_TAG = "openai"
QUICK_GELU = "-quickgelu"
HUB_WEIGHTS = "open_clip_pytorch_model.bin"
WEIGHTS_SUFFIXES = (".safetensors", ".bin", ".pth", ".pt")
USUAL_FILES = (  # in open_clip's order of preference
    *("open_clip_model.safetensors", "open_clip_pytorch_model.safetensors", "open_clip_pytorch_model.bin"),
    *("open_clip_pytorch_model.pth", "model.safetensors", "pytorch_model.bin", "pytorch_model.pth"),
    "model.pth",
)
# Stored by some checkpoints beside the weights. Only OpenAI's own have the first three.
OPENAI_FACTS = ("input_resolution", "context_length", "vocab_size")
UNUSED = (*OPENAI_FACTS, "text.transformer.embeddings.position_ids")


class OpenClipAdapter(Adapter):
    choice = "clip"
    library = "open_clip"
    name_pattern = rf"{PREFIX}(\w[\w.-]*|{HUB}{hub.REPOSITORY})"
    has_fixed_size = True
    resizes_whole_photo = True  # open_clip's own steps, for its very pixels

    def has_model(self, name: str) -> bool:
        if FAMILIAR_NAMES.match(name) or _is_model_folder(name):
            return True
        if "/" in name:  # This spares the import.
            return False
        return importlib.util.find_spec("open_clip") is not None and name in _open_clip().list_models()

    def resolve(self, given: Fields, config: Mapping[str, Any]) -> Fields:
        """Also the preprocessing and the digest, which come with finding the model. It builds no network."""
        library, revision = config.get("library"), config.get("revision")
        expectation = "a model's name; for open_clip's use features=clip"
        require(library is not None, "name", given["name"], expectation)
        for key, value in given.items():
            if key in ("name", "weights"):
                require(matches(adapter.NAME_OR_PATH, value), key, value, "a name or a path")
            elif key not in adapter.PREPROCESSING:
                require(not value, key, value, "left out, except with features=module")
        name = given["name"]
        if library == adapter.HUB and not hub.is_folder(name):
            name = HUB + name
        name, weights, clip_config = _find(name, given.get("weights"), revision)
        steps = clip_config.preprocessing()
        crop = given.get("crop", steps["crop"])
        require(crop == steps["crop"], "crop", crop, f"this model's own size, {steps['crop']}")
        steps |= {key: given[key] for key in adapter.PREPROCESSING if key in given}
        path, weights = _fetched(name, weights, revision)
        args = {"architecture": clip_config.digest}
        return steps | {"name": name, "weights": weights, "digest": file_digest(path), "args": args}

    def check(self, spec: Spec) -> None:
        require(None not in (spec.weights, spec.digest), "weights", None, "given, with their digest")
        is_digest = len(spec.args) == 1 and matches("[0-9a-f]{16}", spec.args.get("architecture"))
        require(is_digest, "args", spec.args, "the digest of the architecture")

    def moved(self, spec: Spec, place: Path | str) -> Fields:
        """`place` is the weights file, or a folder that holds it."""
        place = absolute(place)
        path = matching_file(_weights_in(place) if place.is_dir() else [place], str(spec.digest), place)
        is_copy_of_hub = spec.name.startswith(PREFIX + HUB) and path.with_name(CONFIG_FILE).is_file()
        return {"name": FOLDER if is_copy_of_hub else spec.name, "weights": str(path)}

    def architecture(self, spec: Spec) -> object:
        return spec.args["architecture"]  # One architecture may go by a name, a repository and a folder.

    def load(self, spec: Spec, report: Report) -> nn.Module:
        return _model(*_locate(spec)).visual

    def has_text_tower(self, spec: Spec) -> bool:
        return True

    def text_tower(self, spec: Spec, device: torch.device) -> adapter.TextTower:
        return ClipTextTower(spec, device)


class ClipTextTower:
    def __init__(self, spec: Spec, device: torch.device) -> None:
        config, path = _locate(spec)
        self.tokenizer = _tokenizer(config, spec)
        self.model, self.device = _model(config, path), device
        del self.model.visual
        self.model.to(device)
        self.logit_scale: float = self.model.logit_scale.exp().item()

    def fits(self, text: str) -> bool:
        """Tokenizers cut in silence. Given one more token, only a text that fits shows an added word."""
        tokens = self.tokenizer([text, f"{text} a"], context_length=self.tokenizer.context_length + 1)
        return not torch.equal(tokens[0], tokens[1])

    def embed(self, texts: list[str]) -> Tensor:
        return self.model.encode_text(self.tokenizer(texts).to(self.device))


def _open_clip() -> Any:
    return adapter.import_extra("open_clip", "clip")


# A model's configuration: read, checked so that it names no code, and digested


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
        return json_digest(self.model)

    def preprocessing(self) -> Fields:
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
            "mean": given.get("mean", _open_clip().OPENAI_DATASET_MEAN),
            "std": given.get("std", _open_clip().OPENAI_DATASET_STD),
        }


def _builtin_config(architecture: str, preprocess: Mapping[str, Any] | None = None) -> ClipConfig:
    names = _open_clip().list_models()
    if architecture not in names:
        nearest = adapter.nearest(architecture, names)
        raise InputError(
            f"features.name: {architecture} is neither a model of open_clip nor a folder. "
            f"The nearest models are {nearest}. For one on the hub, write features=ORG/NAME."
        )
    return ClipConfig(architecture, _open_clip().get_model_config(architecture), preprocess or {})


def _read_config(path: Path) -> ClipConfig:
    """An `open_clip_config.json`, which anyone may have written."""
    content = hub.read_json(path)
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
    if names_a_source(vision.get("timm_model_kwargs")):
        return "timm_model_kwargs"
    options = text.get("tokenizer_kwargs") or {}
    if not isinstance(options, dict) or set(options) - TOKENIZER_OPTIONS:
        return "tokenizer_kwargs"
    if text.get("hf_model_name"):  # open_clip lets transformers offer to run such a model's own code.
        open_clip = _open_clip()
        known = [open_clip.get_model_config(name).get("text_cfg", {}) for name in open_clip.list_models()]
        keys = ("hf_model_name", "hf_model_config")
        if not any(all(each.get(key) == text.get(key) for key in keys) for each in known):
            return "hf_model_name"
    return None


# Where a model comes from: an architecture with a tag or a file, the hub, or a folder


def _find(name: str, weights: str | None, revision: str | None) -> tuple[str, str, ClipConfig]:
    """The name and the weights to store, and the configuration, from the user's `name` and `weights`."""
    if weights is not None and _is_model_folder(weights) and not _names_folder(name):
        log.warning("features.weights is a whole model's folder, so features.name (%s) is not used.", name)
        name, weights = LOCAL + weights, None
    if name.startswith(HUB):
        return _from_hub(name, weights, revision)
    if _names_folder(name):
        return _from_folder(absolute(name.removeprefix(LOCAL)), weights)
    return _from_architecture(re.sub(r"^(ViT-\w+)/", r"\1-", name), weights)


def _locate(spec: Spec) -> tuple[ClipConfig, Path]:
    """The configuration and the weights file that a backbone remembers, if they are still the same."""
    name = spec.name
    path = checked_file(_fetched(name, spec.unpinned_weights, spec.revision)[0], spec.digest)
    if name == FOLDER:
        config = _read_config(path.with_name(CONFIG_FILE))
    elif name.startswith(PREFIX + HUB):
        config = _read_config(_repository(name, spec.revision).file(CONFIG_FILE))
    else:
        return _builtin_config(name.removeprefix(PREFIX)), path
    if config.digest != spec.args["architecture"]:
        raise InputError(
            f"{config.source}: not the architecture that the model was trained with. "
            "Pass the original folder as --weights FOLDER."
        )
    return config, path


def _is_model_folder(path: str) -> bool:
    return os.path.isfile(absolute(path) / CONFIG_FILE)  # noqa: PTH113 (Path's raises on a long name.)


def _names_folder(name: str) -> bool:
    if name.startswith(LOCAL):
        return True
    return hub.is_folder(name) and name not in _open_clip().list_models()


def _from_hub(name: str, weights: str | None, revision: str | None) -> tuple[str, str, ClipConfig]:
    if not re.fullmatch(HUB + hub.REPOSITORY, name):
        raise InputError(f"features.name must read hf-hub:ORG/REPO, not {name!r:.200}.")
    if weights is None or weights == PRETRAINED:
        weights = PRETRAINED
    elif absolute(weights).is_file():
        weights = str(absolute(weights))
    else:
        raise InputError(f"features.weights must be a file, or be left out for {name}'s own, not {weights}.")
    return PREFIX + name, weights, _read_config(_repository(PREFIX + name, revision).file(CONFIG_FILE))


def _from_folder(folder: Path, weights: str | None) -> tuple[str, str, ClipConfig]:
    if not folder.is_dir():
        raise InputError(f"features.name: {folder} is not a folder.")
    config, files = _read_config(folder / CONFIG_FILE), _weights_in(folder)
    if not files:
        raise InputError(f"{folder}: holds no weights file, such as {USUAL_FILES[0]}.")
    listed = ", ".join(file.name for file in files)
    if weights is not None:
        named = (absolute(weights).resolve(), (folder / weights).resolve())
        files = [file for file in files if file.resolve() in named]
        if not files:
            raise InputError(
                f"features.weights must be left out, or be one of the files in {folder} ({listed}), "
                f"not {weights}."
            )
    elif len(files) > 1 and files[0].name not in USUAL_FILES:
        raise InputError(f"{folder}: holds several weights files ({listed}). Name one in features.weights.")
    return FOLDER, str(files[0]), config


def _weights_in(folder: Path) -> list[Path]:
    """The usual names come first."""
    files = sorted(path for path in folder.glob("[!.]*") if path.suffix in WEIGHTS_SUFFIXES)
    usual = [folder / name for name in USUAL_FILES if folder / name in files]
    return usual + [file for file in files if file not in usual]


def _from_architecture(name: str, weights: str | None) -> tuple[str, str, ClipConfig]:
    config, tags = _builtin_config(name), _tags(name)
    choices = f"a file or one of its tags ({', '.join(tags)})" if tags else "a file, since it has no tags"
    if weights is None:
        if DEFAULT_TAG not in tags and len(tags) != 1:
            raise InputError(f"features.weights: {name} needs {choices}.")
        weights = DEFAULT_TAG if DEFAULT_TAG in tags else next(iter(tags))
    tag = weights.lower().replace("-", "_")
    if tag in tags:
        needed = name.removesuffix(QUICK_GELU) + (QUICK_GELU if tags[tag].get("quick_gelu") else "")
        if needed != name and needed in _open_clip().list_models():
            log.warning("The weights %s were trained as %s, which is used in place of %s.", tag, needed, name)
            name = needed
        return PREFIX + name, tag, _builtin_config(name, tags[tag])
    if not absolute(weights).is_file():
        raise InputError(f"features.weights: {name} needs {choices}, not {weights}.")
    _warn_of_activation(name, weights)
    return PREFIX + name, str(absolute(weights)), replace(config, preprocess=_usual_preprocess(name))


def _tags(name: str) -> dict[str, dict[str, Any]]:
    """The published weights of an architecture, with either activation."""
    plain, open_clip = name.removesuffix(QUICK_GELU), _open_clip()
    return {
        tag: open_clip.get_pretrained_cfg(each, tag)
        for each in (plain, plain + QUICK_GELU)
        for tag in open_clip.list_pretrained_tags_by_model(each)
    }


def _warn_of_activation(name: str, file: str) -> None:
    """A file does not say which GELU it was trained with, and loads under either."""
    plain = name.removesuffix(QUICK_GELU)
    if plain + QUICK_GELU not in _open_clip().list_models():
        return
    if name == plain:
        advice = f"GELU. OpenAI's, MetaCLIP's and DFN's weights need features.name={plain}{QUICK_GELU}"
    else:
        advice = f"QuickGELU, as OpenAI's weights need. LAION-2B's and DataComp's need features.name={plain}"
    log.warning("%s is run with %s.", file, advice)


def _usual_preprocess(name: str) -> dict[str, Any]:
    """For a file: that of most of the architecture's published weights."""
    keys = ("mean", "std", "interpolation", "resize_mode")
    counts = Counter(tuple(published.get(key) for key in keys) for published in _tags(name).values())
    usual = dict(zip(keys, counts.most_common(1)[0][0], strict=True)) if counts else {}
    if len(counts) > 1:
        log.warning("The published weights of %s differ in preprocessing. The default is %s.", name, usual)
    return usual


def _repository(name: str, revision: str | None) -> hub.Repository:
    return hub.Repository(name.removeprefix(PREFIX + HUB), revision)


def _fetched(name: str, weights: str, revision: str | None) -> tuple[Path, str]:
    """The weights file, downloaded if need be; and `weights` as they are stored, with any commit."""
    if name.startswith(PREFIX + HUB) and weights == PRETRAINED:
        files = _repository(name, revision)
        files.file(CONFIG_FILE)  # The weights must be of this file's commit.
        return files.weights_file(HUB_WEIGHTS), files.pinned(weights)
    architecture = name.removeprefix(PREFIX)
    if name == FOLDER or name.startswith(PREFIX + HUB) or weights not in _tags(architecture):
        return Path(weights), weights
    published, advice = _tags(architecture)[weights], f"Download the weights, and {GIVE_A_FILE}"
    if published.get("hf_hub"):
        repository, _, file = published["hf_hub"].rpartition("/")
        files = hub.Repository(repository, revision, advice)
        return files.weights_file(file or HUB_WEIGHTS), files.pinned(weights)
    with fetching(f"the weights {weights} of {architecture}", advice):
        return Path(_open_clip().pretrained.download_pretrained(published)), weights


# Building a model


def _untrained(config: ClipConfig) -> Any:
    """Not by `create_model`, which would fetch and read files by itself."""
    open_clip, options = _open_clip(), copy.deepcopy(config.model)
    vision, text = options["vision_cfg"], options["text_cfg"]
    vision |= {"timm_model_pretrained": False, "output_tokens": False}
    text |= {"hf_model_pretrained": False, "output_tokens": False}
    is_custom = options.pop("custom_text", False) or text.get("hf_model_name")
    is_custom = is_custom or text.get("text_arch") == "modern" or text.get("variable_text")
    try:
        # A run's random numbers must not depend on whether its cache was full.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            return (open_clip.CustomTextCLIP if is_custom else open_clip.CLIP)(**options)
    except Exception as error:  # open_clip, timm and transformers raise nearly every type.
        raise InputError(f"{config.source}: open_clip cannot build this model: {brief(error)}") from None


def _model(config: ClipConfig, path: Path) -> Any:
    """Both towers, with every tensor loaded, from any of the layouts that open_clip reads."""
    model = _untrained(config)
    state: Any = read_state(path)
    strip_wrappers(state)
    if OPENAI_FACTS[0] in state and not config.model.get("quick_gelu"):
        raise InputError(
            f"{path}: these are OpenAI's weights, which need QuickGELU; {config.source} has GELU."
        )
    try:
        state = _open_clip().convert.convert_state_dict(model, state)  # Apple's layout of MobileCLIP
        if "positional_embedding" in state and not hasattr(model, "positional_embedding"):
            state = _open_clip().model.convert_to_custom_text_state_dict(state)
        for name in ("logit_scale", "logit_bias"):
            if name in state and getattr(model, name) is not None:
                state[name] = state[name].reshape(getattr(model, name).shape)
    except Exception as error:
        raise InputError(f"{path}: these weights are for another network: {brief(error)}") from None
    load_state(model, OrderedDict(state), path, unused=UNUSED)
    return model.eval()


def _tokenizer(config: ClipConfig, spec: Spec) -> Any:
    """As `get_tokenizer` makes it, except that transformers may not even offer to run a repository's code."""
    tokenizers, text = _open_clip().tokenizer, config.model["text_cfg"]
    options = {"context_length": text.get("context_length", 77), **(text.get("tokenizer_kwargs") or {})}
    if kind := text.get("tokenizer_type"):
        raise InputError(f"{config.source}: the tokenizer_type {kind!r:.80} is not supported.")
    source = text.get("hf_tokenizer_name")
    if source and spec.name == FOLDER:
        source = Path(str(spec.weights)).parent
    elif source and not hub.is_folder(str(source)):
        revision = spec.revision if spec.name == f"{PREFIX}{HUB}{source}" else None
        source = hub.Repository(str(source), revision).tokenizer_folder()
    try:
        if not source:
            return tokenizers.SimpleTokenizer(**options)
        mode = text.get("tokenizer_mode")
        return tokenizers.HFTokenizer(str(source), tokenizer_mode=mode, trust_remote_code=False, **options)
    except Exception as error:
        raise InputError(f"Cannot load the tokenizer of {source or config.source}: {brief(error)}") from None
