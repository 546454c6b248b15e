"""Whether an input is like anything that a model was trained on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.solvers import products


class Familiarity(NamedTuple):
    """An input is unfamiliar if its cosine to every known class's mean is under `threshold`.

    The largest probability would not do: it says which class is nearest, not whether any is near.
    """

    means: Tensor  # (S, D), of unit length
    threshold: Tensor

    def is_unfamiliar(self, features: Tensor) -> Tensor:
        """Unit rows (n, D) → (n,) bool."""
        return products.scores(features, self.means).amax(1) < self.threshold

    def with_taught(self, seen_count: int, taught_means: Tensor) -> "Familiarity":
        """Knowing the seen classes, which come first, and the classes with `taught_means` (T, D)."""
        return self._replace(means=torch.cat([self.means[:seen_count], functional.normalize(taught_means)]))
