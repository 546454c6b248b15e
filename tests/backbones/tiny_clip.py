"""A very small open_clip model with random weights, since tests cannot fetch a real one."""

import json
import math
from pathlib import Path

import open_clip
import torch
from safetensors.torch import save_file

WIDTH, SIDE, LOGIT_SCALE = 16, 32, 50.0
WEIGHTS = "open_clip_model.safetensors"
MODEL = {
    "embed_dim": WIDTH,
    "vision_cfg": {"image_size": SIDE, "patch_size": 8, "width": 16, "head_width": 8, "layers": 1},
    "text_cfg": {"context_length": 77, "vocab_size": 49408, "width": 16, "heads": 2, "layers": 1},
}
PREPROCESS = {"mean": [0.4, 0.5, 0.6], "std": [0.2, 0.3, 0.25]}


def write_tiny_clip(folder, seed=0, *, model=None, preprocess=None) -> Path:
    """Save the model in `folder`, for `local-dir:`, and return that. Its tokenizer ships with open_clip.

    `model` and `preprocess` replace keys of its configuration.
    """
    folder, model = Path(folder), MODEL | (model or {})
    folder.mkdir(parents=True, exist_ok=True)
    options = dict(model)
    kind = open_clip.CustomTextCLIP if options.pop("custom_text", False) else open_clip.CLIP
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        network = kind(**options, init_logit_scale=math.log(LOGIT_SCALE))
    save_file(network.state_dict(), folder / WEIGHTS)
    config = {"model_cfg": model, "preprocess_cfg": PREPROCESS | (preprocess or {})}
    (folder / "open_clip_config.json").write_text(json.dumps(config))
    return folder
