"""The image towers of DINOv2 and SigLIP in plain PyTorch, filled from transformers' weights files.

These two are what `fit` uses. Importing transformers takes longer than all the rest of a prediction, so they
do without it. The tests hold them to its outputs. Any other model, or variant, is left to transformers.
"""

import math
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from torch.nn import functional

# What transformers takes for the keys that a configuration leaves out.
DEFAULTS: dict[str, Any] = {"hidden_size": 768, "num_hidden_layers": 12, "num_attention_heads": 12}
DEFAULTS |= {"layer_norm_eps": 1e-6, "image_size": 224}
DINOV2_DEFAULTS: dict[str, Any] = DEFAULTS | {"patch_size": 14, "mlp_ratio": 4, "hidden_act": "gelu"}
SIGLIP_DEFAULTS = DEFAULTS | {"patch_size": 16, "intermediate_size": 3072, "hidden_act": "gelu_pytorch_tanh"}
GELU_APPROXIMATIONS = {"gelu": "none", "gelu_pytorch_tanh": "tanh"}

UNUSED_TENSORS = r"text_model\.|logit_|classifier\.|.*mask_token"
RENAMED = {  # in this order: patterns in a file's names, and ours
    r"^(vision_model|dinov2)\.": "",
    r"^embeddings\.patch_embedding(s\.projection)?": "patches",
    r"^embeddings\.position_embedding(s|\.weight)": "positions",
    r"^embeddings\.cls_token": "class_token",
    r"^encoder\.layers?": "blocks",
    r"self_attn|attention\.attention": "attention",
    r"in_proj_": "projections.",
    r"q_proj": "query",
    r"k_proj": "key",
    r"v_proj": "value",
    r"out_proj|output\.dense": "output",
    r"layer_scale(\d)\.lambda1": r"scale\1",
    r"layer_norm(\d)": r"norm\1",
    r"(post_)?layernorm": "norm",
    r"fc1": "0",
    r"fc2": "2",
}

Config = Mapping[str, Any]


def _norm(config: Config) -> nn.LayerNorm:
    return nn.LayerNorm(config["hidden_size"], config["layer_norm_eps"])


def _mlp(config: Config) -> nn.Sequential:
    width, inner = config["hidden_size"], config["intermediate_size"]
    gelu = nn.GELU(GELU_APPROXIMATIONS[config["hidden_act"]])
    return nn.Sequential(nn.Linear(width, inner), gelu, nn.Linear(inner, width))


class Attention(nn.Module):
    """Multi-head attention among tokens (B, T, D). It gives a row for each of `queries`, a slice of them."""

    def __init__(self, config: Config) -> None:
        super().__init__()
        width, self.heads = config["hidden_size"], config["num_attention_heads"]
        self.projections, self.output = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.kernel: Callable[..., Tensor] = functional.scaled_dot_product_attention

    def forward(self, tokens: Tensor, queries: slice) -> Tensor:
        query, key, value = self.projections(tokens).unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = self.kernel(query[:, :, queries], key, value)
        return self.output(attended.transpose(1, 2).flatten(2))


class Block(nn.Module):
    """x += scale1 · attention(norm1(x)), and then x += scale2 · mlp(norm2(x)). SigLIP has no scales."""

    def __init__(self, config: Config, has_scales: bool) -> None:
        super().__init__()
        width, self.attention = config["hidden_size"], Attention(config)
        self.norm1, self.norm2, self.mlp = _norm(config), _norm(config), _mlp(config)
        self.scale1 = nn.Parameter(torch.empty(width)) if has_scales else None
        self.scale2 = nn.Parameter(torch.empty(width)) if has_scales else None

    def forward(self, tokens: Tensor, kept: int | None = None) -> Tensor:
        """(B, T, D) to the same; or to (B, kept, D), which spares the work for the later tokens."""
        tokens = _added(tokens[:, :kept], self.attention(self.norm1(tokens), slice(kept)), self.scale1)
        return _added(tokens, self.mlp(self.norm2(tokens)), self.scale2)


def _added(tokens: Tensor, update: Tensor, scale: Tensor | None) -> Tensor:
    return tokens + update if scale is None else torch.addcmul(tokens, update, scale)


