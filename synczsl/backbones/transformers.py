"""transformers' image encoders, such as DINOv2, ViT and ResNet, and its image-text models CLIP and SigLIP.

A backbone's name is its repository's, or LOCAL and its folder's. transformers takes seconds to import, so
each function imports it only when called. It is given only local files, and may run no code of theirs.
"""

import hashlib
import inspect
import logging
import math
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from synczsl.backbones import hub, vit
from synczsl.backbones.adapter import HUB, Adapter, Fields, Spec, TextTower, matches, require
from synczsl.backbones.weights import PRETRAINED, file_digest, json_digest, mismatch
from synczsl.errors import InputError, brief
from synczsl.runtime.progress import Report

log = logging.getLogger(__name__)

LOCAL = "local-dir/"
IMAGE_TEXT_TYPES = ("clip", "siglip", "siglip2")  # as a configuration's `model_type`
WEIGHTS_FILE, INDEX_FILE = "model.safetensors", "model.safetensors.index.json"
ONLY_DATA: dict[str, Any] = {"local_files_only": True, "trust_remote_code": False}


class TransformersAdapter(Adapter):
    choice = HUB
    library = "transformers"
    name_pattern = hub.REPOSITORY
    resizes_whole_photo = True
    rounds_crop_down = True

    def resolve(self, given: Fields, config: Mapping[str, Any]) -> Fields:
        """Also the preprocessing and the digest, which come with finding the model. It builds no network."""
        for key in ("weights", "args"):
            require(not given.get(key), key, given.get(key), f"left out, since {given['name']} has its own")
        files = hub.files_of(given["name"], config.get("revision"))
        _config(files)  # A model of another kind is refused before its weights are fetched.
        steps = _preprocessing(files)
        if type(given.get("crop")) is int:  # Another crop keeps its share of the picture.
            steps["resize"] = round(steps["resize"] * given["crop"] / steps["crop"])
        if isinstance(files, hub.Repository):
            place = {"weights": files.pinned(PRETRAINED)}
        else:
            place = {"name": LOCAL + re.sub(r"^\W|[^\w.-]", "_", Path(files.name).resolve().name)}
            place["weights"] = files.name
        args = {"architecture": _architecture(files), "text_tower": is_image_text(files)}
        return steps | given | place | {"args": args, "digest": _digest(files)}

    def check(self, spec: Spec) -> None:
        require(None not in (spec.weights, spec.digest), "weights", None, "given, with their digest")
        is_described = set(spec.args) == {"architecture", "text_tower"}
        require(is_described, "args", spec.args, "the architecture's digest, and whether it has a text tower")

    def moved(self, spec: Spec, place: Path | str) -> Fields:
        """`place` is the model's folder, or a file in it."""
        files = hub.Folder(Path(place).parent if Path(place).is_file() else place)
        _check_unchanged(spec, files)
        return {"weights": files.name}

    def architecture(self, spec: Spec) -> object:
        return spec.args["architecture"]  # A repository and its copy in a folder are one model.

    def has_text_tower(self, spec: Spec) -> bool:
        return bool(spec.args["text_tower"])

    def load(self, spec: Spec, report: Report) -> nn.Module:
        files = _files(spec)
        network = vit.load(hub.read_json(files.file(hub.CONFIG_FILE)), files.file(WEIGHTS_FILE, INDEX_FILE))
        return network or ImageTower(_model(files, without="text_model"))

    def text_tower(self, spec: Spec, device: torch.device) -> TextTower:
        return TransformersTextTower(_files(spec), device)


class ImageTower(nn.Module):
    """Normalised pixels (B, 3, H, W) to what the model's own classifier, or its texts, are compared with."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model = getattr(model, "vision_model", model)
        self.projection = getattr(model, "visual_projection", nn.Identity())  # CLIP's
        arguments = inspect.signature(self.model.forward).parameters
        self.resamples_positions = "interpolate_pos_encoding" in arguments
        self.takes_patches = "spatial_shapes" in arguments
        self.has_class_token = any(name.endswith("cls_token") for name, _ in model.named_parameters())

    def forward(self, pixels: Tensor) -> Tensor:
        if self.takes_patches:
            return _naflex_features(self.model, pixels)
        if self.resamples_positions and pixels.shape[-1] != self.model.config.image_size:
            output = self.model(pixels, interpolate_pos_encoding=True)
        else:
            output = self.model(pixels)
        if output.get("pooler_output") is not None:
            return self.projection(output.pooler_output.flatten(1))
        return output.last_hidden_state[:, 0] if self.has_class_token else output.last_hidden_state


def _naflex_features(model: Any, pixels: Tensor) -> Tensor:
    """SigLIP 2's `forward` for photos of one shape. Its own loops over the shapes, so cannot be exported."""
    patch, side = model.config.patch_size, math.isqrt(model.config.num_patches)
    grid = pixels.unfold(2, patch, patch).unfold(3, patch, patch).permute(0, 2, 3, 4, 5, 1).flatten(3)
    positions = model.embeddings.position_embedding.weight.T.reshape(1, -1, side, side)
    if grid.shape[1:3] != (side, side):
        size = grid.shape[1:3]
        positions = functional.interpolate(positions.float(), size, mode="bilinear", antialias=True)
    tokens = model.embeddings.patch_embedding(grid.flatten(1, 2)) + positions.flatten(2).mT.to(grid.dtype)
    return model.head(model.post_layernorm(model.encoder(inputs_embeds=tokens).last_hidden_state))


