"""What a model has learned since training, and the settings that it learns by."""

from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.class_space import Trust


class Adapting(NamedTuple):
    """The settings of `model/adapt.py`."""

    trust: Trust
    caution: float  # more trust, in units of the batch's rows for each class
    follow: float  # how far the classes' weights follow their shares of the batch, from 0 to 1
    least_spread: float = 0.0  # a batch whose predictions are less evenly spread is left as it is


class Recipes(NamedTuple):
    """Chosen on held-out seen classes. The defaults serve where there were too few of those."""

    described: Trust = Trust(8, 32)  # for teaching a class that has a description
    undescribed: Trust = Trust(1, 8)
    adapting: Adapting | None = Adapting(Trust(5, 60), 3, 0)  # None if every recipe that was tried did harm
    adapting_evenly: Adapting = Adapting(Trust(5, 60), 0.3, 0)

    @classmethod
    def from_plain(cls, plain: list) -> "Recipes":
        """The inverse of JSON, which makes a list of every tuple."""
        described, undescribed, adapting, evenly = plain
        uneven = None if adapting is None else _adapting(*adapting)
        return cls(_trust(described), _trust(undescribed), uneven, _adapting(*evenly))


def _trust(plain: list[float]) -> Trust:
    trust = Trust(*map(float, plain))
    if not min(trust) > 0:
        raise ValueError(f"a trust of {plain} is impossible")
    return trust


def _adapting(trust: list[float], *numbers: float) -> Adapting:
    return Adapting(_trust(trust), *map(float, numbers))


class Lessons(NamedTuple):
    """A row for each of C classes."""

    described: Tensor  # (C,) bool: false for a class that is known from examples alone
    counts: Tensor  # (C,): of the examples taught
    sums: Tensor  # (C, D): of those, whitened
    shifts: Tensor  # (C, D): how far adapting has moved each mean since
    boosts: Tensor  # (C,): what adapting has added to each score, for the class's share of the batch

    @classmethod
    def blank(cls, classes: int, width: int, device: torch.device) -> "Lessons":
        numbers, rows = torch.zeros(classes, device=device), torch.zeros(classes, width, device=device)
        return cls(torch.ones_like(numbers, dtype=torch.bool), numbers, rows, rows, numbers)

    def rows(self, places: list[int | None]) -> "Lessons":
        """Those at `places`, with a blank row for each None."""
        blank = Lessons.blank(1, self.sums.shape[1], self.sums.device)
        chosen = [-1 if place is None else place for place in places]
        return Lessons(*(torch.cat(pair)[chosen] for pair in zip(self, blank, strict=True)))
