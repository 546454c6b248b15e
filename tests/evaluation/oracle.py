"""Correct sets by brute force: all distances first, and then a threshold."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path


def hops(edges, sources, classes):
    """(sources, classes) distances; infinite where there is no path."""
    nodes = {name: n for n, name in enumerate({*classes, *(node for edge in edges for node in edge)})}
    ends = np.array([[nodes[a], nodes[b]] for a, b in edges], dtype=np.int32).reshape(-1, 2)
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(nodes), len(nodes))).tocsr()
    distances = shortest_path(
        graph, "D", directed=False, unweighted=True, indices=[nodes[s] for s in sources]
    )
    return distances[:, [nodes[name] for name in classes]]


def correct(distances, k):
    radius = np.sort(distances)[min(k, len(distances)) - 1]
    return np.flatnonzero(np.isfinite(distances) & (distances <= radius)).tolist()
