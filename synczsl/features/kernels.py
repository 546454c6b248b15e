"""Layers rewritten for speed: batch norms folded away, and linear layers on oneDNN's kernels or in 8 bits.

PyTorch ships oneDNN, but its `nn.Linear` uses MKL in float32, and lays the weights out anew at every call.
Each function here changes a network in place, and leaves the memory of its weights as it was.
"""

import math
import platform
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from synczsl.backbones.vit import Attention

USUAL_ROWS = 256  # tokens in one product; oneDNN chooses the weights' layout by it
# oneDNN takes inputs from 0 to 255, of which one stands for zero. Activations are never far below zero.
ZERO_POINT, ACTIVATED_ZERO_POINT = 128, 32


def linear_layers(network: nn.Module) -> dict[str, nn.Linear]:
    """By name. Subclasses are left out, since they may do more."""
    return {name: layer for name, layer in network.named_modules() if type(layer) is nn.Linear}


class PackedLinear(nn.Module):
    """A linear layer whose weights are laid out once. It may apply the GELU that follows it, too."""

    def __init__(self, layer: nn.Linear) -> None:
        super().__init__()
        self.weight, self.bias = layer.weight, layer.bias  # Some attention layers read these.
        self.packed = torch.ops.mkldnn._reorder_linear_weight(layer.weight.contiguous(), USUAL_ROWS)
        self.activation, self.approximation = "none", ""

    def forward(self, inputs: Tensor) -> Tensor:
        arguments: Any = self.packed, self.bias, self.activation, [], self.approximation
        return torch.ops.mkldnn._linear_pointwise(inputs.to(self.weight.dtype), *arguments).to(inputs.dtype)


def should_pack() -> bool:
    """Whether oneDNN has the best kernels here. With AVX2 alone, MKL's are a fifth faster.

    oneDNN claims bfloat16 wherever it may use AVX-512, which MKL leaves idle on AMD's processors.
    """
    is_x86 = platform.machine() in ("x86_64", "AMD64")
    return is_x86 and torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def pack(network: nn.Module) -> None:
    """Make each linear layer a `PackedLinear`. In a sequence, it takes over a GELU that comes next."""
    for name, layer in linear_layers(network).items():
        network.set_submodule(name, PackedLinear(layer))
    sequences: list[Any] = [each for each in network.modules() if type(each).forward is nn.Sequential.forward]
    for sequence in sequences:
        for place, (first, second) in enumerate(pairwise(list(sequence))):
            if isinstance(first, PackedLinear) and type(second) is nn.GELU:
                first.activation, first.approximation = "gelu", second.approximate
                sequence[place + 1] = nn.Identity()


class SigmoidGELU(nn.Module):
    """The GELU with tanh, in under half of PyTorch's time: x (1 + tanh u) / 2 is x · sigmoid(2 u).

    u = √(2 / π) (x + 0.044715 x³).
    """

    def forward(self, inputs: Tensor) -> Tensor:
        slope = 2 * math.sqrt(2 / math.pi)
        factors = torch.addcmul(inputs.new_tensor(slope), inputs, inputs, value=0.044715 * slope)
        return factors.mul_(inputs).sigmoid_().mul_(inputs)


def avoid_tanh(network: nn.Module) -> None:
    """Make each GELU with tanh a `SigmoidGELU`."""
    for name, layer in list(network.named_modules()):
        if type(layer) is nn.GELU and layer.approximate == "tanh":
            network.set_submodule(name, SigmoidGELU())


def attend_in_bfloat16(network: nn.Module) -> None:
    """Put attention on oneDNN. The fused kernel uses MKL, and takes twice as long on AMD."""
    for layer in network.modules():
        if isinstance(layer, Attention):
            layer.kernel = _bfloat16_attention


def _bfloat16_attention(*projections: Tensor) -> Tensor:
    """softmax(Q Kᵀ / √d) V, for Q, K and V of shape (B, heads, tokens, d)."""
    queries, keys, values = (
        each.to(torch.bfloat16, copy=True, memory_format=torch.contiguous_format) for each in projections
    )
    scores = queries.mul_(queries.shape[-1] ** -0.5) @ keys.mT
    weights = scores.to_mkldnn().softmax(-1).to_dense()
    return (weights @ values).to(projections[0].dtype)


