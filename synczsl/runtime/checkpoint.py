"""What numerical code knows of checkpoints: named sets of tensors that may outlive the process."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

State = dict[str, Tensor]


class Store(Protocol):
    def load(self, key: str) -> State | None: ...

    def save(self, key: str, state: State) -> None: ...

    def clear(self, key: str) -> None: ...

    def is_due(self) -> bool:
        """Whether enough unsaved work has piled up to be worth a save in the middle of a step."""


@dataclass(frozen=True)
class Checkpoint:
    """One place in a store; `checkpoint / "fold 1"` is a place below it. With no store it forgets."""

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
