"""`features.pooling`: how a timm model turns its tokens or its last feature map into one vector."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from synczsl.errors import InputError, one_line

POOLINGS = ("token", "avg", "max", "avgmax", "catavgmax", "map")  # timm's `global_pool`


def apply(network: Any, name: str, pooling: str) -> None:
    """After loading, since timm's constructor would swap a transformer's last norm for an untrained one."""
    if pooling == "token" and getattr(network, "cls_token", None) is None:
        raise _refusal(name, pooling, "it has no class token")
    try:
        network.reset_classifier(0, pooling)
    except Exception as error:  # Each of timm's models checks in its own way.
        raise _refusal(name, pooling, str(error) or "timm refuses it") from None


def check(network: Any, name: str, pooling: str, size: tuple[int, int]) -> None:
    """Some models take a pooling that they lack for another, in silence. This spoils `network`."""
    pixels = torch.rand(1, 3, *size, generator=torch.Generator().manual_seed(0), device="cpu")
    try:
        features = _features(network, pixels)
    except Exception as error:
        raise _refusal(name, pooling, str(error)) from None
    if pooling in ("token", "avg"):  # These are the two that they fall back on.
        return
    for other in ("token", "avg"):
        is_same = False
        with suppress(Exception):
            network.reset_classifier(0, other)
            is_same = torch.equal(_features(network, pixels), features)
        if is_same:
            raise _refusal(name, pooling, f"it gives the same features as {other}")


def _features(network: Any, pixels: Tensor) -> Tensor:
    with torch.no_grad():
        return network.eval()(pixels)


def _refusal(name: str, pooling: str, cause: str) -> InputError:
    return InputError(f"features.pooling={pooling} does not suit {name}: {one_line(cause)}.")