class Int8Linear(nn.Module):
    """A linear layer with 8-bit products: y = s · (round(x / s) · round(W / t)ᵀ) · t + b.

    t is a scale for each row of W. s is one for each token x, found as it passes: the least that keeps
    x / s + `zero_point` from 0 to 255. So nothing is calibrated on photos, and no token depends on another.
    """

    def __init__(
        self, weight: Tensor, bias: Tensor | None, largest_weight: int, zero_point: int = ZERO_POINT
    ) -> None:
        super().__init__()
        self.weight, self.bias, self.zero_point = weight, bias, zero_point
        self.scales = weight.abs().amax(1).clamp_min(1e-30) / largest_weight
        self.zero_points = torch.zeros_like(self.scales, dtype=torch.int64)
        self.rounding = torch.full_like(weight[0], zero_point + 0.5)  # A cast rounds down.
        rounded = (weight / self.scales[:, None]).round_().to(torch.int8).contiguous()
        self.packed = torch.ops.onednn.qlinear_prepack(rounded, [USUAL_ROWS, weight.shape[1]])

    def forward(self, inputs: Tensor) -> Tensor:
        """Steps are few, since at each one the streams wait for Python's lock."""
        below, above = self.zero_point, 255 - self.zero_point
        spans = torch.maximum(inputs.amax(-1, keepdim=True), inputs.amin(-1, keepdim=True) * (-above / below))
        shifted = torch.addcdiv(self.rounding, inputs, spans, value=above)
        rounded = shifted.to(torch.int16).to(torch.uint8)  # The direct cast is four times slower.
        weights = self.packed, self.scales, self.zero_points, None
        as_float32: Any = 1.0, 0, torch.float32, "none", [], ""
        products = torch.ops.onednn.qlinear_pointwise(rounded, 1 / above, below, *weights, *as_float32)
        if self.bias is None:
            return products.mul_(spans)  # A token of zeros was rounded to anything, and is zero again.
        return torch.addcmul(self.bias, products, spans, out=products)


@cache
def largest_int8_weight() -> int:
    """127; or 64 on a processor without VNNI, which adds pairs of products in 16 bits and would overflow."""
    ones = torch.ones(64, 64, device="cpu", dtype=torch.float32)
    sums = Int8Linear(ones, None, 127)(ones)
    return 127 if torch.allclose(sums, sums.new_tensor(64)) else 64


def quantise(network: nn.Module, dtype: torch.dtype) -> None:
    """Make each linear layer an `Int8Linear`, but for those of the first MLP, which are packed in `dtype`.

    In SigLIP, that one MLP would cause more error than all other layers together.
    """
    layers = linear_layers(network)
    mlps = [(first, second) for first, second in pairwise(layers) if _is_mlp(layers[first], layers[second])]
    spared, activated = mlps[0] if mlps else (), {second for _, second in mlps}
    for name, layer in layers.items():
        if name not in spared:
            zero_point = ACTIVATED_ZERO_POINT if name in activated else ZERO_POINT
            network.set_submodule(
                name, Int8Linear(layer.weight, layer.bias, largest_int8_weight(), zero_point)
            )
        elif should_pack():
            network.set_submodule(name, PackedLinear(layer.to(dtype)))
    for activation in network.modules():
        if type(activation) is nn.GELU:
            activation.approximate = "none"  # Twice as fast as the one with tanh, and within 0.0005 of it.


def _is_mlp(first: nn.Linear, second: nn.Linear) -> bool:
    """Whether the first widens the tokens, and the second narrows them again."""
    return first.in_features == second.out_features < first.out_features == second.in_features


# Folding batch normalisation into the convolution before it, which spares a pass over each feature map


@contextmanager
def watching_for_pairs(network: nn.Module) -> Iterator[dict[str, str]]:
    """While `network` runs, collect the name of each batch norm that takes a convolution's output, and its.

    Watching a pass works for networks that cannot be traced. It does not show whether anything else reads
    that output, so the caller must check the folded network against the original.
    """
    names = {layer: name for name, layer in network.named_modules()}
    pairs: dict[str, str] = {}
    latest: dict[str, Tensor] = {}  # the last convolution's name and output

    def after_convolution(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        latest.clear()
        latest[names[layer]] = output

    def before_norm(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        for name, output in latest.items():
            if inputs and inputs[0] is output:
                pairs[names[layer]] = name

    with ExitStack() as hooks:
        for layer in names:
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_hook(after_convolution))
            elif type(layer) is nn.BatchNorm2d and layer.track_running_stats:  # A subclass may do more.
                hooks.enter_context(layer.register_forward_pre_hook(before_norm))
        yield pairs


def fold(network: nn.Module, pairs: dict[str, str]) -> None:
    """Give each pair's convolution new weights that include its batch norm, and remove that."""
    for norm_name, convolution_name in pairs.items():
        norm: Any = network.get_submodule(norm_name)
        convolution: Any = network.get_submodule(convolution_name)
        statistics = norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias
        fused = fuse_conv_bn_weights(convolution.weight, convolution.bias, *statistics)
        convolution.weight, convolution.bias = fused
        network.set_submodule(norm_name, nn.Identity())
