"""The digest by which a model knows the weights that timm fetched, on any processor."""

import logging
from pathlib import Path
from typing import Any

from torch import nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from synczsl.backbones import timm_models
from synczsl.backbones.weights import state_digest

log = logging.getLogger(__name__)


class _WithoutRounding(TorchFunctionMode):
    """Resampling takes the nearest values, since each processor rounds an interpolation in its own way."""

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is functional.interpolate:
            kwargs = kwargs | {"mode": "nearest", "align_corners": None, "antialias": False}
        return function(*args, **kwargs or {})


def portable_digest(name: str, file: Path | None) -> str:
    """Of the encoder's tensors at the published size, where few models resample any."""
    with _WithoutRounding():
        network = timm_models.build(name, file, None)
    return state_digest(network)


def has_digest(network: nn.Module, name: str, file: Path | None, digest: str, is_portable: bool) -> bool:
    """Whether `network`, built from `file` or the published weights, has the weights that `digest` is of.

    A digest that is not portable was taken after the position embeddings were resampled. If they were, a
    difference proves nothing, and so gives only a warning.
    """
    as_built = state_digest(network)
    if digest == as_built:
        return True
    portable = portable_digest(name, file)
    if is_portable or portable == as_built:
        return digest == portable
    log.warning(
        "Cannot confirm that %s are those that the model was trained with: an earlier release stored a "
        "digest that differs between processors. They are used. Training again stores one that does not.",
        f"the weights in {file}" if file else f"timm's weights for {name}",
    )
    return True
