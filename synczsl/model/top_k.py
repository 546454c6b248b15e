"""Top-k predictions, with their probabilities and whether each input is out of distribution."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch

from synczsl.data.dataset import FeatureRows
from synczsl.data.streaming import stream
from synczsl.model.classifier import Model, SynthesizedClassifier, unit_rows
from synczsl.solvers.rows import block_rows


class TopK(NamedTuple):
    """For n inputs, the K best candidates. A model that is not calibrated gives NaN, and False."""

    places: np.ndarray  # (n, K), among the candidates
    scores: np.ndarray  # (n, K)
    probabilities: np.ndarray  # (n, K), over all candidates
    unfamiliar: np.ndarray  # (n,)

    @classmethod
    def joined(cls, parts: list["TopK"]) -> "TopK":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


Block = tuple[Sequence[str], TopK]  # some inputs' names, and their predictions


@torch.no_grad()
def top_k_blocks(
    model: Model, classifier: SynthesizedClassifier, features: FeatureRows, top: int, most_rows: int = 2**15
) -> Iterator[TopK]:
    """The `top` classes for one block of samples after another, so that memory stays bounded."""
    classes, device = len(classifier.weight), classifier.weight.device
    size = min(block_rows(max(classes, model.feature_width), device), most_rows)
    for _, block in stream(features, range(features.shape[0]), size, device):
        scores = classifier(block)
        # Of equal scores `max` takes the first, as argmax does; `topk` may take any.
        best = scores.max(1, keepdim=True) if top == 1 else scores.topk(min(top, classes))
        probabilities = ((model.inverse_temperature or torch.nan) * scores).softmax(1).gather(1, best.indices)
        unfamiliar = block.new_zeros(len(block), dtype=torch.bool)
        if model.ood_detector:
            unfamiliar = model.ood_detector.is_ood(unit_rows(block))
        tensors = best.indices, best.values, probabilities, unfamiliar
        yield TopK(*(tensor.cpu().numpy() for tensor in tensors))
