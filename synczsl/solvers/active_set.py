"""Active sets for a multi-class hinge: a sample's multipliers are zero for all but about three classes.

The duality gap stays valid: the restricted multipliers are dual feasible, and the loss is still taken
over every class, so a class that is missing shows in the gap.
"""

from typing import NamedTuple

import torch
from torch import Tensor

FEWEST_SCORES = 2**17  # Under this an active set saves less than it costs.
SPARE_PLACES = 4  # for the classes that are nearest to having a multiplier
STALE = 0.3  # the share of the slack that may come from missing classes
STORED_CLASSES = "rivals"  # what checkpoints call `ActiveSets.classes`


class ActiveSets(NamedTuple):
    """The scores of n samples, and for each its k active classes, of which the first is its own."""

    augmented: Tensor  # z + Δ (n, S): the scores with their margins
    classes: Tensor  # (n, k)
    anchor: Tensor  # (n, k): the multipliers of those
    violations: Tensor  # z + Δ − z_y of those, (n, k)
    losses: Tensor  # (n,): the largest violation by any class

    @classmethod
    def of(cls, augmented: Tensor, classes: Tensor, anchor: Tensor) -> "ActiveSets":
        listed = _picked(augmented, classes)
        own_scores = listed[:, :1]
        return cls(augmented, classes, anchor, listed - own_scores, augmented.amax(1) - own_scores[:, 0])

    @classmethod
    def chosen(cls, augmented: Tensor, labels: Tensor, anchor: Tensor) -> "ActiveSets":
        """The classes that have multipliers in `anchor` (n, S), and the few of highest z + Δ."""
        in_use = anchor.sign().clamp_(min=0)
        length = min(int(in_use.sum(1).max()) + SPARE_PLACES, augmented.shape[1] - 1)
        urgency = augmented.add(in_use, alpha=1e4).scatter_(1, labels[:, None], -torch.inf)
        classes = torch.cat([labels[:, None], urgency.topk(length, sorted=False).indices], dim=1)
        return cls.of(augmented, classes, _picked(anchor, classes))

    @classmethod
    def restored(cls, **stored: Tensor) -> "ActiveSets":
        """Rebuild from a checkpoint in the original memory layout, so that sums round the same way."""
        return cls.of(stored["augmented"], stored[STORED_CLASSES], _short_axis_outermost(stored["anchor"]))

    def stored(self) -> dict[str, Tensor]:
        return {"augmented": self.augmented, STORED_CLASSES: self.classes, "anchor": self.anchor}

    def moved(self, change: Tensor, stretch: Tensor) -> "ActiveSets":
        return self.of(self.augmented.addcmul(change, stretch), self.classes, self.anchor)

    def is_stale(self, slack: Tensor) -> bool:
        """Whether missing classes cause much of the mean `slack`."""
        return bool((self.losses - self.violations.amax(1)).mean() > STALE * slack)


def would_be_small(anchor: Tensor) -> bool:
    if not anchor.is_cpu or anchor.numel() < FEWEST_SCORES:  # A GPU would have to wait for the lengths.
        return False
    return 4 * (int(anchor.count_nonzero(1).max()) + SPARE_PLACES) <= anchor.shape[1]


def _picked(values: Tensor, classes: Tensor) -> Tensor:
    """Each sample's `values` (n, S) at its `classes` (n, k)."""
    return _short_axis_outermost(values.gather(1, classes))


def _short_axis_outermost(listed: Tensor) -> Tensor:
    """The same (n, k) in column-major layout, in which sums over k are far faster."""
    return listed.T.contiguous().T
