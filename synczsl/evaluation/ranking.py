"""Flat hit@K and hierarchical precision@K, the ImageNet protocol's metrics, summed batch by batch."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.evaluation.hierarchy import correct_sets
from synczsl.runtime import ranks

FLAT_KS = (1, 2, 5, 10, 20)
HIERARCHICAL_KS = (2, 5, 10, 20)


class RankingMetrics:
    """Scores each of the nested `scenarios`, narrowest first, with its own classes as the only candidates.

    `classes` names the U columns of the scores; a scenario's other names are ignored. Where a scenario has
    fewer than K classes, K is their number. Counts are kept by class, so memory does not grow with the data.
    """

    def __init__(
        self,
        classes: Sequence[str],
        edges: Sequence[tuple[str, str]],
        scenarios: Mapping[str, Sequence[str]],
        device: torch.device | str,
    ) -> None:
        column = {name: index for index, name in enumerate(classes)}
        self.members = {
            scenario: {column[name] for name in names if name in column}
            for scenario, names in (scenarios or {"all": classes}).items()
        }
        for inner, outer in pairwise(self.members):
            if not self.members[inner] <= self.members[outer]:
                raise ValueError(
                    f"scenarios must be nested, narrowest first, but {inner!r} is not within {outer!r}"
                )
        self.rows = torch.zeros(len(classes), dtype=torch.int64, device=device)
        self.tallies = {
            scenario: _Tally(classes, edges, sorted(columns), self.rows.device)
            for scenario, columns in self.members.items()
            if columns
        }

    @torch.no_grad()
    def update(self, scores: Tensor, labels: Tensor) -> None:
        """Count a batch: `scores` is (B, U), and `labels` (B,) indexes `classes`."""
        if scores.shape != (len(labels), len(self.rows)):
            raise ValueError(f"scores must be {(len(labels), len(self.rows))}, not {tuple(scores.shape)}")
        labels = labels.long()
        self.rows.index_add_(0, labels, torch.ones_like(labels))
        for tally in self.tallies.values():
            tally.update(scores, labels)

    def result(self) -> dict[str, Any]:
        """The metrics in percent of all ranks' samples, if there are any. Every rank must call this.

        `breakdown` splits the widest scenario's result by the narrowest scenario that holds a sample's class.
        """
        rows = ranks.total(self.rows).cpu().numpy()
        counts = {name: ranks.total(tally.counts).cpu().numpy() for name, tally in self.tallies.items()}

        def summary(scenario: str, columns: set[int]) -> dict[str, Any]:
            total = int(rows[list(columns)].sum())
            flat, hierarchical = {}, {}
            if total:
                percent = iter((100 * counts[scenario][list(columns)].sum(0) / total).tolist())
                candidates = len(self.members[scenario])
                flat = {str(k): next(percent) for k in FLAT_KS}
                hierarchical = {str(k): next(percent) / min(k, candidates) for k in HIERARCHICAL_KS}
            return {
                "classes": len(columns),
                "rows": total,
                "flat_hit": flat,
                "hierarchical_precision": hierarchical,
            }

        names = list(self.members)
        narrowest, widest = names[0], names[-1]
        parts = {narrowest: self.members[narrowest]} if narrowest != widest else {}
        for inner, outer in pairwise(self.members):
            parts["others" if outer == widest else f"pure {outer}"] = (
                self.members[outer] - self.members[inner]
            )
        return {
            "scenarios": {name: summary(name, columns) for name, columns in self.members.items()},
            "breakdown": {name: summary(widest, columns) for name, columns in parts.items()},
        }


class _Tally:
    """One scenario's counts by true class: (U, flat Ks + hierarchical Ks).

    Samples of other classes are counted too, and never read: filtering them would wait for the device.
    """

    def __init__(
        self,
        classes: Sequence[str],
        edges: Sequence[tuple[str, str]],
        columns: list[int],
        device: torch.device,
    ) -> None:
        self.width = len(classes)
        self.columns = torch.tensor(columns, device=device)
        self.counts = torch.zeros(
            self.width, len(FLAT_KS) + len(HIERARCHICAL_KS), dtype=torch.int64, device=device
        )
        self.correct_pairs = {}  # by K, sorted: true class * U + a class that is correct for it
        column = np.array(columns, dtype=np.int64)
        for k, sets in correct_sets(edges, [classes[index] for index in columns], HIERARCHICAL_KS).items():
            pairs = np.repeat(column * self.width, np.diff(sets.indptr)) + column[sets.indices]
            self.correct_pairs[k] = torch.as_tensor(pairs, device=device)

    def update(self, scores: Tensor, labels: Tensor) -> None:
        if len(self.columns) < self.width:
            scores = scores.index_select(1, self.columns)
        depth = min(max(FLAT_KS + HIERARCHICAL_KS), len(self.columns))
        best = self.columns[scores.topk(depth, dim=1).indices]
        hits = best == labels[:, None]
        pairs = labels[:, None] * self.width + best
        counts = [hits[:, :k].sum(1) for k in FLAT_KS]
        counts += [_contains(self.correct_pairs[k], pairs[:, :k]).sum(1) for k in HIERARCHICAL_KS]
        self.counts.index_add_(0, labels, torch.stack(counts, dim=1))


def _contains(ascending: Tensor, values: Tensor) -> Tensor:
    places = torch.searchsorted(ascending, values.contiguous()).clamp_(max=len(ascending) - 1)
    return ascending[places] == values
