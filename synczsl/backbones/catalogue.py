"""torchvision's classification models without their heads, and their published weights.

torchvision takes a second to import, so each function imports it only when called.
"""

import difflib
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from synczsl.backbones import lite
from synczsl.backbones.weights import checked_file, file_digest, load_state, read_state
from synczsl.errors import InputError
from synczsl.runtime.files import atomic_path
from synczsl.runtime.progress import Progress, Report, silent

log = logging.getLogger(__name__)

# Their weights expect a second normalisation, which torchvision turns on only when it loads them itself.
INCEPTIONS = ("googlenet", "inception_v3")
AUXILIARY_HEADS = ("aux1.", "aux2.", "AuxLogits.")
TIMEOUT_SECONDS = 5


def is_version(weights: str) -> bool:
    """Whether `weights` reads like IMAGENET1K_V1, and not like a file."""
    return re.fullmatch(r"(?i)IMAGENET\w*|DEFAULT|builtin", weights) is not None


def check(name: str, weights: str | None, args: Mapping[str, Any]) -> None:
    from torchvision import models

    names = models.list_models(models)
    if name not in names:
        nearest = ", ".join(difflib.get_close_matches(name.lower(), [*names, lite.NAME], cutoff=0))
        raise InputError(f"features.name: torchvision has no classifier {name}. The nearest are {nearest}.")
    if weights is None or (is_version(weights) and weights not in _versions(name)):
        raise InputError(
            f"features.weights must be a file or a fixed version of {name} "
            f"({', '.join(_versions(name))}), not {weights}."
        )
    if args and not (name in INCEPTIONS and args in ({"transform_input": True}, {"transform_input": False})):
        raise InputError(
            f"features.args: only {' and '.join(INCEPTIONS)} take one, transform_input (true or false). "
            "For other arguments use features=module."
        )


def preprocessing(name: str, weights: str | None) -> dict[str, Any]:
    """What the version was published with. A file is taken to be like the model's first version."""
    versions = _versions(name)
    published = versions.get(weights or "", next(iter(versions.values()))).transforms()
    return {
        "resize": published.resize_size[0],
        "crop": published.crop_size[0],
        "interpolation": published.interpolation.value,
        "mean": published.mean,
        "std": published.std,
    }


def published_digest(name: str, version: str) -> str:
    """The start of the file's SHA-256, with which its name ends."""
    return Path(_versions(name)[version].url).stem.rpartition("-")[2]


def build(
    name: str, weights: str, digest: str | None, crop: int, args: Mapping[str, Any], report: Report = silent
) -> nn.Module:
    path = checked_file(str(_fetch(name, weights, report)) if is_version(weights) else weights, digest)
    network, head = headless(name, crop, args)
    load_state(network, read_state(path), path, unused=(f"{head}.", *AUXILIARY_HEADS))
    return network


def headless(name: str, crop: int, args: Mapping[str, Any]) -> tuple[nn.Module, str]:
    """The untrained model without the layer that scores classes, and that layer's name."""
    from torchvision import models

    options: dict[str, Any] = {}
    if name in INCEPTIONS:
        options = {"transform_input": True, "aux_logits": False, "init_weights": False, **args}
    elif name.startswith("vit_"):
        options = {"image_size": crop}
    try:
        network = models.get_model(name, weights=None, **options)
    except AssertionError as error:
        raise InputError(f"features.crop={crop} does not suit {name}: {error}") from None
    head = [path for path, layer in network.named_modules() if isinstance(layer, nn.Linear | nn.Conv2d)][-1]
    network.set_submodule(head, nn.Identity())
    return network, head


def _versions(name: str) -> dict[str, Any]:
    from torchvision import models

    return {version.name: version for version in models.get_model_weights(name)}


def _fetch(name: str, version: str, report: Report) -> Path:
    """The version's file in torchvision's own cache, downloaded if it is not there."""
    url, digest = _versions(name)[version].url, published_digest(name, version)
    path = Path(torch.hub.get_dir(), "checkpoints", Path(url).name)
    advice = f"Download {url} and save it as {path}."
    if path.exists():
        if not file_digest(path).startswith(digest):
            raise InputError(f"{path}: damaged, since its SHA-256 does not begin {digest}. {advice}")
        return path
    try:
        with atomic_path(path) as partial:
            _download(url, partial, report)
            if not file_digest(partial).startswith(digest):
                raise InputError(f"The weights of {name} arrived damaged. {advice}")
    except OSError as error:
        cause = error.strerror or type(error).__name__
        offline = f"Or use features={lite.NAME}, which needs no download: {lite.INSTALL}"
        raise InputError(f"Cannot fetch the weights of {name} ({cause}). {advice} {offline}") from None
    return path


def _download(url: str, path: Path, report: Report) -> None:
    """torchvision's own download has no timeout, and so hangs behind a firewall."""
    import requests

    with requests.get(url, stream=True, timeout=TIMEOUT_SECONDS) as response, path.open("wb") as file:
        response.raise_for_status()
        megabytes = -(-int(response.headers.get("Content-Length", 0)) // 10**6)
        log.info("Downloading %s (%s MB)", url, megabytes or "?")
        for step, block in enumerate(response.iter_content(10**6), start=1):
            file.write(block)
            report(Progress("download", step, megabytes or None))
