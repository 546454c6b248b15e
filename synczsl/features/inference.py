"""An `Encoder` made fast for extraction: low precision, folded batch norm, channels last."""

import copy
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.fusion import fuse_conv_bn_weights

from synczsl.backbones.backbone import Backbone
from synczsl.errors import InputError
from synczsl.features.encoder import Encoder
from synczsl.runtime.devices import has_bfloat16

log = logging.getLogger(__name__)

# Distances from the original's features, as shares of their length. 0.1 is a cosine of 0.995.
MOST_DRIFT = 0.1
MOST_FOLDING_ERROR = 1e-3


def precision_on(device: torch.device, backbone: Backbone) -> str:
    """The name of the type that the backbone's `precision` comes to on `device`."""
    if backbone.precision == "float32":
        return "float32"
    if device.type == "cuda":
        is_bfloat16 = backbone.precision == "bfloat16" and torch.cuda.is_bf16_supported()
        return "bfloat16" if is_bfloat16 else "float16"
    return "bfloat16" if device.type == "cpu" and has_bfloat16() else "float32"


class FastEncoder:
    """(B, 3, crop, crop) pixels in [0, 1] to a (B, D) float32 array, with no gradients.

    A faster copy of the encoder serves if it gives the original's features for a fixed test picture. So
    the choice depends on the backbone, and on no photo. With `precision=float32` only the original runs.
    """

    def __init__(self, encoder: Encoder, device: torch.device) -> None:
        backbone = encoder.backbone
        self.original, self.precision = encoder.to(device), precision_on(device, backbone)
        self.faster: Encoder | None = None
        self._has_warned = False
        if backbone.precision == "bfloat16" and self.precision != "bfloat16":
            log.warning("This device has no bfloat16, so features are extracted in %s.", self.precision)
        if backbone.precision != "float32":
            self.faster = self._checked_copy(_test_picture(backbone.input_size).to(device))

    def __call__(self, pixels: Tensor) -> np.ndarray:
        if self.faster is None:
            return _encode(self.original, pixels)
        try:
            features = _encode(self.faster, pixels)
        except InputError:  # If the precision is not the cause, the original raises it again.
            features = _encode(self.original, pixels)
            self._warn("fails on some images")
        overflowed = ~np.isfinite(features).all(axis=1)
        if overflowed.any():
            features[overflowed] = _encode(self.original, pixels[overflowed.nonzero()[0].tolist()])
            self._warn("overflows on some images")
        return features

    def _checked_copy(self, picture: Tensor) -> Encoder | None:
        with watching_for_pairs(self.original) as pairs:
            expected = _encode(self.original, picture)
        try:
            faster = self._folded(pairs, picture, expected) or _copy(self.original)
            faster.input_dtype = getattr(torch, self.precision)
            faster.network.to(faster.input_dtype)
            for layer in faster.modules():
                if isinstance(layer, nn.Conv2d):
                    layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
            drift = _distance(_encode(faster, picture), expected)
        except Exception:  # The network may be anyone's code.
            self._warn("fails")
            return None
        if not drift <= MOST_DRIFT:
            self._warn(f"drifts by {drift:.0%}" if np.isfinite(drift) else "overflows")
            return None
        return faster

    def _folded(self, pairs: dict[str, str], picture: Tensor, expected: np.ndarray) -> Encoder | None:
        """A copy with its batch norms folded, if it has any and that changes no feature."""
        if not pairs:
            return None
        try:
            folded = _copy(self.original)
            fold(folded, pairs)
            return folded if _distance(_encode(folded, picture), expected) <= MOST_FOLDING_ERROR else None
        except Exception:
            return None

    def _warn(self, fault: str) -> None:
        if self.precision != "float32" and not self._has_warned:
            label = self.original.label
            log.warning("In %s the backbone %s %s, and falls back to float32.", self.precision, label, fault)
        self._has_warned = True


def _copy(encoder: Encoder) -> Encoder:
    """The copy shares the weights' memory, so they may be replaced but not changed in place."""
    shared = {id(weight): nn.Parameter(weight.data, requires_grad=False) for weight in encoder.parameters()}
    return copy.deepcopy(encoder, shared)


def _test_picture(size: tuple[int, int]) -> Tensor:
    """(1, 3, *size) of seeded noise that has, as photos do, detail at every scale."""
    generator = torch.Generator().manual_seed(0)
    layers = [torch.rand(1, 3, cells, cells, generator=generator, device="cpu") for cells in (3, 9, 27, 81)]
    picture = torch.stack([functional.interpolate(layer, size) for layer in layers]).mean(0)
    return picture.contiguous(memory_format=torch.channels_last)


def _distance(features: np.ndarray, expected: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        error = np.linalg.norm(features.astype(np.float64) - expected)
        return float(error / np.linalg.norm(expected.astype(np.float64))) if error else 0.0


def _encode(encoder: Encoder, pixels: Tensor) -> np.ndarray:
    try:
        with torch.inference_mode():
            return encoder(pixels).cpu().numpy()
    except InputError:
        raise
    except torch.OutOfMemoryError:
        raise InputError(f"Out of memory on {len(pixels)} images. Lower features.batch_size.") from None
    except Exception as error:  # The network may be anyone's code.
        if not pixels.is_contiguous():  # Code that calls `view` needs channels first.
            return _encode(encoder, pixels.contiguous())
        advice = "Check features.crop and features.method."
        if encoder.sizes:
            advice = "A network with a fixed input size, as most transformers are, takes no features.sizes."
        raise InputError(
            f"The backbone {encoder.label} failed on pixels of shape {tuple(pixels.shape)}: {error!r}. "
            + advice
        ) from None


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
        statistics = norm.running_mean, norm.running_var, norm.eps
        convolution.weight, convolution.bias = fuse_conv_bn_weights(
            convolution.weight, convolution.bias, *statistics, norm.weight, norm.bias
        )
        network.set_submodule(norm_name, nn.Identity())
