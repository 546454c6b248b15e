"""Where a backbone looked: the product of two maps, as in Guided Grad-CAM (Selvaraju and others, ICCV 2017).

The first is gradient times activation, on the last layer that still has a grid. In a convolutional network
that is the last feature map. In a vision transformer with a class token it is in the last attention, since
the patches' later states no longer reach the features. That map tells classes apart, but each of its cells
sees far beyond its own place. The second, the blurred size of gradient times input, keeps it on the object.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from synczsl.backbones.backbone import Backbone
from synczsl.data.dataset import Images
from synczsl.errors import InputError, brief
from synczsl.features.encoder import Encoder, crop_box, frame
from synczsl.runtime.progress import Progress, Report

BATCH = 4
CELLS = 28  # on each side of a map
FEWEST_FILTERED = 12  # tokens a side; on a coarser grid a lone peak may be the object itself

Score = Callable[[range, Tensor], Tensor]  # from rows and their features (n, D) to the scores (n,) to explain


class Layer(NamedTuple):
    module: nn.Module
    call: int  # A module, such as a ReLU, may run several times in one pass.


def heatmaps(
    images: Images, backbone: Backbone, encoder: Encoder, score: Score, most_pixels: int, report: Report
) -> Iterator[np.ndarray]:
    """Where in each image the backbone found the evidence for a score.

    Parameters
    ----------
    images : Images
    backbone : Backbone
        Its input must be a square.
    encoder : Encoder
        `backbone`, built, on the device to use.
    score : callable
        From some rows of `images` and their features (n, D) to the scores (n,) to explain.
    most_pixels : int
        The longest side of a map.
    report : callable
        Is given the `Progress`.

    Yields
    ------
    ndarray of shape (height, width)
        From 0 to 1, over the whole of one image.
    """
    encoder.requires_grad_(False)
    layer, is_local = None, backbone.adapter.has_local_feature_map
    for start in range(0, len(images), BATCH):
        rows = range(start, min(start + BATCH, len(images)))
        pictures = [images.open(row) for row in rows]
        pixels = _as_pixels(pictures, backbone, encoder.mean.device)
        try:
            if start == 0:
                layer = _last_grid_layer(encoder, pixels[:1])
            grids = _maps(encoder, layer, pixels, partial(score, rows), is_local)
        except RuntimeError as error:  # The network may be anyone's code.
            raise InputError(f"The backbone {encoder.label} gives no heat maps: {brief(error)}") from None
        for grid, picture in zip(grids, pictures, strict=True):
            yield _over_the_picture(grid, picture, backbone, most_pixels)
        report(Progress("heat maps", rows.stop, len(images)))


@torch.enable_grad()
def _maps(
    encoder: Encoder, layer: Layer | None, pixels: Tensor, score: Callable[[Tensor], Tensor], is_local: bool
) -> Tensor:
    """(B, CELLS, CELLS), for `pixels` (B, 3, H, W)."""
    features, activations = _tapped(encoder, layer, pixels.requires_grad_())
    at_layer, at_pixels = torch.autograd.grad(score(features).sum(), [activations, pixels])
    by_layer = _activation_map(activations.detach(), at_layer.nan_to_num(0, 0, 0))
    by_pixels = _input_map(pixels.detach(), at_pixels.nan_to_num(0, 0, 0))
    if layer is None:
        return by_pixels
    return by_layer if is_local else by_layer * by_pixels


def _activation_map(activations: Tensor, gradients: Tensor) -> Tensor:
    grids = _as_grid(gradients * activations).sum(1, keepdim=True)
    if activations.ndim == 3 and grids.shape[-1] >= FEWEST_FILTERED:
        grids = _without_lone_peaks(grids)
    return functional.interpolate(grids, CELLS, mode="bicubic")[:, 0].clamp(min=0)


def _without_lone_peaks(grids: Tensor) -> Tensor:
    """Each cell of (B, 1, side, side) becomes the third largest of the 3 × 3 cells around it.

    A vision transformer keeps what it knows of the whole photo in a few tokens of the background (Darcet and
    others, ICLR 2024), which would outshine the object.
    """
    neighbours = functional.unfold(grids, 3, padding=1)
    return neighbours.topk(3, dim=1).values[:, -1].reshape(grids.shape)


def _input_map(pixels: Tensor, gradients: Tensor) -> Tensor:
    """The input is measured from the picture's median colour, so that black counts as much as white."""
    deviations = pixels - pixels.flatten(2).median(2).values[..., None, None]
    grids = functional.adaptive_avg_pool2d((gradients * deviations).sum(1).abs(), CELLS)
    for _ in range(2):
        grids = functional.avg_pool2d(grids, 3, stride=1, padding=1, count_include_pad=False)
    return grids


