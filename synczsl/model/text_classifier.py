"""Scorers for class vectors that lie in the features' own space, as CLIP's text embeddings do.

Such a vector t is a classifier already: the text classifier, z = logit scale · ⟨x, t⟩.

`TextBlend` and its subclasses add learned classifiers to it. methods/text_blend.py and fusion.py fit them.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.graph import AlongGraph, OnKernel, RefinedGraphScorer
from synczsl.model.prototypes import on_raw_rows, whiten
from synczsl.model.scorer import Scorer
from synczsl.semantics.space import powered, squared_distances

SAME_EMBEDDING = 1e-8  # a squared distance that only rounding explains


def text_vectors(embeddings: Tensor, width: int) -> Tensor:
    """(C, A) → unit (C, D). The text vectors are the last semantic source."""
    return functional.normalize(embeddings[:, -width:])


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


class SeenClassifiers(TextClassifier):
    """A base for scorers that keep a classifier for each seen class, learned from its samples."""

    seen_embeddings: Tensor  # (S, A)
    # (C,): each candidate's row there, or −1. `Model.scorer_for` adds it, and no file has it.
    seen_rows: Tensor

    def as_seen(self, embeddings: Tensor) -> Tensor:
        """(C, S): one where a class is that seen class.

        In training, classes have no names and `seen_rows` is absent, so equal embeddings say it.
        """
        if hasattr(self, "seen_rows"):
            rows = torch.arange(len(self.seen_embeddings), device=embeddings.device)
            return (self.seen_rows[:, None] == rows).to(embeddings)
        is_same = (squared_distances(embeddings, self.seen_embeddings) < SAME_EMBEDDING).to(embeddings)
        return is_same / is_same.sum(1, keepdim=True).clamp(min=1)


class TextBlend(SeenClassifiers, kind="text_blend"):
    """The text classifier plus a learned one: a seen class's own, or else `blend` times `predicted`."""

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
        as_seen = self.as_seen(embeddings)
        share = self.blend * (1 - as_seen.sum(1))
        weights, biases = self.predicted(embeddings)
        weights = share[:, None] * weights + as_seen @ self.seen_weights
        return weights, share * biases + as_seen @ self.seen_biases

    def learned_weights(self, embeddings: Tensor) -> Tensor:
        return self.learned(embeddings)[0]

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = self.learned(embeddings)
        return self.text_weights(embeddings) + weights, biases


class TextExemplarScorer(TextBlend, OnKernel, kind="text_exemplar"):
    """predicted = ⟨x̃, u⟩ − ‖u‖² / 2, with u = k L⁻¹ (t − t̄) + the regressed residual."""

    coefficients: Tensor  # (S, D): from kernel values to a whitened residual
    slope: Tensor  # k
    factor: Tensor  # L (D, D)
    centre: Tensor  # (D,)
    typical_length: Tensor
    evenness: Tensor

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        residuals = self.kernel.at(embeddings) @ self.coefficients
        texts = text_vectors(embeddings, len(self.centre)) - self.text_centre
        prototypes = self.slope * whiten(texts, self.factor) + residuals
        lengths = prototypes.norm(dim=1, keepdim=True).clamp(min=1e-30)
        evened = prototypes * (self.typical_length / lengths) ** self.evenness
        return gaussian(evened, self.factor, self.centre)


def gaussian(prototypes: Tensor, factor: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """⟨x̃, u⟩ − ‖u‖² / 2 for whitened `prototypes` (C, D), as weights and biases on unit features."""
    weights = on_raw_rows(prototypes, factor)
    return weights, -prototypes.square().sum(1) / 2 - weights @ centre


class TextGraphScorer(TextBlend, AlongGraph, kind="text_graph"):
    """predicted = `bias` + `gain` times the score of `RefinedGraphScorer`, whose tensors it has too."""

    gain: Tensor
    bias: Tensor  # −‖u‖² / 2 for a typical prototype u, as the seen classes' Gaussians have it
    masks: Tensor
    power: Tensor

    def placed(self, embeddings: Tensor) -> Tensor:
        return powered(embeddings, self.masks, self.power)

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = RefinedGraphScorer(**self.state_dict()).synthesize(embeddings)
        return self.gain * weights, self.gain * biases + self.bias


class FusedScorer(TextBlend, kind="fusion"):
    """The sum in methods/fusion.py. Each g's own scorer is among the tensors, as "NUMBER/KIND/TENSOR"."""

    is_fusion = True

    centre: Tensor  # (D,)
    seen_text_scale: Tensor  # v, times the logit scale
    gains: Tensor  # (G,): each g's weight, in the units of its own scores
    spans: Tensor  # (G, 4): where its block of the features, and its source's columns, start and stop
    power: Tensor

    @cached_property
    def _spans(self) -> list[list[int]]:
        return self.spans.long().tolist()

    def bases(self) -> Iterator[Scorer]:
        stored: dict[tuple[int, str], dict[str, Tensor]] = defaultdict(dict)
        for key, tensor in self.named_buffers(remove_duplicate=False):
            if "/" in key:
                place, kind, name = key.split("/")
                stored[int(place), kind][name] = tensor
        return (Scorer.kinds[kind](**stored[place, kind]) for place, kind in sorted(stored))

    def text_weights(self, embeddings: Tensor) -> Tensor:
        if not self.text_centre.any():  # There is no text model.
            return embeddings.new_zeros(len(embeddings), len(self.centre))
        scales = self.text_scale + self.seen_text_scale * self.as_seen(embeddings).sum(1)
        return scales[:, None] * (text_vectors(embeddings, len(self.centre)) - self.text_centre)

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights = embeddings.new_zeros(len(embeddings), len(self.centre))
        for base, gain, (start, stop, first, last) in zip(self.bases(), self.gains, self._spans, strict=True):
            of_block = base.from_descriptions(embeddings[:, first:last])[0]
            weights = weights + gain * functional.pad(of_block, (start, len(self.centre) - stop))
        return weights, -weights @ self.centre