class AttentionPooling(nn.Module):
    """SigLIP's head: a learned probe attends to the tokens (B, T, D), and gives (B, D).

    With one query q, no token x need be projected: its score is ⟨Kᵀ q, x⟩, and V follows the weighted mean.
    The keys' bias cancels in the softmax.
    """

    def __init__(self, config: Config) -> None:
        super().__init__()
        self.probe = nn.Parameter(torch.empty(1, 1, config["hidden_size"]))
        self.attention, self.norm, self.mlp = Attention(config), _norm(config), _mlp(config)

    def forward(self, tokens: Tensor) -> Tensor:
        projections, by_head = self.attention.projections, (3, self.attention.heads, -1)
        to_query, to_key, to_value = projections.weight.unflatten(0, by_head)
        query_bias, _, value_bias = projections.bias.unflatten(0, by_head)
        query = (to_query @ self.probe.flatten() + query_bias) / math.sqrt(to_query.shape[1])
        scores = (query[:, None] @ to_key)[:, 0] @ tokens.mT  # (B, heads, T)
        values = torch.einsum("bhw,hdw->bhd", scores.softmax(-1) @ tokens, to_value) + value_bias
        pooled = self.attention.output(values.flatten(1))
        return pooled + self.mlp(self.norm(pooled))


class VisionTransformer(nn.Module):
    """Normalised pixels (B, 3, H, W) to features (B, D): DINOv2's class token, or SigLIP's pooled tokens."""

    def __init__(self, config: Config, is_dinov2: bool) -> None:
        super().__init__()
        width, patch = config["hidden_size"], config["patch_size"]
        cells = (config["image_size"] // patch) ** 2
        self.patches = nn.Conv2d(3, width, patch, stride=patch)
        self.class_token = nn.Parameter(torch.empty(1, 1, width)) if is_dinov2 else None
        self.positions = nn.Parameter(torch.empty((1, 1 + cells, width) if is_dinov2 else (cells, width)))
        self.blocks = nn.ModuleList(Block(config, is_dinov2) for _ in range(config["num_hidden_layers"]))
        self.norm = _norm(config)
        self.head = nn.Identity() if is_dinov2 else AttentionPooling(config)

    def forward(self, pixels: Tensor) -> Tensor:
        grid = self.patches(pixels)
        tokens = grid.flatten(2).mT + self._positions_of(*grid.shape[2:])
        if self.class_token is not None:
            first = self.class_token + self.positions[:, :1]
            tokens = torch.cat([first.expand(tokens.shape[0], -1, -1), tokens], dim=1)
        for block in self.blocks[:-1]:
            tokens = block(tokens)
        if self.class_token is not None:
            return self.norm(self.blocks[-1](tokens, kept=1))[:, 0]
        return self.head(self.norm(self.blocks[-1](tokens)))

    def _positions_of(self, rows: int, columns: int) -> Tensor:
        """(rows × columns, D): the patches' position embeddings, resampled from the grid of training."""
        trained = self.positions if self.class_token is None else self.positions[0, 1:]
        side = math.isqrt(len(trained))
        if (rows, columns) == (side, side):
            return trained
        grid = trained.float().reshape(1, side, side, -1).permute(0, 3, 1, 2)
        return functional.interpolate(grid, (rows, columns), mode="bicubic")[0].flatten(1).T.to(trained.dtype)


def load(config: Config, weights: Path) -> nn.Module | None:
    """The image tower of a config.json and its safetensors file; None if they are of another architecture.

    The weights are mapped into memory, so those of a text tower are never read.
    """
    kind = config.get("model_type")
    try:
        if kind == "dinov2":
            sizes = DINOV2_DEFAULTS | dict(config)
            sizes["intermediate_size"] = int(sizes["hidden_size"] * sizes["mlp_ratio"])
        elif kind == "siglip":
            sizes = SIGLIP_DEFAULTS | config.get("vision_config", {})
        else:
            return None
        with torch.device("meta"):
            network = VisionTransformer(sizes, is_dinov2=kind == "dinov2")
        with safe_open(weights, "pt") as file:
            names = [name for name in file.keys() if not re.match(UNUSED_TENSORS, name)]  # noqa: SIM118
            tensors = {_renamed(name): file.get_tensor(name).float() for name in names}
        for query in [name for name in tensors if ".query." in name]:
            parts = [tensors.pop(query.replace("query", role)) for role in ("query", "key", "value")]
            tensors[query.replace("query", "projections")] = torch.cat(parts)
        network.load_state_dict(tensors, assign=True)
    except (ArithmeticError, AssertionError, KeyError, TypeError, RuntimeError, SafetensorError):
        return None  # transformers knows the variants, and says what is wrong with a damaged model.
    return network.eval()


def _renamed(name: str) -> str:
    for pattern, ours in RENAMED.items():
        name = re.sub(pattern, ours, name)
    return name
