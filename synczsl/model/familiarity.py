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

    def including(self, sums: Tensor) -> "Familiarity":
        """With the classes whose rows add up to `sums` (T, D) known too."""
        return self._replace(means=torch.cat([self.means, functional.normalize(sums)]))
