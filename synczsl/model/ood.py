"""Out-of-distribution (OOD) detection: whether an input is unlike anything that a model was trained on."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.solvers import products


class OODDetector(NamedTuple):
    """An input is out of distribution if its cosine to every known class's mean is under `threshold`.

    The largest probability would not do: it says which class is nearest, not whether any is near.
    """

    means: Tensor  # (S, D), of unit length
    threshold: Tensor

    @classmethod
    def flagging_nothing(cls, width: int, device: torch.device) -> "OODDetector":
        """For a model that was trained on no images."""
        return cls(torch.zeros(1, width, device=device), torch.tensor(-2.0, device=device))

    def is_ood(self, features: Tensor) -> Tensor:
        """Unit features (n, D) → (n,) bool."""
        return products.scores(features, self.means).amax(1) < self.threshold

    def with_support(self, seen_count: int, support_means: Tensor) -> "OODDetector":
        """A detector that knows the first `seen_count` means, and the support sets' means (T, D)."""
        return self._replace(means=torch.cat([self.means[:seen_count], functional.normalize(support_means)]))