class TransformersTextTower:
    def __init__(self, files: hub.Folder, device: torch.device) -> None:
        from transformers import AutoTokenizer

        folder = files.tokenizer_folder()
        with _loading(files, "tokenizer"):
            self.tokenizer = AutoTokenizer.from_pretrained(folder, **ONLY_DATA)
        self.model, self.device = _model(files, without="vision_model").to(device), device
        self.length: int = self.model.config.text_config.max_position_embeddings
        self.logit_scale: float = self.model.logit_scale.exp().item()

    def fits(self, text: str) -> bool:
        return len(self.tokenizer(text.lower(), verbose=False).input_ids) <= self.length

    def embed(self, texts: list[str]) -> Tensor:
        """As in training: in lower case, and padded in full, since SigLIP pools the last position."""
        padding = {"padding": "max_length", "max_length": self.length}
        tokens = self.tokenizer([text.lower() for text in texts], **padding, return_tensors="pt")
        pooled = self.model.text_model(tokens.input_ids.to(self.device)).pooler_output
        return getattr(self.model, "text_projection", nn.Identity())(pooled)


# A model's files


def is_image_text(files: hub.Folder) -> bool:
    return hub.read_json(files.file(hub.CONFIG_FILE)).get("model_type") in IMAGE_TEXT_TYPES


def _files(spec: Spec) -> hub.Folder:
    """Those that a backbone remembers, if they are still the same."""
    files = hub.Repository(spec.name, spec.revision) if spec.revision else hub.Folder(str(spec.weights))
    _check_unchanged(spec, files)
    return files


def _check_unchanged(spec: Spec, files: hub.Folder) -> None:
    is_there = files.find(hub.CONFIG_FILE) is not None
    if not is_there or (_architecture(files), _digest(files)) != (spec.args["architecture"], spec.digest):
        raise InputError(
            f"{files.name} does not hold the backbone that the model was trained with, {spec.label}. "
            "Pass that one's folder as --weights FOLDER."
        )


def _architecture(files: hub.Folder) -> str:
    return json_digest(hub.read_json(files.file(hub.CONFIG_FILE)))


def _digest(files: hub.Folder) -> str:
    """The SHA-256 of the weights file, or of its shards' digests. This fetches them."""
    path = files.find(WEIGHTS_FILE, INDEX_FILE)
    if path is None:
        raise InputError(
            f"{files.name} has no {WEIGHTS_FILE}, and pickled weights are not loaded. Save the model with "
            "transformers' save_pretrained(FOLDER), and give features=FOLDER."
        )
    if path.name == WEIGHTS_FILE:
        blob = path.resolve().name  # The hub's cache names a large file by its SHA-256.
        return blob if matches("[0-9a-f]{64}", blob) else file_digest(path)
    shards = hub.read_json(path).get("weight_map")
    if not isinstance(shards, dict) or not all(matches(r"[\w.-]+\.safetensors", x) for x in shards.values()):
        raise InputError(f"{path}: its weight_map must name safetensors files beside it.")
    digests = [file_digest(files.file(name)) for name in sorted(set(shards.values()))]
    return hashlib.sha256("".join(digests).encode()).hexdigest()


@contextmanager
def _loading(files: hub.Folder, part: str) -> Iterator[None]:
    """Keep transformers from listing the unused heads, and from drawing on a run's random numbers."""
    from transformers.utils import logging as its_logging

    verbosity, had_bars = its_logging.get_verbosity(), its_logging.is_progress_bar_enabled()
    its_logging.set_verbosity(logging.CRITICAL)
    its_logging.disable_progress_bar()
    try:
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            yield
    except Exception as error:  # It raises nearly every type.
        raise InputError(f"transformers cannot load the {part} of {files.name}: {brief(error)}") from None
    finally:
        its_logging.set_verbosity(verbosity)
        if had_bars:
            its_logging.enable_progress_bar()


