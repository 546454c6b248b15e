"""A trained model, and the classifier that it synthesizes for any set of described classes (equation 1).

    prediction = argmax_c ⟨encode(x / ‖x‖), w_c⟩ + b_c − offset · [c is seen]

A `Model` names its `Candidates` and makes their `SynthesizedClassifier`. `top_k_blocks` runs that on inputs,
and adds their probabilities and whether each is out of distribution.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from synczsl.data.dataset import FeatureRows, Label
from synczsl.data.digests import MOST_SAMPLES
from synczsl.data.task import by_label
from synczsl.errors import InputError
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import PrototypeSpace, PrototypeUpdates, UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import SeenClassifiers
from synczsl.semantics.space import SemanticSpace
from synczsl.solvers.rows import block_rows, stream

SAME_DESCRIPTION = 3e-3  # a distance between embeddings that rounding explains, even to bfloat16


def unit_rows(features: Tensor, blocks: Sequence[int] = ()) -> Tensor:
    """Each sample of `features` (n, D) at length one, which B `blocks` of these widths share equally."""
    if len(blocks) > 1:
        parts = [unit_rows(part) for part in features.split(list(blocks), dim=-1)]
        return torch.cat(parts, dim=-1) / len(parts) ** 0.5
    # Scaling by the largest entry first keeps the squares within range.
    features = features / features.abs().amax(-1, keepdim=True).clamp(min=torch.finfo(features.dtype).tiny)
    return features / features.norm(dim=-1, keepdim=True).clamp(min=0.5)


class SynthesizedClassifier(nn.Module):
    """Features (n, D) to scores (n, C). It normalises its input, so it can sit straight on a backbone.

    Parameters
    ----------
    scorer : Scorer
        Makes the weights, and encodes the features.
    embeddings : (C, A) Tensor
        Of the classes to choose among.
    offsets : (C,) Tensor, optional
        Taken off their scores.
    """

    weight: Tensor
    bias: Tensor

    def __init__(
        self, scorer: Scorer, embeddings: Tensor, offsets: Tensor | None = None, blocks: Sequence[int] = ()
    ) -> None:
        super().__init__()
        self.blocks = list(blocks)
        weight, bias = scorer.synthesize(embeddings)
        bias = weight.new_zeros(len(weight)) if bias is None else bias
        # Its own module over the same tensors: moving or casting this one must leave the model as it is.
        self.scorer = scorer.with_tensors()
        self.register_buffer("weight", weight.float())
        self.register_buffer("bias", (bias if offsets is None else bias - offsets).float())

    def forward(self, features: Tensor) -> Tensor:
        if features.ndim == 4 and features.shape[2:] == (1, 1):  # as a pooling layer leaves them
            features = features.flatten(1)
        units = unit_rows(features.to(self.weight.dtype), self.blocks)
        return self.scorer.score(units, self.weight, self.bias)


class Candidates(NamedTuple):
    """C classes to choose among, whether or not the model has met them."""

    labels: list[Label]
    descriptions: Tensor  # (C, A)
    seen: Tensor  # (C,) bool: which had training samples
    places: list[int | None]  # among the model's own classes, for those that it knows
    updates: PrototypeUpdates | None = None


@dataclass
class Model:
    """All that is needed to classify among the C classes that it knows, or any described later.

    Attributes
    ----------
    scorer : Scorer
        What the method learned.
    space : SemanticSpace
        Turns descriptions into the embeddings that the scorer takes.
    classes : list of str or int
        The C labels.
    descriptions : (C, A) Tensor
        As they were given.
    seen : (C,) Tensor of bool
        Which classes had training samples.
    feature_width : int
        D.
    """

    scorer: Scorer
    space: SemanticSpace
    classes: Sequence[Label]
    descriptions: Tensor
    seen: Tensor
    feature_width: int
    hyperparameters: dict[str, float] = field(default_factory=dict)
    seen_offset: float | None = None  # taken off the seen classes' scores; None unless it was tuned
    backbone: Any = None  # how any images became features: a `Backbone` as a dict, or a list of those
    method: str = ""
    sorts_classes: bool = False  # whether candidates are sorted by label, or stay in the order of `classes`
    feature_names: Sequence[str] = ()  # if the training features had any; later inputs are matched by them
    inverse_temperature: float | None = None  # probabilities are softmax(inverse_temperature · scores)
    ood_detector: OODDetector | None = None
    prototype_space: PrototypeSpace | None = None  # only if the method has few-shot updates
    update_settings: UpdateSettings = field(default_factory=UpdateSettings)
    updates: PrototypeUpdates | None = None
    chosen: list[int] | None = None  # the default candidates' places, if adapting to other classes set them
    blocks: Sequence[int] = ()  # the widths of several backbones' features, which stand side by side
    seen_order: Sequence[int] = ()  # the seen classes' places, in the order that the scorer learned them in
    # (n, 2): of the samples that it learned from (see data/digests.py). Two zeros stand for unknown ones.
    digests: np.ndarray = field(default_factory=lambda: np.zeros((0, 2), dtype=np.int64))

    @property
    def backbones(self) -> list[dict[str, Any]]:
        """One for each block of the features; none if they were stored."""
        return [self.backbone] if isinstance(self.backbone, dict) else list(self.backbone or ())

    def knowing(self, digests: np.ndarray) -> "Model":
        """The same, with these `digests` (n, 2) too. Past the bound, the latest stay."""
        in_order = digests[np.lexsort(digests.T)]  # The samples' own order must not change the model.
        return replace(self, digests=np.concatenate([in_order, self.digests])[:MOST_SAMPLES])

    def candidates(self, include_seen: bool | None = None) -> list[int]:
        """The places of the classes to choose among.

        By default those are the unseen; and the seen too, if their offset was tuned or there are no others.
        """
        if include_seen is None and self.chosen:
            places = self.chosen
        else:
            if include_seen is None:
                include_seen = self.seen_offset is not None or bool(self.seen.all())
            places = [place for place, seen in enumerate(self.seen.tolist()) if include_seen or not seen]
        return by_label(places, self.classes).tolist() if self.sorts_classes else places

    def own(self, places: Sequence[int]) -> Candidates:
        """The model's own classes at `places`."""
        places = list(places)
        updates = self.updates.at([*places]) if self.updates else None
        labels = [self.classes[place] for place in places]
        return Candidates(labels, self.descriptions[places], self.seen[places], [*places], updates)

    def described(
        self, labels: Sequence[Label], descriptions: Tensor, places: list[int | None]
    ) -> Candidates:
        """Classes with these `descriptions`. One of the model's own, at `places`, keeps its updates."""
        was_seen = self.seen.tolist()
        seen = self.seen.new_tensor([place is not None and was_seen[place] for place in places])
        updates = None
        if self.updates:
            past = self.updates.at(places)
            # A transductive shift was measured from the old description's prototype.
            is_same = self.has_descriptions(places, descriptions)
            shifts, boosts = past.shifts * is_same[:, None], past.boosts * is_same
            updates = past._replace(described=descriptions.any(1), shifts=shifts, boosts=boosts)
        return Candidates(list(labels), descriptions, seen, places, updates)

    def has_descriptions(self, places: Sequence[int | None], descriptions: Tensor) -> Tensor:
        """(C',): whether its classes at `places` have these `descriptions` (C', A), but for rounding."""
        stored = self.descriptions[[place or 0 for place in places]]
        return (self.space.embed(descriptions) - self.space.embed(stored)).norm(dim=1) < SAME_DESCRIPTION

    def scorer_for(self, places: Sequence[int | None] | None) -> Scorer:
        """The scorer of the classes at `places`. A seen one has what it learned, however it is described."""
        if places is None or not isinstance(self.scorer, SeenClassifiers):
            return self.scorer
        row_of: dict[int | None, int] = {place: row for row, place in enumerate(self.seen_order)}
        rows = torch.tensor([row_of.get(place, -1) for place in places], device=self.seen.device)
        return self.scorer.with_tensors(seen_rows=rows)

    def classifier(
        self, descriptions: Tensor, seen: Tensor | None = None, places: Sequence[int | None] | None = None
    ) -> SynthesizedClassifier:
        """The classifier of `descriptions` (C', A), which are those of its classes at `places`, if given.

        Classes marked in `seen` (C',) take the seen offset.
        """
        embeddings = self.space.embed(descriptions.to(self.descriptions.device))
        offsets = None if seen is None else seen.to(embeddings) * (self.seen_offset or 0)
        return SynthesizedClassifier(self.scorer_for(places), embeddings, offsets, self.blocks)

    def classifier_for(self, candidates: Candidates) -> SynthesizedClassifier:
        """The classifier of `candidates`, with their few-shot and transductive updates."""
        classifier = self.classifier(candidates.descriptions, candidates.seen, candidates.places)
        updates = candidates.updates
        if updates is None:
            return classifier
        space, described = self.checked_prototype_space(), updates.described
        weight = classifier.weight.where(described[:, None], 0)
        bias = classifier.bias.where(described, space.blank_score)

        more_weight, more_bias = space.on_raw_features(*space.change(*self.moves(candidates)))
        classifier.weight, classifier.bias = weight + more_weight, bias + more_bias + updates.boosts
        return classifier

    def moves(self, candidates: Candidates) -> tuple[Tensor, Tensor]:
        """The updates' shifts (C, D), and the prototypes (C, D) that the descriptions alone give."""
        space, updates = self.checked_prototype_space(), candidates.updates
        embeddings = self.space.embed(candidates.descriptions)
        prototypes = space.prototypes(self.scorer_for(candidates.places).learned_weights(embeddings))
        if updates is None:
            return torch.zeros_like(prototypes), prototypes
        described = updates.described[:, None]
        prototypes = prototypes.where(described, 0)
        if_described = space.shifts(updates.sums, updates.counts, prototypes, self.update_settings.described)
        if_not = space.shifts(updates.sums, updates.counts, prototypes, self.update_settings.undescribed)
        return if_described.where(described, if_not) + updates.shifts, prototypes

    @property
    def is_plain_text_model(self) -> bool:
        """Whether it was made from descriptions alone, with no two classes' samples to learn from."""
        return int(self.seen.sum()) < 2 and self.space.sources[-1].kind == "clip"

    def checked_prototype_space(self) -> PrototypeSpace:
        """`prototype_space`; or an error that says how to train a model that has one."""
        if self.prototype_space is not None:
            return self.prototype_space
        self.checked_calibration("be taught or adapted")
        if self.is_plain_text_model:
            return PrototypeSpace.unwhitened(self.feature_width, self.seen.device)
        raise InputError(
            f"A model of the method {self.method} cannot be taught or adapted. "
            "Train one with the method fusion, exemplar or sync_plus."
        )

    def checked_calibration(self, wish: str = "give probabilities") -> tuple[float, OODDetector]:
        """`inverse_temperature` and `ood_detector`; or an error that the model cannot do `wish`."""
        if self.inverse_temperature is None or self.ood_detector is None:
            raise InputError(
                f"This model cannot {wish}: it was saved in format version 1, or trained with "
                "calibrate=false. Train it again."
            )
        return self.inverse_temperature, self.ood_detector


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
    """The `top` classes for one block of samples after another, so that memory stays bounded.

    Parameters
    ----------
    model : Model
        Gives the temperature and the out-of-distribution detector, if it has them.
    classifier : SynthesizedClassifier
        Of C candidates.
    features : (N, D) array
        It is read a block at a time.
    top : int
        K, which is cut to C.
    most_rows : int
        The limit on a block.

    Yields
    ------
    TopK
        One for each block, in order.
    """
    classes, device = len(classifier.weight), classifier.weight.device
    size = min(block_rows(max(classes, model.feature_width), device), most_rows)
    for _, block in stream(features, range(features.shape[0]), size, device):
        scores = classifier(block)
        # Of equal scores `max` takes the first, as argmax does; `topk` may take any.
        best = scores.max(1, keepdim=True) if top == 1 else scores.topk(min(top, classes))
        probabilities = ((model.inverse_temperature or torch.nan) * scores).softmax(1).gather(1, best.indices)
        unfamiliar = block.new_zeros(len(block), dtype=torch.bool)
        if model.ood_detector:
            unfamiliar = model.ood_detector.is_ood(unit_rows(block, model.blocks))
        tensors = best.indices, best.values, probabilities, unfamiliar
        yield TopK(*(tensor.cpu().numpy() for tensor in tensors))
