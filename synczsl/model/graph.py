"""The weighted graph between real and phantom classes, and synthesis along it (equations 2 to 4).

A `Graph` holds the similarities, and the scorers `AlongGraph` synthesize by them. A `Kernel` is the same
Gaussian similarity unnormalised, for the methods that regress on it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.scorer import Mixing, Scorer
from synczsl.semantics.space import powered, signed_power, squared_distances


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


class RefinedGraphScorer(AlongGraph, Mixing, kind="refined_graph"):
    """sync_plus: score = ⟨w_c, L⁻¹ (x − centre)⟩ / ‖w_c‖^evenness, with w_c = s_c V and V = shares · W.

    The whitening L⁻¹ is folded into the classifiers, so scoring costs what it does without. Scaling the
    whitened sample to unit length, as training did, would change no ranking of the classes.
    """

    masks: Tensor  # (K, A): each source's columns
    power: Tensor
    shares: Tensor  # (R, S)
    directions: Tensor  # W L⁻¹ (S, D)
    centre: Tensor  # (D,)
    gram: Tensor  # W Wᵀ (S, S)
    evenness: Tensor

    def placed(self, embeddings: Tensor) -> Tensor:
        return powered(embeddings, self.masks, self.power)

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        shares = self.graph.similarities(self.placed(embeddings)) @ self.shares
        lengths = lengths_of(shares, self.gram) ** self.evenness
        return shares / lengths[:, None], torch.zeros_like(lengths)


def lengths_of(shares: Tensor, gram: Tensor) -> Tensor:
    """(C,): the lengths of mixes, by `shares` (C, S), of vectors whose inner products are `gram` (S, S)."""
    return torch.linalg.vecdot(shares @ gram, shares).clamp(min=1e-30).sqrt()


class Kernel(NamedTuple):
    """k(a, l) = 1 + Σ_k mix_k exp(−‖M_k (a − l)‖²), to each of S landmarks l. The fields are stored keys."""

    landmarks: Tensor  # (K, S, A): the seen classes' embeddings under the signed power, by source
    metrics: Tensor  # (K, A)
    mix: Tensor  # (K,)
    power: Tensor

    def among_landmarks(self) -> Tensor:
        """(S, S)."""
        return self._values(self.landmarks)

    def at(self, embeddings: Tensor) -> Tensor:
        """(C, A) → (C, S)."""
        return self._values(signed_power(embeddings, self.metrics > 0, self.power))

    def _values(self, transformed: Tensor) -> Tensor:
        metrics = self.metrics[:, None]
        distances = squared_distances(metrics * transformed, metrics * self.landmarks)
        return 1 + torch.einsum("k,kcs->cs", self.mix, (-distances).exp())


class OnKernel(Scorer):
    """A scorer that holds a `Kernel`."""

    landmarks: Tensor
    metrics: Tensor
    mix: Tensor
    power: Tensor

    @property
    def kernel(self) -> Kernel:
        return Kernel(self.landmarks, self.metrics, self.mix, self.power)
