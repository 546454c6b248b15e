"""Attribute label embedding (Akata, Perronnin, Harchaoui and Schmid, CVPR 2013)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from synczsl.model.scorer import Bilinear
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import State
from synczsl.runtime.progress import Progress
from synczsl.solvers import products
from synczsl.solvers.rows import Rows
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.memo import memoized
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet

BATCH_SIZE = 128


@dataclass(frozen=True)
class ALE(Method):
    """score = aᵀ M x, by SGD on a weighted ranking loss, regularised by stopping early."""

    rate: Setting = None
    epochs: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        epochs = axis("method.epochs", self.epochs, powers(2, 0, 5), within=(1, 10_000))
        return [Stage(self, [axis("method.rate", self.rate, powers(3, 1, 3)), epochs])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        rate, epochs = hyper["rate"], round(hyper["epochs"])
        # M stays in the span of the embeddings, which has fewer dimensions wherever S < A.
        embeddings, basis = _in_their_span(seen)
        matrix, done = embeddings.new_zeros(embeddings.shape[1], seen.rows.width), 0
        earlier = context.checkpoint.load() or context.warm
        if "reached" in earlier and earlier["matrix"].shape == matrix.shape:
            earlier_rate, earlier_epochs = earlier["reached"].tolist()
            if earlier_rate == rate and earlier_epochs <= epochs:
                matrix, done = earlier["matrix"].clone(), int(earlier_epochs)

        def after(epoch: int) -> State:
            return {"matrix": matrix, "reached": seen.embeddings.new_tensor([rate, epoch])}

        for epoch in range(done + 1, epochs + 1):
            for features, labels in batches(seen.rows.rounded, (context.seed, epoch)):
                scores = products.scores(features, matrix) @ embeddings.T
                pull = ranking_gradient(scores, labels) @ embeddings
                matrix.sub_(ranks.total(products.weighted_sums(pull, features)), alpha=rate / BATCH_SIZE)
            context.report(Progress("epoch", epoch, epochs))
            if context.checkpoint.is_due():
                context.checkpoint.save(after(epoch))
        return Fit(Bilinear(matrix=basis.T @ matrix), warm=after(epochs))


@memoized
def _in_their_span(seen: TrainingSet) -> tuple[Tensor, Tensor]:
    """The embeddings' coordinates (S, r) in an orthonormal basis (r, A)."""
    basis, coordinates = torch.linalg.qr(seen.embeddings.T)
    return coordinates.T.to(seen.rows.features), basis.T.to(seen.rows.features)


def ranking_gradient(scores: Tensor, labels: Tensor) -> Tensor:
    """The gradient in `scores` (n, S) of Σ_n H(r)/r Σ_{c ≠ y} max(0, 1 + z_c − z_y).

    r counts the terms above zero, and H(r) = 1 + 1/2 + … + 1/r stresses the top of the ranking.
    """
    own = labels[:, None]
    violators = (scores - scores.gather(1, own) > -1).to(scores).scatter_(1, own, 0)
    rank = violators.sum(1, keepdim=True)
    harmonic = torch.digamma(rank + 1) + np.euler_gamma
    return violators.scatter_(1, own, -rank) * harmonic / rank.clamp(min=1)


def batches(rows: Rows, seed: tuple[int, int]) -> Iterator[tuple[Tensor, Tensor]]:
    """This rank's part of each batch. The batches are the same however samples are sharded."""
    count = -(-len(rows) // BATCH_SIZE)
    batch = (np.random.default_rng(seed).permutation(len(rows)) % count)[rows.owned]
    order = torch.as_tensor(np.argsort(batch, kind="stable"), device=rows.device)
    return (rows.take(places) for places in order.split(np.bincount(batch, minlength=count).tolist()))
