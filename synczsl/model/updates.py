"""What few-shot and transductive updates add to a trained model, and the settings of both."""

from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.prototypes import PriorCounts


class TransductiveSettings(NamedTuple):
    """The settings of `model/transductive.py`."""

    prior: PriorCounts
    prior_growth: float  # added to the prior counts, in units of the batch's samples for each class
    class_prior_weight: float  # how far the class priors follow the batch's class shares, from 0 to 1
    least_spread: float = 0.0  # a batch whose predictions are less evenly spread is skipped


class UpdateSettings(NamedTuple):
    """Chosen on held-out seen classes. The defaults serve where there were too few of those."""

    described: PriorCounts = PriorCounts(8, 32)  # for a few-shot update of a class with a description
    undescribed: PriorCounts = PriorCounts(1, 8)
    # None if every setting that was tried did harm.
    transductive: TransductiveSettings | None = TransductiveSettings(PriorCounts(5, 60), 3, 0)
    balanced: TransductiveSettings = TransductiveSettings(PriorCounts(5, 60), 0.3, 0)  # for even batches

    @classmethod
    def from_plain(cls, plain: list) -> "UpdateSettings":
        """Rebuild them from JSON, which makes a list of every tuple."""
        described, undescribed, transductive, balanced = plain
        uneven = None if transductive is None else _transductive(*transductive)
        return cls(_prior(described), _prior(undescribed), uneven, _transductive(*balanced))


def _prior(plain: list[float]) -> PriorCounts:
    prior = PriorCounts(*map(float, plain))
    if not min(prior) > 0:
        raise ValueError(f"prior counts of {plain} are impossible")
    return prior


def _transductive(prior: list[float], *numbers: float) -> TransductiveSettings:
    return TransductiveSettings(_prior(prior), *map(float, numbers))


class PrototypeUpdates(NamedTuple):
    """Each of C classes' support set and transductive shift. The fields' names are stored keys."""

    described: Tensor  # (C,) bool: false for a class that is known from its support set alone
    counts: Tensor  # (C,): the support set's size
    sums: Tensor  # (C, D): the sum of its whitened features
    shifts: Tensor  # (C, D): how far transductive inference has moved the prototype since
    boosts: Tensor  # (C,): the log class prior that it estimated, in units of the score

    @classmethod
    def blank(cls, classes: int, width: int, device: torch.device) -> "PrototypeUpdates":
        numbers, vectors = torch.zeros(classes, device=device), torch.zeros(classes, width, device=device)
        return cls(torch.ones_like(numbers, dtype=torch.bool), numbers, vectors, vectors, numbers)

    def at(self, places: list[int | None]) -> "PrototypeUpdates":
        """Those of the classes at `places`, with a blank one for each None."""
        blank = PrototypeUpdates.blank(1, self.sums.shape[1], self.sums.device)
        chosen = [-1 if place is None else place for place in places]
        return PrototypeUpdates(*(torch.cat(pair)[chosen] for pair in zip(self, blank, strict=True)))
