"""A truly bilevel outer objective: how well a graph synthesizes classifiers for classes hidden from it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from synczsl.methods.sync.rounds import mean_loss
from synczsl.model.graph import Graph
from synczsl.model.losses import Loss
from synczsl.solvers import products
from synczsl.solvers.rows import Rows
from synczsl.training.linear import fit_linear
from synczsl.training.method import Context
from synczsl.training.training_set import TrainingSet
from synczsl.tuning.folds import classwise

EPISODES = 4
RIDGE = 1e-12  # keeps the solve differentiable where s loses rank


class Episode(NamedTuple):
    kept: list[int]
    hidden: list[int]
    responses: Rows  # the hidden classes' rows, as the kept classes' free classifiers score them


class HeldOutLoss:
    """The cross-entropy among hidden classes of W_hidden = s_hidden V, where V solves s_kept V ≈ W_kept.

    W_kept is the unconstrained optimum, so for R ≥ S this V is the exact inner solution; otherwise it
    is the nearest that the constraint allows. Phantoms that start on a hidden class are hidden with it.
    """

    def __init__(
        self, seen: TrainingSet, loss: Loss, lam: float, start: Graph, homes: Tensor, context: Context
    ) -> None:
        self.embeddings, self.homes = seen.embeddings, homes.tolist()
        key = "episodes", loss, lam, context.seed
        self.episodes = seen.memo(key, lambda: _episodes(seen, loss, lam, context))
        # A hinge's scores are no log-odds: fix the temperature that suits the starting graph.
        temperatures = [2 ** (k / 2) for k in range(-4, 17)]
        self.temperature = min(temperatures, key=lambda value: float(self._loss(start, value)))

    def __call__(self, graph: Graph) -> Tensor:
        return self._loss(graph, self.temperature)

    def _loss(self, graph: Graph, temperature: float) -> Tensor:
        losses = []
        for kept, hidden, responses in self.episodes:
            visible = [r for r, home in enumerate(self.homes) if home not in hidden] or list(
                range(len(self.homes))
            )
            similarities = graph._replace(phantoms=graph.phantoms[visible]).similarities(self.embeddings)
            transfer = similarities[hidden] @ _ridge_inverse(similarities[kept])
            losses.append(mean_loss(responses, nn.CrossEntropyLoss(), temperature * transfer))
        return torch.stack(losses).mean()


def _ridge_inverse(matrix: Tensor) -> Tensor:
    """sᵀ (s sᵀ + RIDGE · I)⁻¹, by QR: forming s sᵀ would drown the result in rounding where s lacks rank."""
    ridge = RIDGE**0.5 * torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    basis, triangle = torch.linalg.qr(torch.cat([matrix.T, ridge]))
    return torch.linalg.solve_triangular(triangle, basis[: matrix.shape[1]].T, upper=True).T


def _episodes(seen: TrainingSet, loss: Loss, lam: float, context: Context) -> list[Episode]:
    labels, count = seen.rows.labels, max(2, min(EPISODES, seen.class_count // 2))
    folds, episodes = classwise(labels, count, context.seed), []
    for fold in range(count):
        inner = replace(context.quietly_at(f"episode {fold}"), warm={})
        weights = fit_linear(seen.subset(folds != fold), loss, lam, inner).weights
        rows = seen.subset(folds == fold).rows
        scores = torch.cat(
            [products.scores(rows.take(block)[0], weights) for block in rows.slices(len(weights))]
        )
        kept, hidden = (np.unique(labels[side]).tolist() for side in (folds != fold, folds == fold))
        episodes.append(Episode(kept, hidden, Rows(scores, rows.labels, rows.owned)))
    return episodes
