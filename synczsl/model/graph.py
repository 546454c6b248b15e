"""The weighted graph between real and phantom classes, and synthesis along it (equations 2 to 4)."""

from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.scorer import Mixing, Scorer
from synczsl.semantics.space import squared_distances


class Graph(NamedTuple):
    """R phantom classes, with a metric and a mixing weight for each of K semantic sources."""

    phantoms: Tensor  # b (R, A)
    metrics: Tensor  # (K, A): the diagonal of each source's M, zero outside it; 1 / σm unless learned
    mix: Tensor  # (K,), on the simplex

    def similarities(self, embeddings: Tensor) -> Tensor:
        """s_cr = Σ_k mix_k softmax_r(−‖M_k (a_c − b_r)‖²): (C, A) → (C, R), each row summing to one.

        With one source this is equations 2 and 3; m is the seen classes' median distance. The mix of two is
        from the supplement.
        """
        metrics = self.metrics[:, None]
        by_source = (-squared_distances(metrics * embeddings, metrics * self.phantoms)).softmax(-1)
        return torch.einsum("k,kcr->cr", self.mix, by_source)


class AlongGraph(Scorer):
    """A scorer that synthesizes along a graph."""

    phantoms: Tensor
    metrics: Tensor
    mix: Tensor

    @property
    def graph(self) -> Graph:
        return Graph(self.phantoms, self.metrics, self.mix)

    def placed(self, embeddings: Tensor) -> Tensor:
        """Map class embeddings (C, A) into the phantoms' space, (C, A)."""
        return embeddings


class GraphScorer(AlongGraph, kind="graph"):
    """w_c = Σ_r s_cr v_r (equation 4). In float64, because under a wide σ large bases cancel each other."""

    bases: Tensor  # V (R, D)

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        return self.graph.similarities(embeddings) @ self.bases, None


class UnmultipliedGraphScorer(AlongGraph, Mixing):
    """`GraphScorer` with V factored as `inverse` · `directions`. In a fold, every σ shares the second."""

    inverse: Tensor  # (R, S)

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        shares = self.graph.similarities(embeddings) @ self.inverse
        return shares, torch.zeros_like(shares[:, 0])


def lengths_of(shares: Tensor, gram: Tensor) -> Tensor:
    """(C,): the lengths of mixes, by `shares` (C, S), of vectors whose inner products are `gram` (S, S)."""
    return torch.linalg.vecdot(shares @ gram, shares).clamp(min=1e-30).sqrt()
