"""A backbone, built: pictures in, feature vectors out."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn
from torch.nn import functional

from synczsl.backbones.backbone import Backbone
from synczsl.data.photos import BOXED
from synczsl.errors import InputError
from synczsl.runtime.progress import Report, silent

LONGEST_RESIZED = 8192


class Encoder(nn.Module):
    """Pixels (B, 3, *input_size) in [0, 1] to (B, D) features. It starts in evaluation mode.

    The network runs at each of the backbone's sizes, the largest last. The features are the signed power
    of its outputs' mean.

    Parameters
    ----------
    backbone : Backbone
        The network to build. Its weights are downloaded if need be.
    trusted_target : str, optional
        A backbone may come from someone else's model file, so its target is imported only if this repeats it.
    report : callable, optional
        Is given the `Progress` of a download.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self, backbone: Backbone, trusted_target: str | None = None, report: Report = silent
    ) -> None:
        super().__init__()
        self.backbone, self.adapter, self.label = backbone, backbone.adapter, backbone.label
        self.sizes, self.power = backbone.sizes, backbone.power
        self.input_dtype: torch.dtype | None = None  # what to cast the network's input to, if anything
        self.network = backbone.load(trusted_target, report)
        for name, values in (("mean", backbone.mean), ("std", backbone.std)):
            self.register_buffer(name, torch.tensor(values, device="cpu").view(3, 1, 1), persistent=False)
        self.eval()

    def forward(self, pixels: Tensor) -> Tensor:
        smaller = [
            functional.interpolate(pixels, (side, side), mode="bilinear", antialias=True)
            for side in self.sizes[:-1]
        ]
        outputs = [self._pooled(each) for each in (*smaller, pixels)]
        features = torch.stack(outputs).mean(0) if smaller else outputs[0]
        if self.power == 1:
            return features
        # This is sign(x) |x|^power, with a finite gradient at 0.
        return features * features.abs().clamp_min(1e-12) ** (self.power - 1)

    def _pooled(self, pixels: Tensor) -> Tensor:
        normalised = (pixels - self.mean) / self.std
        if self.input_dtype:
            normalised = normalised.to(self.input_dtype)
        output = self.adapter.embed(self.backbone, self.network, normalised)
        is_usable = isinstance(output, Tensor) and output.ndim in (2, 3, 4)
        if not is_usable or output.shape[0] != pixels.shape[0]:
            found = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else type(output).__name__
            raise InputError(
                f"The backbone {self.label} must give a tensor (images, D), (images, tokens, D) or "
                f"(images, D, height, width), but for {len(pixels)} images gave {found}. "
                "Choose another features.method."
            )
        output = output.float()
        if output.ndim == 4:
            return output.mean(dim=(2, 3))
        return output.mean(dim=1) if output.ndim == 3 else output


def frame(picture: Image.Image, backbone: Backbone) -> np.ndarray:
    """The uint8 pixels that the network sees: (*input_size, 3), which is nearly always (crop, crop, 3)."""
    resampling = Image.Resampling[backbone.interpolation.upper()]
    resized, corner = _resized_and_corner(picture, backbone)
    height, width = backbone.input_size
    if backbone.adapter.resizes_whole_photo and resized.max() <= LONGEST_RESIZED:
        part, start = picture.resize(tuple(resized.tolist()), resampling), np.zeros(2, dtype=int)
    else:  # Resampling only the crop gives the same up to rounding, in little memory at any aspect ratio.
        start, end = np.maximum(corner, 0), np.minimum(corner + np.array([width, height]), resized)
        box = (*start * picture.size / resized, *end * picture.size / resized)
        part = picture.resize(tuple((end - start).tolist()), resampling, box)
    framed = Image.new("RGB", (width, height), backbone.padding_colour)
    framed.paste(part, tuple((start - corner).tolist()))
    return np.asarray(framed)


def crop_box(picture: Image.Image, backbone: Backbone) -> tuple[float, float, float, float]:
    """The left, top, right and bottom of what the network sees. With padding, that passes the edges."""
    resized, corner = _resized_and_corner(picture, backbone)
    left, top = corner * picture.size / resized
    right, bottom = (corner + backbone.input_size[::-1]) * picture.size / resized
    return left, top, right, bottom


def _resized_and_corner(picture: Image.Image, backbone: Backbone) -> tuple[np.ndarray, np.ndarray]:
    """The picture's size after resizing, and the crop's upper left corner there; negative where it is padded.

    A photo gives its centre. A picture that is already cut to its box is squeezed in whole, since a
    second crop would cost a bird its head and tail.
    """
    size, crop = np.array(picture.size), np.array(backbone.input_size[::-1])
    target = np.array([backbone.resize_width or backbone.resize, backbone.resize])
    if backbone.pad:
        resized = np.rint(size / (size / target).max()).astype(int).clip(min=1)
    elif picture.info.get(BOXED):
        resized = crop
    elif backbone.squash:
        resized = target
    elif backbone.crop_width:
        resized = np.rint(size / (size / target).min()).astype(int)
    else:
        resized = backbone.resize * size // size.min()
    excess = resized - crop
    half = excess // 2 if backbone.adapter.rounds_crop_down else np.rint(excess / 2)
    return resized, np.where(excess < 0, np.ceil(excess / 2), half).astype(int)
