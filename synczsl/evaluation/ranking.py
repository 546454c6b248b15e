"""Flat hit@K and hierarchical precision@K, the ImageNet protocol's metrics, summed batch by batch.

    flat hit@K                  whether the true class is among the K best
    hierarchical precision@K    the share of the K best that are in the true class's correct set

The correct set (hCorrectSet of Frome et al., 2013) holds the classes nearest to it in the hierarchy.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from synczsl.runtime import ranks

FLAT_KS = (1, 2, 5, 10, 20)
HIERARCHICAL_KS = (2, 5, 10, 20)


class RankingMetrics:
    """Scores each scenario with its own classes as the only candidates.

    Where a scenario has fewer than K classes, K is their number. Counts are kept by class, so memory does not
    grow with the data.

    Parameters
    ----------
    classes : list of str
        The U columns of the scores.
    edges : list of (str, str)
        The hierarchy, as parents and children.
    scenarios : dict of str to list of str
        Nested sets of classes, narrowest first. Names that are not in `classes` are ignored.
    device : torch.device
        Where the scores will be.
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
            name = "others" if outer == widest else f"pure {outer}"
            parts[name] = self.members[outer] - self.members[inner]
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
        metrics = len(FLAT_KS) + len(HIERARCHICAL_KS)
        self.counts = torch.zeros(self.width, metrics, dtype=torch.int64, device=device)
        self.correct_pairs = {}  # by K, sorted: true class * U + a class that is correct for it
        column = np.array(columns, dtype=np.int64)
        for k, sets in correct_sets(edges, [classes[index] for index in columns], HIERARCHICAL_KS).items():
            pairs = [true * self.width + column[correct] for true, correct in zip(columns, sets, strict=True)]
            self.correct_pairs[k] = torch.as_tensor(np.concatenate(pairs), device=device)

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


def correct_sets(
    edges: Iterable[tuple[str, str]], classes: Sequence[str], ks: Iterable[int]
) -> dict[int, list[list[int]]]:
    """For each K and each class c, the correct set of c, as sorted places among `classes`.

    The set holds every one of `classes` within the smallest radius of c that takes in K of them, c included.
    Edges are walked both ways, and through any node. A class that cannot reach K classes gets those that it
    can reach; one that is absent from the hierarchy gets itself.
    """
    nodes = {name: index for index, name in enumerate(classes)}  # the classes are the first C nodes
    size = len(classes)
    if len(nodes) != size:
        raise ValueError("classes must be distinct")
    neighbours: defaultdict[int, list[int]] = defaultdict(list)
    for edge in edges:
        parent, child = (nodes.setdefault(name, len(nodes)) for name in edge)
        neighbours[parent].append(child)
        neighbours[child].append(parent)

    sets: dict[int, list[list[int]]] = {k: [] for k in sorted(ks)}
    for centre in range(size):
        rings = _rings(neighbours, centre)
        correct: list[int] = []
        for k in sets:
            while len(correct) < k:
                ring = next(rings, None)
                if ring is None:
                    break
                correct += [node for node in ring if node < size]
            sets[k].append(sorted(correct))
    return sets


def _rings(neighbours: Mapping[int, list[int]], centre: int) -> Iterator[set[int]]:
    """The nodes that are 0, 1, 2, ... hops from `centre`."""
    inner: set[int] = set()
    ring = {centre}
    while ring:
        yield ring
        inner, ring = ring, set().union(*(neighbours[node] for node in ring)) - ring - inner