def _config(files: hub.Folder) -> Any:
    """The configuration, if it is of an image encoder whose code is transformers' own."""
    import transformers

    path = files.file(hub.CONFIG_FILE)
    kind = str(hub.read_json(path).get("model_type"))
    if kind not in transformers.CONFIG_MAPPING:
        raise InputError(
            f"{files.name} is a {kind!r:.80} model, which transformers {transformers.__version__} lacks. "
            "A repository's own code is never run. If the model is new, upgrade transformers."
        )
    with _loading(files, "configuration"):
        config = transformers.CONFIG_MAPPING[kind].from_json_file(path)
        model_class = transformers.MODEL_MAPPING.get(type(config), None)
    takes_images = getattr(model_class, "main_input_name", None) == "pixel_values"
    is_encoder = not (config.sub_configs or getattr(config, "is_encoder_decoder", False))
    if not (kind in IMAGE_TEXT_TYPES or (takes_images and is_encoder)):
        raise InputError(
            f"{files.name} is a {kind} model, which is neither an image encoder nor a CLIP or SigLIP model. "
            "Choose one such as facebook/dinov2-small or google/siglip-base-patch16-224."
        )
    return config


def _preprocessing(files: hub.Folder) -> Fields:
    """The steps of the model's image processor, in the keys of a `Backbone`."""
    from transformers import AutoImageProcessor

    folder = files.file("preprocessor_config.json", "processor_config.json").parent
    with _loading(files, "image processor"):
        processor = AutoImageProcessor.from_pretrained(folder, **ONLY_DATA)
        scale = 255 * processor.rescale_factor if processor.do_rescale else 255
        mean, std = (processor.image_mean, processor.image_std) if processor.do_normalize else (0.0, 1.0)
        steps = {"mean": mean, "std": std, "interpolation": Image.Resampling(processor.resample).name.lower()}
        steps |= _framing(processor, files.name)
    if not math.isclose(scale, 1, rel_tol=1e-4) or getattr(processor, "do_flip_channel_order", False):
        raise InputError(f"{files.name} takes other pixels than red, green and blue from 0 to 1.")
    return steps


def _framing(processor: Any, name: str) -> Fields:
    if getattr(processor, "max_num_patches", None):
        side = math.isqrt(processor.max_num_patches) * processor.patch_size
        log.warning("%s can keep a photo's shape, but here gets squares of %d pixels.", name, side)
        return {"resize": side, "crop": side, "squash": True}
    size = {key: side for key, side in dict(processor.size).items() if side}
    side = size.get("shortest_edge") or size["height"]
    if getattr(processor, "crop_pct", None) and "shortest_edge" in size:  # ConvNeXt's rule, and ResNet's
        if side >= 384:
            return {"resize": side, "crop": side, "squash": True}
        return {"resize": int(side / processor.crop_pct), "crop": side, "squash": False}
    crop = dict(processor.crop_size) if processor.do_center_crop else size
    steps = {"resize": side, "crop": crop.get("height", side), "squash": "height" in size}
    if crop.get("width") != crop.get("height"):
        steps |= {"crop_width": crop["width"], "resize_width": size.get("width", side)}
    return steps


def _model(files: hub.Folder, without: str) -> Any:
    """The model in float32, with no weight left random, and `without` one of its towers, if it has two."""
    from transformers import AutoModel

    config, folder = _config(files), files.file(hub.CONFIG_FILE).parent
    if hasattr(config, "mask_ratio"):  # A masked autoencoder would hide patches at random.
        config.mask_ratio = 0.0
    options = {"use_safetensors": True, "dtype": torch.float32, **ONLY_DATA}
    options |= {"ignore_mismatched_sizes": True, "output_loading_info": True}  # They are refused below.
    with _loading(files, "weights"):
        model, loaded = AutoModel.from_pretrained(folder, config=config, **options)
    if hasattr(model, without):
        delattr(model, without)
    if hasattr(getattr(model, "pooler", None), "dense"):  # ViT's, which its classifiers do not train
        model.pooler = None
    unfilled = {*loaded["missing_keys"], *(name for name, *_ in loaded["mismatched_keys"])}
    if faults := mismatch(sorted(unfilled & set(model.state_dict())), [], ()):
        raise InputError(f"{files.name}: its weights do not fit its {hub.CONFIG_FILE}. Tensors: {faults}.")
    return model.eval()