def _as_pixels(pictures: Sequence[Image.Image], backbone: Backbone, device: torch.device) -> Tensor:
    frames = np.stack([frame(picture, backbone) for picture in pictures])
    return (torch.from_numpy(frames).to(device).permute(0, 3, 1, 2) / 255).contiguous()


def _has_grid(output: Any) -> bool:
    if not (isinstance(output, Tensor) and output.is_floating_point()):
        return False
    if output.ndim == 3:
        return output.shape[1] >= 4
    return output.ndim == 4 and output.shape[2] > 1 and output.shape[2] in (output.shape[1], output.shape[3])


def _as_grid(output: Tensor) -> Tensor:
    """(B, D, side, side), from that, from (B, side, side, D), or from tokens (B, T, D), patches last."""
    if output.ndim == 3:
        side = math.isqrt(output.shape[1])
        return output[:, -(side**2) :].mT.unflatten(2, (side, side))
    return output if output.shape[2] == output.shape[3] else output.permute(0, 3, 1, 2)


@torch.enable_grad()
def _last_grid_layer(encoder: Encoder, pixel: Tensor) -> Layer | None:
    """The last layer whose grid reaches the features, found on one picture (1, 3, H, W)."""
    found: list[tuple[Layer, Tensor]] = []
    calls: dict[nn.Module, int] = {}

    def note(module: nn.Module, _: Any, output: Any) -> Any:
        calls[module] = calls.get(module, -1) + 1
        if not (_has_grid(output) and len(output) == 1 and output.requires_grad):
            return output
        found.append((Layer(module, calls[module]), output))
        return output.clone()  # A later layer may work in place.

    with ExitStack() as hooks:
        for module in encoder.network.modules():
            if not isinstance(module, nn.Dropout):  # It may be handed attention weights, which are square.
                hooks.enter_context(module.register_forward_hook(note))
        features = encoder(pixel.clone().requires_grad_())
    # Unequal weights, since a normalising layer keeps the features' plain sum fixed.
    total = features[0] @ torch.arange(features.shape[1]).to(features).cos()
    for layer, output in reversed(found):
        (gradient,) = torch.autograd.grad(total, output, retain_graph=True, allow_unused=True)
        if gradient is not None and _as_grid(gradient).flatten(2)[..., 1:].any():
            return layer
    return None


def _tapped(encoder: Encoder, layer: Layer | None, pixels: Tensor) -> tuple[Tensor, Tensor]:
    """The features, and the output of `layer`; with no layer, the pixels stand for it."""
    if layer is None:
        return encoder(pixels), pixels
    outputs: list[Tensor] = []

    def tap(_: nn.Module, __: Any, output: Tensor) -> Tensor:
        outputs.append(output)
        return output.clone() if len(outputs) == layer.call + 1 else output

    with layer.module.register_forward_hook(tap):
        return encoder(pixels), outputs[layer.call]


def _over_the_picture(grid: Tensor, picture: Image.Image, backbone: Backbone, most_pixels: int) -> np.ndarray:
    """`grid` (side, side), smoothly enlarged, and zero where the network saw nothing."""
    scale = min(most_pixels / max(picture.size), 1)
    width, height = (max(round(scale * side), 1) for side in picture.size)
    left, top, right, bottom = (round(scale * edge) for edge in crop_box(picture, backbone))
    cells = Image.fromarray(grid.float().cpu().numpy())
    whole = Image.new("F", (width, height))
    size = max(right - left, 1), max(bottom - top, 1)
    whole.paste(cells.resize(size, Image.Resampling.BICUBIC), (left, top))
    values = np.asarray(whole).clip(min=0)
    return values / (values.max() or 1)
