"""Samples in blocks, so that working memory does not grow with their number.

`Rows` holds the labelled samples that a method trains on, of which each rank owns a share. `stream` reads
stored features that are only to be scored.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from synczsl.data.dataset import FeatureRows
from synczsl.runtime import devices, ranks

COPY_BELOW_BYTES = 2**28  # A smaller subset is copied once; a larger one is gathered on each visit.
ROUNDED_SIZES = range(2**19, 2**26)  # numbers
LEAST_VARYING = 0.02  # Samples that differ by less would lose their differences in bfloat16.


def block_rows(width: int, device: torch.device) -> int:
    """How many samples to handle at once, when each needs `width` numbers of working memory."""
    numbers = 2**21 if device.type == "cpu" else 2**26  # Stay in a CPU's cache; keep a GPU busy.
    return min(max(numbers // width, 256), 2**15)


class Rows:
    """N labelled samples, visited in blocks and summed over ranks, on one process or many.

    Parameters
    ----------
    features : (n, D) Tensor
        Those that this rank holds.
    labels : (N,) ndarray
        Every sample's; each rank knows them all.
    owned : ndarray, optional
        Which samples this rank owns; by default all, in order.
    index : Tensor, optional
        Where they are: `features[index[i]]` is sample `owned[i]`.
    """

    def __init__(
        self,
        features: Tensor,
        labels: np.ndarray,
        owned: np.ndarray | None = None,
        index: Tensor | None = None,
    ) -> None:
        self.features, self.labels, self.index = features, labels, index
        self.owned = np.arange(len(labels)) if owned is None else owned
        self.width, self.device = features.shape[1], features.device

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def owned_labels(self) -> Tensor:
        return torch.as_tensor(self.labels[self.owned], device=self.device)

    @property
    def owned_features(self) -> Tensor:
        """(n, D): all of this rank's samples at once. It is a copy only where there is an `index`."""
        return self.features if self.index is None else self.features[self.index]

    def with_features(self, features: Tensor) -> "Rows":
        """The same samples under other `features` (n, D'), a row for each that this rank owns."""
        return Rows(features, self.labels, self.owned)

    @cached_property
    def rounded(self) -> "Rows":
        """A copy in bfloat16, where that multiplies faster and is small enough to keep; else `self`."""
        is_float32 = self.features.dtype == torch.float32 and self.device.type == "cpu"
        is_worthwhile = is_float32 and len(self) * self.width in ROUNDED_SIZES and devices.has_bfloat16()
        if not all(ranks.gather(is_worthwhile)) or self._varying_share() < LEAST_VARYING:
            return self
        return self.with_features(self.owned_features.bfloat16())

    def _varying_share(self) -> float:
        """The features' total variance, as a share of their mean squared length."""
        sums = self.total(lambda x, _: torch.cat([x.sum(0), x.norm().square()[None]]).double(), self.width)
        return 1 - float(sums[:-1].square().sum() / (len(self) * sums[-1]).clamp(min=1e-30))

    def subset(self, keep: np.ndarray, labels: np.ndarray | None = None) -> "Rows":
        """The samples where `keep` (N,) is true, optionally under new `labels` (N,)."""
        kept = keep[self.owned]
        index = torch.as_tensor(np.flatnonzero(kept), device=self.device)
        index = index if self.index is None else self.index[index]
        owned = (np.cumsum(keep) - 1)[self.owned[kept]]
        labels = (self.labels if labels is None else labels)[keep]
        if len(index) * self.width * self.features.element_size() < COPY_BELOW_BYTES:
            return Rows(self.features[index], labels, owned)
        return Rows(self.features, labels, owned, index)

    def take(self, places: slice | Tensor) -> tuple[Tensor, Tensor]:
        """Features and labels at `places` among this rank's samples."""
        return self.features[places if self.index is None else self.index[places]], self.owned_labels[places]

    def shuffled_by_class(self, seed: int) -> list[np.ndarray]:
        """Each class's sample indices, in a random order that is the same on every rank."""
        shuffled = np.random.default_rng(seed).permutation(len(self))
        return [shuffled[self.labels[shuffled] == label] for label in range(self.labels.max() + 1)]

    def gathered(self, rows: np.ndarray, mapped: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
        """The `mapped` features of `rows`, on every rank, whichever rank owns them."""
        is_ours = np.isin(rows, self.owned)
        places = torch.as_tensor(np.searchsorted(self.owned, rows[is_ours]), device=self.device)
        ours = mapped(self.take(places)[0])
        everyones = ours.new_zeros(len(rows), ours.shape[1])
        everyones[torch.as_tensor(is_ours, device=self.device)] = ours
        return ranks.total(everyones)

    def sample(self, most: int, seed: int) -> tuple[Tensor, Tensor]:
        """Up to `most` random samples of each class in turn, on every rank: features (n, D), labels (n,)."""
        chosen = np.concatenate([members[:most] for members in self.shuffled_by_class(seed)])
        return self.gathered(chosen), torch.as_tensor(self.labels[chosen], device=self.device)

    def slices(self, width: int) -> Iterator[slice]:
        """Blocks of this rank's samples; one empty block if it has none, so that sums keep their shape."""
        size = block_rows(width, self.device)
        return (slice(start, start + size) for start in range(0, max(len(self.owned), 1), size))

    def blocks(self, width: int) -> Iterator[tuple[Tensor, Tensor]]:
        """This rank's features and labels, in blocks sized for `width` working numbers a sample."""
        return map(self.take, self.slices(width))

    def total(self, term: Callable[[Tensor, Tensor], Tensor], width: int) -> Tensor:
        """Σ term(features, labels) over all blocks of all ranks; `term` needs `width` numbers a sample."""
        terms = (term(features, labels) for features, labels in self.blocks(width))
        return ranks.total(sum(terms, next(terms)))


def stream(
    features: FeatureRows, rows: np.ndarray | range, size: int, device: torch.device
) -> Iterator[tuple[np.ndarray, Tensor]]:
    """Up to `size` of `rows` at a time, with their float32 features (n, D) on `device`."""
    for start in range(0, len(rows), size):
        block = np.asarray(rows[start : start + size])
        yield block, torch.as_tensor(features[block], dtype=torch.float32, device=device)
