"""Weights files: read without running their code, checked against a digest, loaded strictly."""

import hashlib
import re
from collections import OrderedDict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from synczsl.errors import InputError

# Training scripts save the weights under one of these keys, and wrappers prefix their names.
WRAPPER_KEYS = ("state_dict", "model_state_dict", "model")
WRAPPER_PREFIXES = ("module.", "_orig_mod.")


def file_digest(path: Path) -> str:
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such weights file.")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot read these weights: {error.strerror}.") from None


def state_digest(network: nn.Module) -> str:
    digest = hashlib.sha256()
    for name, tensor in network.state_dict().items():
        if isinstance(tensor, Tensor):
            digest.update(name.encode())
            digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def checked_file(file: str, digest: str | None) -> Path:
    """The weights file that a backbone remembers, if it is still the same."""
    path = Path(file)
    try:
        found = file_digest(path)
    except InputError as error:
        raise InputError(f"{error} If the file has moved, pass --weights FILE.") from None
    if digest is None or not found.startswith(digest):
        raise InputError(f"{path}: these weights have changed. Pass the original file as --weights FILE.")
    return path


def read_state(path: Path) -> OrderedDict[str, Tensor]:
    """The tensors of a safetensors or PyTorch file by name, without the wrappers of training."""
    try:
        with path.open("rb") as file:
            is_safetensors = file.read(9)[8:] == b"{"  # Its JSON header follows an 8-byte length.
        state: Any = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
    except Exception:  # Damaged files raise nearly every type.
        raise InputError(
            f"{path}: not a file of plain tensors. It is damaged, or holds pickled objects, which are never "
            "loaded. Save the weights with torch.save(model.state_dict(), FILE) or as .safetensors."
        ) from None
    for key in WRAPPER_KEYS:
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if not isinstance(state, Mapping) or not all(isinstance(name, str) for name in state):
        raise InputError(f"{path}: holds a {type(state).__name__}, not a state dict of named tensors.")
    return state if isinstance(state, OrderedDict) else OrderedDict(state)


def strip_wrappers(state: Any, own_names: Collection[str] = ()) -> None:
    """Take the wrappers' prefixes off the names in `state`, unless the network's `own_names` have them."""
    for prefix in WRAPPER_PREFIXES * 2:  # Either wrapper may be the outer one.
        if not any(name.startswith(prefix) for name in own_names):
            nn.modules.utils.consume_prefix_in_state_dict_if_present(state, prefix)


def load_state(network: nn.Module, state: Any, path: Path, unused: tuple[str, ...] = ()) -> None:
    """Fill every tensor of `network` from `state`, whose only spare names may begin with `unused`."""
    own = network.state_dict()
    strip_wrappers(state, own)
    for name in list(state):
        # DenseNet's published files predate a renaming of "norm.1" to "norm1".
        renamed = re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", name)
        # AlexNet and VGG were often trained with only `features` inside a DataParallel.
        if renamed not in own:
            renamed = renamed.replace("features.module.", "features.")
        state[renamed] = state.pop(name)
    if not hasattr(state, "_metadata"):  # MNASNet refuses weights that do not state their layout's version.
        state._metadata = getattr(own, "_metadata", None)

    try:
        missing, spare = network.load_state_dict(state, strict=False)
    except (RuntimeError, ValueError) as error:
        cause = " ".join(str(error).split("\n")[:2][-1].split())
        raise InputError(f"{path}: these weights are for another network: {cause}") from None
    if faults := mismatch(missing, spare, unused):
        raise InputError(f"{path}: these weights are for another network. Tensors: {faults}.")


def mismatch(missing: list[str], spare: list[str], unused: tuple[str, ...]) -> str:
    """What is wrong with a load that left these tensors `missing` and `spare`; empty if nothing is."""
    missing = [name for name in missing if not name.endswith("num_batches_tracked")]
    spare = [name for name in spare if not name.startswith(unused)]
    return ", ".join(
        f"{len(names)} {fault} (the first is {names[0]!r})"
        for names, fault in ((missing, "missing"), (spare, "left over"))
        if names
    )
