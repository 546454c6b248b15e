"""Weights: found, checked against a digest, read without running their code, loaded strictly."""

import hashlib
import json
import os
import re
from collections import OrderedDict
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from synczsl.errors import InputError, brief

BUILTIN = "builtin"  # as `weights`: those that come with the network's package
PRETRAINED = "pretrained"  # as `weights`: those that the library fetches for the name
GIVE_A_FILE = "give features.weights=FILE, or to a trained model --weights FILE."
# Training scripts save the weights under one of these keys, and wrappers prefix their names.
WRAPPER_KEYS = ("state_dict", "model_state_dict", "model")
WRAPPER_PREFIXES = ("module.", "_orig_mod.")


def absolute(path: Path | str) -> Path:
    return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (Path's raises on an unknown user.)


def file_digest(path: Path) -> str:
    """The file's SHA-256."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: no such weights file.")
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path}: cannot read these weights: {error.strerror}.") from None


def json_digest(config: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:16]


def state_digest(network: nn.Module) -> str:
    """The SHA-256 of the network's tensors and their names."""
    digest = hashlib.sha256()
    for name, tensor in network.state_dict().items():
        if isinstance(tensor, Tensor):
            digest.update(name.encode())
            digest.update(tensor.cpu().contiguous().flatten().view(torch.uint8).numpy().tobytes())
    return digest.hexdigest()


def checked_file(file: Path | str | None, digest: str | None) -> Path:
    """The weights file that a backbone remembers, if it is still the same."""
    path = Path(str(file))
    try:
        found = file_digest(path)
    except InputError as error:
        raise InputError(f"{error} If the file has moved, pass --weights FILE.") from None
    if digest is None or not found.startswith(digest):
        raise InputError(f"{path}: these weights have changed. Pass the original file as --weights FILE.")
    return path


def matching_file(files: Iterable[Path], digest: str, place: Path | str) -> Path:
    """The first of `files`, which are at `place`, whose SHA-256 begins with `digest`."""
    for file in files:
        if file_digest(file).startswith(digest):
            return file
    raise InputError(
        f"{place}: not the weights that the model was trained with, whose SHA-256 begins {digest[:16]}."
    )


@contextmanager
def fetching(what: str, advice: str) -> Iterator[None]:
    """Around a library's own download, which raises nearly every type."""
    try:
        yield
    except Exception as error:
        raise InputError(f"Cannot fetch {what} ({brief(error)}). {advice}") from None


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


def strip_wrappers(state: Any, network_names: Collection[str] = ()) -> None:
    """Take the wrappers' prefixes off the names in `state`, unless `network_names` have them."""
    for prefix in WRAPPER_PREFIXES * 2:  # Either wrapper may be the outer one.
        if not any(name.startswith(prefix) for name in network_names):
            nn.modules.utils.consume_prefix_in_state_dict_if_present(state, prefix)


def load_state(network: nn.Module, state: Any, path: Path, unused: tuple[str, ...] = ()) -> None:
    """Fill every tensor of `network` from `state`, whose only spare names may begin with `unused`."""
    expected = network.state_dict()
    strip_wrappers(state, expected)
    for name in list(state):
        # DenseNet's published files predate a renaming of "norm.1" to "norm1".
        renamed = re.sub(r"(denselayer\d+\.(?:norm|conv))\.(\d)", r"\1\2", name)
        # AlexNet and VGG were often trained with only `features` inside a DataParallel.
        if renamed not in expected:
            renamed = renamed.replace("features.module.", "features.")
        state[renamed] = state.pop(name)
    if not hasattr(state, "_metadata"):  # MNASNet refuses weights that do not state their layout's version.
        state._metadata = getattr(expected, "_metadata", None)

    try:
        missing, spare = network.load_state_dict(state, strict=False)
    except (RuntimeError, ValueError) as error:
        first_fault = str(error).split("\n")[:2][-1]  # It follows a heading, if there is one.
        cause = " ".join(first_fault.split())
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
