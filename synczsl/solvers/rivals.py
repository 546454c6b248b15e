"""Short lists for a multi-class hinge: a row's multipliers are zero for all but about three classes.

Keeping them to the list loses no certificate. They stay dual feasible, and the loss's value is still taken
over every class, so a rival that is missing shows in the gap.
"""

from typing import NamedTuple

import torch
from torch import Tensor

FEWEST_SCORES = 2**17  # Under this a list saves less than it costs.
SPARE_PLACES = 4  # for the classes that are nearest to having a multiplier
STALE = 0.3  # the share of the slack that may come from missing rivals


class ShortLists(NamedTuple):
    """The scores of n rows, and for each row k classes, of which the first is its own."""

    augmented: Tensor  # z + Δ (n, S): the scores with their margins
    rivals: Tensor  # (n, k)
    anchor: Tensor  # (n, k): the multipliers of those
    violations: Tensor  # z + Δ − z_y of those, (n, k)
    losses: Tensor  # (n,): the largest violation by any class

    @classmethod
    def of(cls, augmented: Tensor, rivals: Tensor, anchor: Tensor) -> "ShortLists":
        listed = _picked(augmented, rivals)
        own_scores = listed[:, :1]
        return cls(augmented, rivals, anchor, listed - own_scores, augmented.amax(1) - own_scores[:, 0])

    @classmethod
    def chosen(cls, augmented: Tensor, labels: Tensor, anchor: Tensor) -> "ShortLists":
        """The classes that have multipliers in `anchor` (n, S), and the few of highest z + Δ."""
        in_use = anchor.sign().clamp_(min=0)
        length = min(int(in_use.sum(1).max()) + SPARE_PLACES, augmented.shape[1] - 1)
        urgency = augmented.add(in_use, alpha=1e4).scatter_(1, labels[:, None], -torch.inf)
        rivals = torch.cat([labels[:, None], urgency.topk(length, sorted=False).indices], dim=1)
        return cls.of(augmented, rivals, _picked(anchor, rivals))

    @classmethod
    def restored(cls, **stored: Tensor) -> "ShortLists":
        """From a checkpoint, laid out as before, so that sums round as they would have."""
        return cls.of(stored["augmented"], stored["rivals"], _short_axis_outermost(stored["anchor"]))

    def moved(self, change: Tensor, stretch: Tensor) -> "ShortLists":
        return self.of(self.augmented.addcmul(change, stretch), self.rivals, self.anchor)

    def is_stale(self, slack: Tensor) -> bool:
        """Whether missing rivals cause much of the mean `slack`."""
        return bool((self.losses - self.violations.amax(1)).mean() > STALE * slack)


def would_be_short(anchor: Tensor) -> bool:
    if not anchor.is_cpu or anchor.numel() < FEWEST_SCORES:  # A GPU would have to wait for the lengths.
        return False
    return 4 * (int(anchor.count_nonzero(1).max()) + SPARE_PLACES) <= anchor.shape[1]


def _picked(values: Tensor, rivals: Tensor) -> Tensor:
    """(n, S) → (n, k)."""
    return _short_axis_outermost(values.gather(1, rivals))


def _short_axis_outermost(listed: Tensor) -> Tensor:
    """The same (n, k), but in the order of memory in which sums over k are far faster."""
    return listed.T.contiguous().T
