"""A trained model, and the classifier that it synthesizes for any set of described classes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from synczsl.model.scorer import Scorer
from synczsl.model.semantic import SemanticSpace


def unit_rows(features: Tensor) -> Tensor:
    """Each row at length one. Scaling by its largest entry first keeps the squares within range."""
    features = features / features.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(features.dtype).tiny)
    return features / features.norm(dim=-1, keepdim=True).clamp(min=0.5)


class SynthesizedClassifier(nn.Module):
    """Features (n, D) to scores (n, C). It normalises its input, so it can sit straight on a backbone."""

    weight: Tensor
    bias: Tensor

    def __init__(self, scorer: Scorer, embeddings: Tensor, offsets: Tensor | None = None) -> None:
        super().__init__()
        weight, bias = scorer.synthesize(embeddings)
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        # Its own module over the same tensors: moving or casting this one must leave the model as it is.
        self.scorer = type(scorer)(**dict(scorer.named_buffers(remove_duplicate=False)))
        self.register_buffer("weight", weight.float())
        self.register_buffer("bias", (bias if offsets is None else bias - offsets).float())

    def forward(self, features: Tensor) -> Tensor:
        if features.ndim == 4 and features.shape[2:] == (1, 1):  # as a pooling layer leaves them
            features = features.flatten(1)
        return self.scorer.score(unit_rows(features.to(self.weight.dtype)), self.weight, self.bias)


@dataclass
class Model:
    """All that is needed to classify among the C classes known at training, or any described later."""

    scorer: Scorer
    space: SemanticSpace
    classes: Sequence[str | int]
    descriptions: Tensor  # (C, A), as they were given
    seen: Tensor  # (C,) bool
    feature_width: int
    hyperparameters: dict[str, float] = field(default_factory=dict)
    seen_offset: float | None = None  # taken off the seen classes' scores; None unless it was tuned
    backbone: dict[str, Any] | None = None  # how images became features, if they did
    method: str = ""

    def candidates(self, include_seen: bool | None = None) -> list[int]:
        """The unseen classes; by default the seen too, if their offset was tuned or there are no others."""
        if include_seen is None:
            include_seen = self.seen_offset is not None or bool(self.seen.all())
        return [place for place, seen in enumerate(self.seen.tolist()) if include_seen or not seen]

    def classifier(self, descriptions: Tensor, seen: Tensor | None = None) -> SynthesizedClassifier:
        """For the classes with `descriptions` (C', A), of which `seen` (C',) had training rows."""
        embeddings = self.space.embed(descriptions.to(self.descriptions.device))
        offsets = None if seen is None else seen.to(embeddings) * (self.seen_offset or 0)
        return SynthesizedClassifier(self.scorer, embeddings, offsets)

    def classifier_among(self, places: Sequence[int]) -> SynthesizedClassifier:
        return self.classifier(self.descriptions[list(places)], self.seen[list(places)])
