"""Semantic spaces: from classes' descriptions to the unit vectors that every method works with."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.data.dataset import Descriptions
from synczsl.data.task import check_descriptions
from synczsl.errors import InputError

log = logging.getLogger(__name__)

KINDS = ("attributes", "binary", "word_vectors", "text", "clip")
STANDARDIZED = ("attributes", "binary", "word_vectors")
VECTOR_NAMES = {"word_vectors": "(word vectors)", "clip": "(learned from the text vectors)"}


@dataclass(frozen=True)
class Source:
    """One kind of description, `width` numbers a class. If binarised, values count as 1 above `threshold`."""

    kind: str
    width: int
    columns: Sequence[str] = ()
    threshold: float | None = None
    idf: Sequence[float] = field(default_factory=list)  # for text, whose columns are words
    encoder: dict[str, Any] | None = None  # for clip: the text encoder that describes new classes, if known
    by_script: bool = False  # for text: how `words_of` splits it
    mean: Sequence[float] = field(
        default_factory=list
    )  # if standardised: of each column, over the seen classes
    deviation: Sequence[float] = field(default_factory=list)

    @classmethod
    def fit(
        cls,
        kind: str,
        seen: Tensor,
        columns: Sequence[str] = (),
        *,
        binary: bool = False,
        standardize: bool = False,
    ) -> Self:
        """All statistics come from the `seen` values (S, width), so later classes cannot move them."""
        source = cls(kind, seen.shape[1], list(columns))
        if standardize:
            varies = seen.amax(0) > seen.amin(0)  # Rounding may leave a constant column a tiny deviation.
            source = replace(
                source, mean=seen.mean(0).tolist(), deviation=(seen.std(0, correction=0) * varies).tolist()
            )
        if binary or kind == "binary":  # The threshold is the mean of all values.
            source = replace(source, threshold=0.0 if standardize else float(seen.mean()))
        return source

    @property
    def has_named_columns(self) -> bool:
        return self.kind not in VECTOR_NAMES

    @property
    def embedded_width(self) -> int:
        """Standardised values gain a constant, √width, so that a unit vector still shows their length."""
        return self.width + (bool(self.mean) and self.threshold is None)

    def column_names(self) -> list[str]:
        """As a reader is shown them. A vector's dimensions mean nothing alone, so they share one name."""
        if not self.has_named_columns:
            return [VECTOR_NAMES[self.kind]] * self.width
        columns = self.columns or [str(number + 1) for number in range(self.width)]
        return [f"attribute {name}" if name.isdecimal() and not self.idf else name for name in columns]

    def values(self, descriptions: Tensor) -> Tensor:
        """(C, width) → (C, embedded_width). Standardised, a column where the seen classes all agree is 0."""
        if self.mean:
            mean, deviation = descriptions.new_tensor(self.mean), descriptions.new_tensor(self.deviation)
            descriptions = ((descriptions - mean) / deviation).where(deviation > 0, 0)
        if self.threshold is not None:
            return (descriptions > self.threshold).to(descriptions)
        return functional.pad(descriptions, (0, 1), value=self.width**0.5) if self.mean else descriptions


@dataclass(frozen=True)
class SemanticSpace:
    """K sources side by side, A numbers in all. Once embedded, a standardised source has one more."""

    sources: Sequence[Source]

    @property
    def widths(self) -> list[int]:
        return [source.width for source in self.sources]

    @property
    def width(self) -> int:
        return sum(self.widths)

    @property
    def embedded_widths(self) -> list[int]:
        return [source.embedded_width for source in self.sources]

    def embed(self, descriptions: Tensor) -> Tensor:
        """(C, A) → (C, A) in float64: each source's part has length 1 / √K, so the whole has length 1."""
        return self.to_unit(self.values(descriptions))

    def values(self, descriptions: Tensor) -> Tensor:
        """(C, A) → (C, A) in float64: each source's values, before they are scaled to unit length."""
        parts = zip(self.sources, descriptions.double().split(self.widths, dim=1), strict=True)
        return torch.cat([source.values(part) for source, part in parts], dim=1)

    def to_unit(self, values: Tensor) -> Tensor:
        units = [functional.normalize(part, eps=1e-300) for part in values.split(self.embedded_widths, dim=1)]
        return torch.cat(units, dim=1) / len(units) ** 0.5

    def masks(self, device: torch.device) -> Tensor:
        """(K, A): one where a column belongs to a source."""
        ones = [torch.ones(1, width, dtype=torch.float64, device=device) for width in self.embedded_widths]
        return torch.block_diag(*ones)


def fit_space(
    descriptions: Mapping[str, Descriptions],
    seen_count: int,
    device: torch.device,
    *,
    binary: bool = False,
    standardize: bool = False,
) -> tuple[SemanticSpace, Tensor]:
    """The space of these sources, whose first classes are the seen ones, and their values side by side.

    With `binary`, sources of every kind are cut at their mean. `standardize` leaves texts and CLIP's vectors
    as they are.
    """
    standardized = set(STANDARDIZED).intersection(descriptions) if standardize and seen_count > 1 else set()
    if standardize and not standardized:
        log.warning("semantic.standardize has no effect: it needs seen classes' attributes or word vectors.")
    sources, parts = [], []
    for kind, given in descriptions.items():
        parts.append(torch.tensor(given.values, dtype=torch.float64, device=device))
        seen = parts[-1][:seen_count]
        sources.append(Source.fit(kind, seen, given.columns, binary=binary, standardize=kind in standardized))
        if given.idf:
            sources[-1] = replace(sources[-1], idf=list(given.idf), by_script=True)
        if sources[-1].threshold is not None:
            cut = sources[-1].values(parts[-1][seen_count:]).cpu().numpy()
            try:
                check_descriptions(given.classes[seen_count:], cut, "Cut at their mean, the unseen classes")
            except InputError as error:  # Their continuous attributes differ, so the data are not at fault.
                log.warning("%s", error)
    return SemanticSpace(sources), torch.cat(parts, dim=1)


def signed_power(embeddings: Tensor, masks: Tensor, power: Tensor) -> Tensor:
    """(C, A) → (K, C, A): each source's sign(a) |a|^power, at unit length. `masks` are (K, A)."""
    return functional.normalize(masks[:, None] * embeddings.sign() * embeddings.abs() ** power, dim=-1)


def powered(embeddings: Tensor, masks: Tensor, power: Tensor) -> Tensor:
    """(C, A) → (C, A): the sources' signed powers side by side, at unit length as embeddings are."""
    return signed_power(embeddings, masks, power).sum(0) / len(masks) ** 0.5


def squared_distances(left: Tensor, right: Tensor) -> Tensor:
    """‖l_i − r_j‖²: (..., C, A), (..., R, A) → (..., C, R)."""
    norms = left.square().sum(-1, keepdim=True) + right.square().sum(-1).unsqueeze(-2)
    return (norms - 2 * left @ right.mT).clamp(min=0)


def median_distance(embeddings: Tensor) -> Tensor:
    """m: the median distance between two of the (S, A) `embeddings` that differ, or 1 if none do."""
    distances = squared_distances(embeddings, embeddings).sqrt()
    distinct = distances[distances > 1e-6]
    return distinct.median() if len(distinct) else embeddings.new_ones(())
