"""Scorers for class vectors that lie in the features' own space, as CLIP's text embeddings do.

Such a vector t is a classifier already: the text classifier, z = logit scale · ⟨x, t⟩.
"""

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.scorer import Scorer
from synczsl.semantics.space import squared_distances

SAME_CLASS = 1e-8  # A squared distance between embeddings that only rounding explains.


def text_vectors(embeddings: Tensor, width: int) -> Tensor:
    """(C, A) → unit (C, D). The text vectors are the last semantic source."""
    return functional.normalize(embeddings[:, -width:])


def matches(embeddings: Tensor, seen_embeddings: Tensor) -> Tensor:
    """(C, S): one where a class is that seen class. Seen classes with equal descriptions share the one."""
    is_same = (squared_distances(embeddings, seen_embeddings) < SAME_CLASS).to(embeddings)
    return is_same / is_same.sum(1, keepdim=True).clamp(min=1)


class TextClassifier(Scorer, kind="cosine"):
    """score = text_scale · ⟨x, t − text_centre⟩. The centre moves all of a sample's scores alike."""

    text_scale: Tensor
    text_centre: Tensor  # (D,)

    def text_weights(self, embeddings: Tensor) -> Tensor:
        return self.text_scale * (text_vectors(embeddings, len(self.text_centre)) - self.text_centre)

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor | None]:
        return self.text_weights(embeddings), None

    def from_descriptions(self, embeddings: Tensor) -> tuple[Tensor, Tensor | None]:
        return torch.zeros_like(self.synthesize(embeddings)[0]), None


class TextBlend(TextClassifier, kind="text_blend"):
    """The text classifier plus a learned one: a seen class's own, or else `blend` times `predicted`."""

    seen_embeddings: Tensor  # (S, A)
    seen_weights: Tensor  # (S, D)
    seen_biases: Tensor  # (S,)
    blend: Tensor

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        """(C, A) → weights (C, D) and biases (C,) from the descriptions. This class predicts nothing."""
        biases = embeddings.new_zeros(len(embeddings))
        return torch.outer(biases, self.text_centre), biases

    def from_descriptions(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = self.predicted(embeddings)
        return self.blend * weights, self.blend * biases

    def learned(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        """(C, A) → what training adds to the text classifier: weights (C, D) and biases (C,)."""
        own = matches(embeddings, self.seen_embeddings)
        share = self.blend * (1 - own.sum(1))
        weights, biases = self.predicted(embeddings)
        return share[:, None] * weights + own @ self.seen_weights, share * biases + own @ self.seen_biases

    def learned_weights(self, embeddings: Tensor) -> Tensor:
        return self.learned(embeddings)[0]

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = self.learned(embeddings)
        return self.text_weights(embeddings) + weights, biases
