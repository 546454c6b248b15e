"""The classes that hierarchical precision counts as correct (hCorrectSet of Frome et al., 2013)."""

from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array


def correct_sets(
    edges: Iterable[tuple[str, str]], classes: Sequence[str], ks: Iterable[int]
) -> dict[int, csr_array]:
    """For each K, a boolean (C, C) matrix whose row c marks the correct set of class c, in sorted order.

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

    members = {k: array("i") for k in sorted(ks)}
    ends = {k: array("i", [0]) for k in members}
    for centre in range(size):
        rings = _rings(neighbours, centre)
        correct: list[int] = []
        for k in members:
            while len(correct) < k and (ring := next(rings, None)):
                correct += [node for node in ring if node < size]
            members[k].extend(sorted(correct))
            ends[k].append(len(members[k]))
    return {
        k: csr_array((np.ones(len(members[k]), dtype=bool), members[k], ends[k]), shape=(size, size))
        for k in members
    }


def _rings(neighbours: Mapping[int, list[int]], centre: int) -> Iterator[set[int]]:
    """The nodes that are 0, 1, 2, ... hops from `centre`."""
    inner: set[int] = set()
    ring = {centre}
    while ring:
        yield ring
        inner, ring = ring, set().union(*(neighbours[node] for node in ring)) - ring - inner
