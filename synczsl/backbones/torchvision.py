"""torchvision's classification models without their heads, and their published weights.

torchvision takes a second to import, so each function imports it only when called.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from synczsl.backbones.adapter import Adapter, Fields, Spec, nearest
from synczsl.backbones.weights import checked_file, file_digest, load_state, read_state
from synczsl.errors import InputError
from synczsl.runtime.files import atomic_path, download
from synczsl.runtime.progress import Report

# Their weights expect a second normalisation, which torchvision turns on only when it loads them itself.
INCEPTIONS = ("googlenet", "inception_v3")
AUXILIARY_HEADS = ("aux1.", "aux2.", "AuxLogits.")


class TorchvisionAdapter(Adapter):
    choice = "torchvision"
    name_pattern = r"\w+"

    def has_model(self, name: str) -> bool:
        return name in _classifiers()

    def check(self, spec: Spec) -> None:
        name, weights = spec.name, spec.weights
        if not self.has_model(name):
            alike = nearest(name.lower(), _classifiers())
            raise InputError(f"features.name: torchvision has no classifier {name}. The nearest are {alike}.")
        if weights is None or (_is_version(weights) and weights not in _versions(name)):
            raise InputError(
                f"features.weights must be a file or a fixed version of {name} "
                f"({', '.join(_versions(name))}), not {weights}."
            )
        is_transform = spec.args in ({"transform_input": True}, {"transform_input": False})
        if spec.args and not (name in INCEPTIONS and is_transform):
            raise InputError(
                f"features.args: only {' and '.join(INCEPTIONS)} take one, transform_input (true or false). "
                "For other arguments use features=module."
            )

    def preprocessing(self, spec: Spec, config: Mapping[str, Any]) -> Fields:
        """What the version was published with. A file is taken to be like the model's first version."""
        versions = _versions(spec.name)
        first_version = next(iter(versions.values()))
        published = versions.get(str(spec.weights), first_version).transforms()
        return {
            "resize": published.resize_size[0],
            "crop": published.crop_size[0],
            "interpolation": published.interpolation.value,
            "mean": published.mean,
            "std": published.std,
        }

    def pin(self, spec: Spec) -> Fields:
        if _is_version(str(spec.weights)):
            return {"digest": published_digest(spec.name, str(spec.weights))}
        return super().pin(spec)

    def load(self, spec: Spec, report: Report) -> nn.Module:
        weights = str(spec.weights)
        file = _fetch(spec.name, weights, report) if _is_version(weights) else weights
        path = checked_file(file, spec.digest)
        network, head = headless(spec.name, spec.crop, spec.args)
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


def published_digest(name: str, version: str) -> str:
    """The start of the file's SHA-256, with which its name ends."""
    return Path(_versions(name)[version].url).stem.rpartition("-")[2]


def _classifiers() -> list[str]:
    from torchvision import models

    return models.list_models(models)


def _is_version(weights: str) -> bool:
    """Whether `weights` reads like IMAGENET1K_V1, and not like a file."""
    return re.fullmatch(r"(?i)IMAGENET\w*|DEFAULT|builtin", weights) is not None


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
            download(url, partial, f"the weights of {name}", report)
            if not file_digest(partial).startswith(digest):
                raise InputError(f"The weights of {name} arrived damaged. {advice}")
    except OSError as error:
        cause = error.strerror or type(error).__name__
        raise InputError(f"Cannot fetch the weights of {name} ({cause}). {advice}") from None
    return path
