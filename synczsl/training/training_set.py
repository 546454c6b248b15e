"""All that a method may learn from: the seen classes' samples and embeddings.

Work that depends on a training set alone is `memoized` in it, so that later hyper-parameters reuse it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.semantics.space import median_distance, squared_distances
from synczsl.solvers.certified import Spectrum, leading_spectrum
from synczsl.solvers.rows import Rows

FEW_ROWS = 0.7  # as a share of the features


@dataclass(eq=False)
class TrainingSet:
    """All that a method may learn from: N samples of S seen classes, and those classes' embeddings.

    Attributes
    ----------
    rows : Rows
        Features (N, D) of unit length, labelled 0 to S − 1.
    embeddings : (S, A) Tensor
        The classes' embeddings.
    masks : (K, A) Tensor
        Which columns belong to each of K semantic sources.
    class_count : int
        S.
    """

    rows: Rows
    embeddings: Tensor
    masks: Tensor
    row_share: float = 1.0  # of the whole training set, where this is a part of it
    class_share: float = 1.0
    listed_at: np.ndarray | None = None  # (S,): each class's place among the seen, as the user listed them
    full_width: int | None = None  # D, where the samples are given by fewer coordinates
    blocks: Sequence[int] = ()  # the widths of the backbones' features, which stand side by side
    unseen_embeddings: Tensor | None = None  # (U, A): of the classes that will compete with these
    # If this is another set less a few whole classes: that set, and the samples that were left out.
    left_out: "tuple[TrainingSet, np.ndarray] | None" = field(default=None, init=False)

    @property
    def class_count(self) -> int:
        return len(self.embeddings)

    @property
    def listed_numbers(self) -> np.ndarray:
        """(S,): each class's number, were these classes counted in the order that the user listed them in."""
        return np.arange(self.class_count) if self.listed_at is None else self.listed_at.argsort().argsort()

    @cached_property
    def spectrum(self) -> Spectrum:
        return leading_spectrum(self.rows)

    @cached_property
    def distances(self) -> Tensor:
        """(S, S), in units of their median."""
        distances = squared_distances(self.embeddings, self.embeddings).sqrt().fill_diagonal_(0)
        return distances / median_distance(self.embeddings)

    def subset(self, keep: np.ndarray) -> "TrainingSet":
        """The samples where `keep` (N,) is true, and the classes that they have, renumbered in order."""
        classes = np.unique(self.rows.labels[keep])
        rows = self.rows.subset(keep, np.searchsorted(classes, self.rows.labels))
        row_share = self.row_share * len(rows) / len(self.rows)
        class_share = self.class_share * len(classes) / self.class_count
        embeddings = self.embeddings[classes.tolist()]
        listed_at = classes if self.listed_at is None else self.listed_at[classes]
        part = TrainingSet(
            rows, embeddings, self.masks, row_share, class_share, listed_at, self.full_width, self.blocks
        )
        keeps_most = len(self.rows) / 2 < len(rows) < len(self.rows)
        if keeps_most and not np.isin(self.rows.labels[~keep], classes).any():
            part.left_out = self, ~keep
        return part

    def in_own_span(self) -> "TrainingSet":
        """If N is far below D, project the samples on their own N-dimensional span.

        Every inner product stays as it is, so a rotation-invariant method gets the same validation scores.
        """
        rows = self.rows
        if len(rows) > FEW_ROWS * rows.width or ranks.count() > 1:
            return self
        coordinates = torch.linalg.qr(rows.owned_features.T, mode="r").R.T.contiguous()
        return replace(self, rows=Rows(coordinates, rows.labels), full_width=rows.width)


F = TypeVar("F", bound=Callable[..., Any])


def memoized(function: F) -> F:
    """Cache a pure `function(owner, *hashables)` in its owner, so that the results go when the owner does."""
    return _cached(function, keeps_all=True)


def last_memoized(function: F) -> F:
    """As `memoized`, for results so large that only the latest is kept."""
    return _cached(function, keeps_all=False)


def _cached(function: F, keeps_all: bool) -> F:
    @wraps(function)
    def look_up(owner: object, *arguments: object) -> Any:
        results_by_function = vars(owner).setdefault("_memoized", {})
        results = results_by_function.setdefault(function, {})
        if arguments not in results:
            if not keeps_all:
                results.clear()
            results[arguments] = function(owner, *arguments)
        return results[arguments]

    return cast(F, look_up)
