"""An `Encoder` made fast for extraction: a lower precision, faster kernels, and a photo on each core."""

import copy
import logging
import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from synczsl.backbones.backbone import Backbone
from synczsl.errors import InputError
from synczsl.features import kernels
from synczsl.features.encoder import Encoder
from synczsl.runtime.devices import has_bfloat16, tf32

log = logging.getLogger(__name__)

# Distances from the original's features, as shares of their length: 0.1 is a cosine of 0.995, 0.2 of 0.98.
MOST_DRIFT = {"float32": 1e-3, "bfloat16": 0.1, "float16": 0.1, "int8": 0.2}
PLAIN = "float32 on PyTorch's plain kernels"
FEWEST_PHOTOS = 8  # With fewer, a float32 copy takes longer to make and check than it saves.
MOST_STREAMS = 8  # More would wait for Python's lock.
PHOTOS_A_STREAM = 16  # in a batch, at the end of which the streams wait for each other


def precision_on(device: torch.device, backbone: Backbone) -> str:
    """The name of the type that the backbone's `precision` comes to on `device`."""
    wanted = backbone.precision
    if wanted == "float32" or (wanted == "int8" and device.type == "cpu"):
        return wanted
    if device.type == "cuda" and wanted == "bfloat16":
        return "bfloat16" if torch.cuda.is_bf16_supported(including_emulation=False) else "float16"
    return _automatic_precision(device)


def _automatic_precision(device: torch.device) -> str:
    if device.type == "cuda":
        return "float16"
    return "bfloat16" if device.type == "cpu" and has_bfloat16() else "float32"


class FastEncoder:
    """(B, 3, crop, crop) pixels in [0, 1] to a (B, D) float32 array, with no gradients.

    A faster copy of the encoder serves if it gives the original's features for a fixed test picture. So
    the precision depends on the backbone, and on no photo. With `precision=float32` only the original runs.

    Parameters
    ----------
    encoder : Encoder
        It is moved to `device`, and otherwise left as it is.
    device : torch.device
    photo_count : int, optional
        The size of the job. A few photos in float32 do not wait for a copy.
    """

    def __init__(self, encoder: Encoder, device: torch.device, photo_count: int = FEWEST_PHOTOS) -> None:
        backbone = encoder.backbone
        self.original, self.device = encoder.to(device), device
        self.precision = precision_on(device, backbone)
        self.faster: Encoder | None = None
        self._has_warned = False
        if backbone.precision not in ("auto", self.precision):
            log.warning(
                "This device has no %s, so features are extracted in %s.", backbone.precision, self.precision
            )
        is_worthwhile = self.precision != "float32" or photo_count >= FEWEST_PHOTOS
        if backbone.precision != "float32" and is_worthwhile:
            self.faster = self._checked_copy(_test_picture(backbone.input_size).to(device))
        self.streams = Streams(self._stream_count())

    @property
    def batch_size(self) -> int:
        """The fastest. A CPU is fastest on what fits in its cache."""
        if self.device.type != "cpu":
            return 64
        if self.streams.count > 1:
            return PHOTOS_A_STREAM * self.streams.count
        return 16 if self.precision == "bfloat16" else 4

    def __call__(self, pixels: Tensor) -> np.ndarray:
        if self.faster is None:
            return _encode(self.original, pixels)
        try:
            features = self._fast(self.faster, pixels)
        except InputError:  # If the precision is not the cause, the original raises it again.
            features = _encode(self.original, pixels)
            self._warn_once("fails on some images")
        overflowed = ~np.isfinite(features).all(axis=1)
        if overflowed.any():
            features[overflowed] = _encode(self.original, pixels[overflowed.nonzero()[0].tolist()])
            self._warn_once("overflows on some images")
        return features

    def _stream_count(self) -> int:
        """A transformer's many short steps leave threads that share a photo waiting for each other."""
        is_transformer = any(isinstance(layer, nn.LayerNorm) for layer in self.original.modules())
        if self.device.type == "cpu" and self.faster and is_transformer and self.faster.adapter.is_stateless:
            threads = torch.get_num_threads()
            return threads // math.ceil(threads / MOST_STREAMS)
        return 1

    def _fast(self, faster: Encoder, pixels: Tensor) -> np.ndarray:
        if self.precision != "int8" and not 1 < self.streams.count <= len(pixels):
            return _encode(faster, pixels)
        is_full = len(pixels) == self.batch_size
        return self.streams.encode(faster, pixels.split(self._photos_together if is_full else 1))

    @cached_property
    def _photos_together(self) -> int:
        """In one pass of a stream. int8 magnifies any change, so a pair must give each photo's own bits."""
        if self.precision != "int8":
            return 2 if kernels.should_pack() else 4  # MKL lays the weights out anew for each pass.
        assert self.faster is not None
        picture = _test_picture(self.original.backbone.input_size)
        pair = torch.cat([picture, 1 - picture])
        together, apart = (self.streams.encode(self.faster, pair.split(size)) for size in (2, 1))
        return 2 if np.array_equal(together, apart) else 1

    def _checked_copy(self, picture: Tensor) -> Encoder | None:
        """A copy in this precision; for int8, failing that, in the device's usual one."""
        try:
            untouched = _copy(self.original)  # A network's hook may keep what it gave for the picture.
        except Exception:  # The network may be anyone's code.
            self._warn("cannot be copied", PLAIN)
            return None
        with kernels.watching_for_pairs(self.original) as pairs:
            expected = _encode(self.original, picture)
        folded = _folded(untouched, pairs, picture, expected) or untouched
        while True:
            try:
                faster = _converted(folded, self.precision, self.device)
                fault = _fault(_distance(_encode(faster, picture), expected), self.precision)
            except Exception:
                fault = "fails"
            if self.precision == "int8" and not kernels.linear_layers(folded):
                fault = "has no linear layer to speed up"
            if fault is None:
                return faster
            if self.precision != "int8":
                self._warn(fault, PLAIN)
                return None
            self._warn(fault, _automatic_precision(self.device))
            self.precision = _automatic_precision(self.device)

    def _warn(self, fault: str, fallback: str) -> None:
        label = self.original.label
        log.warning("In %s the backbone %s %s, and falls back to %s.", self.precision, label, fault, fallback)

    def _warn_once(self, fault: str) -> None:
        if self.precision != "float32" and not self._has_warned:
            self._warn(fault, "float32")
        self._has_warned = True


