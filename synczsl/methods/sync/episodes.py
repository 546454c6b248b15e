"""Episodes of zero-shot learning among the seen classes: some are held out, and synthesized."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from synczsl.methods.sync.problem import Problem, smoothed_inverse
from synczsl.model.graph import Graph, lengths_of
from synczsl.solvers import products
from synczsl.solvers.rows import Rows

HIDDEN_SHARE = 1 / 3
BLUR_DIRECTIONS = 300  # In each direction the blur has the embeddings' total variance over this, or less.
MOST_ROWS = 50  # of each class; more would cost time and add little


class Episode(NamedTuple):
    hidden: list[int]
    kept: list[int]
    blur: Tensor  # (H, A): noise on the held-out embeddings, so that the graph cannot overfit them


class Episodes:
    """Draws and scores episodes. Synthesized classifiers are mixes of the free classifiers W (S, D), so a
    sample matters only through its S scores under W, and an episode needs no features.
    """

    def __init__(self, problem: Problem, weights: Tensor, blur: float, seed: int) -> None:
        """`blur` scales the noise on the hidden classes' embeddings; 0 leaves them exact."""
        self.embeddings, self.evenness = problem.geometry.embeddings, problem.evenness
        self.seed = seed
        variances = self.embeddings.var(0, correction=0)
        self.blur_size = blur * (variances.sum() / max(len(variances), BLUR_DIRECTIONS)).sqrt()
        self.responses = _responses(problem.seen.rows, weights, seed)
        self.gram = weights.double() @ weights.double().T

    def draw(self, number: int) -> Episode:
        classes = len(self.responses)
        count = max(2, round(HIDDEN_SHARE * classes))
        random = np.random.default_rng([self.seed, number])
        order = random.permutation(classes).tolist()
        hidden, kept = order[:count], order[count:] or order  # Two classes cannot spare any.
        noise = random.standard_normal((count, self.embeddings.shape[1]))
        return Episode(hidden, kept, self.blur_size * self.embeddings.new_tensor(noise))

    def scores(self, episode: Episode, graph: Graph, ridge: Tensor) -> tuple[Tensor, Tensor]:
        """The scores (n, H) of the held-out classes' samples among those classes, and their labels (n,).

        V is solved from the kept classes alone. The scores are differentiable in `graph` and `ridge`.
        """
        hidden, kept, blur = episode
        of_kept = graph.similarities(self.embeddings[kept])
        of_hidden = graph.similarities(self.embeddings[hidden] + blur)
        # Centring moves all of a sample's scores alike, but it matters to the classifiers' lengths.
        shares = (of_hidden - of_kept.mean(0)) @ smoothed_inverse(of_kept, graph, ridge)
        lengths = lengths_of(shares, self.gram[kept][:, kept])
        shares = shares / lengths[:, None] ** self.evenness
        responses = self.responses[hidden][:, :, kept]
        labels = torch.arange(len(hidden), device=shares.device).repeat_interleave(responses.shape[1])
        return responses.flatten(0, 1) @ shares.to(responses).T, labels


def _responses(rows: Rows, weights: Tensor, seed: int) -> Tensor:
    """W x for n random samples of each class, (S, n, S), on every rank. A small class repeats some."""
    by_class = rows.shuffled_by_class(seed)
    count = min(max(map(len, by_class)), MOST_ROWS)
    chosen = np.concatenate([np.resize(own, count) for own in by_class])
    responses = rows.gathered(chosen, lambda features: products.scores(features, weights))
    return responses.reshape(len(by_class), count, -1)
