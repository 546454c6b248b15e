"""Checkpoints: named sets of tensors that may outlive the process.

Numerical code sees only a `Checkpoint`. `CheckpointFolder` keeps them on disk, where a save is a folder of
one file per rank, which counts once it has its final name.
"""

import hashlib
import json
import logging
import re
import shutil
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save_file
from torch import Tensor

from synczsl.compat.old_files import VERSION_1_CHECKPOINT
from synczsl.errors import InputError
from synczsl.runtime import ranks
from synczsl.runtime.files import atomic_path, write_text

log = logging.getLogger(__name__)


FORMAT_VERSION = 2
SECONDS_BETWEEN_SAVES = 60.0
CHECKPOINT_NAMES = re.compile(
    r"(\.partial-\w+-)?identity\.json|staging|discarded|[0-9a-f]{16}-\d{9}|\.DS_Store"
)

Identity = Mapping[str, Any]
State = dict[str, Tensor]


def nested(name: str, tensors: Mapping[str, Tensor]) -> State:
    """Prefix the keys of `tensors` with `name`, to merge them into a larger state."""
    return {f"{name}.{key}": tensor for key, tensor in tensors.items()}


def part(state: Mapping[str, Tensor], name: str) -> State:
    """What `nested` put in `state` under `name`."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): tensor for key, tensor in state.items() if key.startswith(prefix)}


def as_tensor(plain: Any) -> Tensor:
    """Plain values as the bytes of their JSON, since a state holds nothing but tensors."""
    return torch.tensor(list(json.dumps(plain).encode()), dtype=torch.uint8, device="cpu")


def as_plain(tensor: Tensor) -> Any:
    return json.loads(bytes(tensor.tolist()))


@dataclass(frozen=True)
class Checkpoint:
    """A key in a store; `checkpoint / "fold 1"` is a key below it. With no store, nothing is saved."""

    store: "CheckpointFolder | None" = None
    key: str = ""

    def __truediv__(self, name: object) -> "Checkpoint":
        return Checkpoint(self.store, f"{self.key}/{name}")

    def load(self) -> State | None:
        return self.store.load(self.key) if self.store else None

    def save(self, state: State) -> None:
        if self.store:
            self.store.save(self.key, state)

    def clear(self) -> None:
        if self.store:
            self.store.clear(self.key)

    def is_due(self) -> bool:
        """Whether enough unsaved work has piled up to be worth a save in the middle of a step."""
        return self.store is not None and self.store.is_due()


FORGETFUL = Checkpoint()


class AnotherRun(InputError):
    """The checkpoint in a folder was made with other settings or data."""


class CheckpointFolder:
    """The store of a run's checkpoints, on disk. Its `root` is the run's `Checkpoint`.

    Parameters
    ----------
    folder : Path
        It is made if need be. If it holds another run's checkpoint, `AnotherRun` is raised.
    identity : mapping
        The flat settings that must match for a run to resume.
    device : torch.device
        Where loaded tensors go.
    upgraded : callable, optional
        Puts a version 1 identity in today's terms. That version's saves stay, under `version_1_root`.
    """

    def __init__(
        self,
        folder: Path,
        identity: Identity,
        device: torch.device,
        upgraded: Callable[[Identity], Identity] = dict,
    ) -> None:
        self.folder, self.device = folder, device
        self.root, self.version_1_root = Checkpoint(self, f"version {FORMAT_VERSION}"), Checkpoint(self)
        self.due_at = time.monotonic() + SECONDS_BETWEEN_SAVES
        identity = {**identity, "ranks": ranks.count(), "format_version": FORMAT_VERSION}
        identity = json.loads(json.dumps(identity))  # as it will be read back, with lists for tuples
        found_version = self._check(identity, upgraded)
        self.resumed = found_version is not None
        ranks.wait()
        if ranks.index() == 0 and found_version != FORMAT_VERSION:
            if found_version is None:  # What an interrupted `remove` left has no identity.
                shutil.rmtree(folder, ignore_errors=True)
            write_text(folder / "identity.json", json.dumps(identity, indent=1))
        ranks.wait()

    def _check(self, identity: Identity, upgraded: Callable[[Identity], Identity]) -> int | None:
        """The format version of this run's checkpoint, if there is one."""
        file, way_out = self.folder / "identity.json", "Choose another hydra.run.dir, or delete that folder."
        for name in sorted(path.name for path in self.folder.glob("*")):
            if not CHECKPOINT_NAMES.fullmatch(name):
                advice = "Choose another hydra.run.dir."
                raise InputError(f"{self.folder} holds {name}, which no run wrote. {advice}")
        if not file.exists():
            return None
        try:
            stored = dict(json.loads(file.read_text(encoding="utf-8")))
            if "format_version" not in stored:
                raise ValueError("it does not say whose it is")
        except (ValueError, TypeError) as error:
            raise InputError(f"{self.folder} holds a damaged checkpoint: {error}. {way_out}") from error
        version = stored["format_version"]
        if version == 1:
            stored = {**upgraded(stored), "format_version": FORMAT_VERSION}
        # A key that only one side has comes with another choice, or with a later release.
        if changed := [key for key in identity if key in stored and stored[key] != identity[key]]:
            changes = [f"{key} was {stored[key]!s:.40}, now {identity[key]!s:.40}" for key in changed]
            first = "; ".join(changes[:3])
            raise AnotherRun(f"{self.folder} holds the checkpoint of another run ({first}). {way_out}")
        log.info("Resuming from %s.", self.folder)
        if version == 1:
            log.warning(VERSION_1_CHECKPOINT)
        return version

    def _saves(self, key: str) -> list[Path]:
        """The folders saved under `key`, oldest first."""
        return sorted(self.folder.glob(f"{_stem(key)}-*"))

    def load(self, key: str) -> State | None:
        saves, state = self._saves(key), None
        if saves:
            file = saves[-1] / f"{ranks.index()}.safetensors"
            try:
                state = {name: tensor.to(self.device, copy=True) for name, tensor in load_file(file).items()}
            except (SafetensorError, OSError) as error:
                advice = f"Delete {self.folder} to start again."
                raise InputError(f"{file} is damaged: {error}. {advice}") from error
        ranks.wait()
        return state

    def save(self, key: str, state: State) -> None:
        began, older, staging = time.monotonic(), self._saves(key), self.folder / "staging"
        try:
            with atomic_path(staging / f"{ranks.index()}.safetensors") as partial:
                save_file(_unshared(state), partial)
        except SafetensorError as error:
            raise OSError(f"Could not write a checkpoint in {self.folder}: {error}") from error
        ranks.wait()
        if ranks.index() == 0:
            number = int(older[-1].name.split("-")[1]) + 1 if older else 0
            staging.rename(self.folder / f"{_stem(key)}-{number:09}")
            self._discard(older)
        ranks.wait()
        ended = time.monotonic()
        self.due_at = ended + max(SECONDS_BETWEEN_SAVES, 10 * (ended - began))

    def clear(self, key: str) -> None:
        if ranks.index() == 0:
            self._discard(self._saves(key))
        ranks.wait()

    def _discard(self, saves: list[Path]) -> None:
        """Delete `saves`, renaming each first so that none is ever left half deleted."""
        for save in saves:
            shutil.rmtree(self.folder / "discarded", ignore_errors=True)
            shutil.rmtree(save.rename(self.folder / "discarded"))

    def is_due(self) -> bool:
        return ranks.agreed(time.monotonic() >= self.due_at)

    def remove(self) -> None:
        """Delete the checkpoint, once the run's results are written."""
        if ranks.index() == 0:
            (self.folder / "identity.json").unlink()
            shutil.rmtree(self.folder)


def _stem(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:16]


def _unshared(state: State) -> State:
    """safetensors refuses tensors that share memory. Only those are copied: a state may be gigabytes."""
    unshared, storages = {}, set()
    for name, tensor in state.items():
        tensor = tensor.detach().cpu().contiguous()
        storage = tensor.untyped_storage().data_ptr()
        unshared[name] = tensor.clone() if storage in storages else tensor
        storages.add(storage)
    return unshared
