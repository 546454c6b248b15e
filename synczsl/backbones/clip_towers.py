"""The two towers of an open_clip model, built, and its tokenizer."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from synczsl.backbones import clip_sources
from synczsl.backbones.backbone import Backbone
from synczsl.backbones.clip_config import INSTALL, ClipConfig, library
from synczsl.backbones.weights import load_state, read_state, strip_wrappers
from synczsl.errors import InputError, brief

Tokenizer = Callable[..., Tensor]

# Stored by some checkpoints beside the weights. Only OpenAI's own have the first three.
OPENAI_FACTS = ("input_resolution", "context_length", "vocab_size")
UNUSED = (*OPENAI_FACTS, "text.transformer.embeddings.position_ids")


def image_tower(backbone: Backbone) -> nn.Module:
    """Normalised pixels (B, 3, crop, crop) to embeddings (B, D), as `encode_image` gives them."""
    return _load(*_locate(backbone)).visual


def text_tower(backbone: Backbone) -> tuple[Any, Tokenizer]:
    """The model without its image tower, which keeps `encode_text` and `logit_scale`; and its tokenizer."""
    config, path = _locate(backbone)
    tokenizer = _tokenizer(config, path.parent if backbone.name == clip_sources.FOLDER else None)
    model = _load(config, path)
    del model.visual
    return model, tokenizer


def _locate(backbone: Backbone) -> tuple[ClipConfig, Path]:
    architecture = backbone.args["architecture"]
    return clip_sources.locate(backbone.name, str(backbone.weights), backbone.digest, architecture)


def _load(config: ClipConfig, path: Path) -> Any:
    model = _untrained(config)
    _fill(model, config, path)
    return model.eval()


def _untrained(config: ClipConfig) -> Any:
    """Not by `create_model`, which would fetch and read files by itself."""
    open_clip, options = library(), copy.deepcopy(config.model)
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


def _fill(model: Any, config: ClipConfig, path: Path) -> None:
    """Load every tensor, from any of the layouts that open_clip reads."""
    state: Any = read_state(path)
    strip_wrappers(state)
    if OPENAI_FACTS[0] in state and not config.model.get("quick_gelu"):
        raise InputError(
            f"{path}: these are OpenAI's weights, which need QuickGELU; {config.source} has GELU."
        )
    try:
        state = library().convert.convert_state_dict(model, state)  # Apple's layout of MobileCLIP
        if "positional_embedding" in state and not hasattr(model, "positional_embedding"):
            state = library().model.convert_to_custom_text_state_dict(state)
        for name in ("logit_scale", "logit_bias"):
            if name in state and getattr(model, name) is not None:
                state[name] = state[name].reshape(getattr(model, name).shape)
    except Exception as error:
        raise InputError(f"{path}: these weights are for another network: {brief(error)}") from None
    load_state(model, OrderedDict(state), path, unused=UNUSED)


def _tokenizer(config: ClipConfig, folder: Path | None) -> Tokenizer:
    """As `get_tokenizer` makes it, except that transformers may not even offer to run a repository's code."""
    tokenizers, text = library().tokenizer, config.model["text_cfg"]
    options = {"context_length": text.get("context_length", 77), **(text.get("tokenizer_kwargs") or {})}
    if kind := text.get("tokenizer_type"):
        raise InputError(f"{config.source}: the tokenizer_type {kind!r:.80} is not supported.")
    source = text.get("hf_tokenizer_name")
    try:
        if not source:
            return tokenizers.SimpleTokenizer(**options)
        mode = text.get("tokenizer_mode")
        source = str(folder or source)
        return tokenizers.HFTokenizer(source, tokenizer_mode=mode, trust_remote_code=False, **options)
    except ImportError as error:
        raise InputError(
            f"The tokenizer of {config.source} needs a package ({brief(error)}). {INSTALL}"
        ) from None
    except Exception as error:
        raise InputError(
            f"Cannot load the tokenizer of {source or config.source} ({brief(error)}). With no network, "
            "give features.name a folder that holds the model with its tokenizer's files."
        ) from None
