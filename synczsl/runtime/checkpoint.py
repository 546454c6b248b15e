"""The checkpoint interface for numerical code: named sets of tensors that may outlive the process."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import torch
from torch import Tensor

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


class Store(Protocol):
    def load(self, key: str) -> State | None: ...

    def save(self, key: str, state: State) -> None: ...

    def clear(self, key: str) -> None: ...

    def is_due(self) -> bool:
        """Whether enough unsaved work has piled up to be worth a save in the middle of a step."""


@dataclass(frozen=True)
class Checkpoint:
    """A key in a store; `checkpoint / "fold 1"` is a key below it. With no store, nothing is saved."""

    store: Store | None = None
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
        return self.store is not None and self.store.is_due()


FORGETFUL = Checkpoint()