class Streams:
    """Threads that each run a network on photos of their own, with a share of PyTorch's threads."""

    def __init__(self, count: int) -> None:
        self.count, self.all_threads = count, torch.get_num_threads()
        self.pool = ThreadPoolExecutor(count, initializer=_keep_to, initargs=(self.all_threads // count,))

    def encode(self, encoder: Encoder, parts: tuple[Tensor, ...]) -> np.ndarray:
        """The features of all `parts`, in their order."""
        if self.count == 1:
            return np.concatenate([_encode(encoder, part) for part in parts])
        try:
            return np.concatenate(list(self.pool.map(partial(_encode, encoder), parts)))
        finally:
            torch.set_num_threads(self.all_threads)  # Else every later thread would start with the share.


def _keep_to(threads: int) -> None:
    torch.get_num_threads()  # A thread's first call sets it to the process's number.
    torch.set_num_threads(threads)


def _folded(encoder: Encoder, pairs: dict[str, str], picture: Tensor, expected: np.ndarray) -> Encoder | None:
    """A copy with its batch norms folded, if it has any and that changes no feature."""
    if not pairs:
        return None
    try:
        folded = _copy(encoder)
        kernels.fold(folded, pairs)
        return folded if _distance(_encode(folded, picture), expected) <= MOST_DRIFT["float32"] else None
    except Exception:
        return None


@torch.no_grad()
def _converted(encoder: Encoder, precision: str, device: torch.device) -> Encoder:
    """A copy in `precision`, on the fastest kernels. In int8, the layers pass on float32."""
    faster = _copy(encoder)
    faster.input_dtype = torch.float32 if precision == "int8" else getattr(torch, precision)
    faster.network.to(faster.input_dtype)
    for layer in faster.modules():
        if isinstance(layer, nn.Conv2d):
            layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
    if device.type != "cpu":
        return faster
    if precision == "int8":
        kernels.quantise(faster, getattr(torch, _automatic_precision(device)))
    elif kernels.should_pack():
        kernels.pack(faster)
    else:
        kernels.avoid_tanh(faster)
    if precision != "float32" and has_bfloat16() and kernels.should_pack():
        kernels.attend_in_bfloat16(faster)
    return faster


def _fault(drift: float, precision: str) -> str | None:
    if drift <= MOST_DRIFT[precision]:
        return None
    return f"drifts by {drift:.1%}" if np.isfinite(drift) else "overflows"


def _copy(encoder: Encoder) -> Encoder:
    """The copy shares the weights' memory, so they may be replaced but not changed in place."""
    # For a frozen weight, `nn.MultiheadAttention` would make a copy of it for every token.
    shared = {
        id(weight): nn.Parameter(weight.data, weight.is_floating_point()) for weight in encoder.parameters()
    }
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
    exact = tf32(allowed=False, in_convolutions=True) if pixels.is_cuda else nullcontext()
    try:
        with torch.inference_mode(), exact:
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
