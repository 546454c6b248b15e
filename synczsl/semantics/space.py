"""Semantic spaces: from classes' descriptions to the unit vectors that every method works with."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.data.task import Task, check_descriptions
from synczsl.semantics.kinds import KINDS
from synczsl.semantics.source import Source

log = logging.getLogger(__name__)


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
        return torch.cat([_scaled(source, part) for source, part in parts], dim=1)

    def to_unit(self, values: Tensor) -> Tensor:
        units = [functional.normalize(part, eps=1e-300) for part in values.split(self.embedded_widths, dim=1)]
        return torch.cat(units, dim=1) / len(units) ** 0.5

    def masks(self, device: torch.device) -> Tensor:
        """(K, A): one where a column belongs to a source."""
        ones = [torch.ones(1, width, dtype=torch.float64, device=device) for width in self.embedded_widths]
        return torch.block_diag(*ones)


def _scaled(source: Source, descriptions: Tensor) -> Tensor:
    """(C, width) → (C, embedded_width). Standardised, a column where the seen classes all agree is 0."""
    if source.padding:
        descriptions = functional.pad(descriptions, list(source.padding))
    if source.mean:
        mean, deviation = descriptions.new_tensor(source.mean), descriptions.new_tensor(source.deviation)
        descriptions = ((descriptions - mean) / deviation).where(deviation > 0, 0)
    if source.threshold is not None:
        return (descriptions > source.threshold).to(descriptions)
    return functional.pad(descriptions, (0, 1), value=source.width**0.5) if source.mean else descriptions


def fit_space(task: Task, device: torch.device, *, binary: bool = False) -> tuple[SemanticSpace, Tensor]:
    """The space of a task's descriptions, and their values side by side (C, A).

    All statistics come from the seen classes, so later classes cannot move them. With `binary`, sources of
    every kind are cut at their mean.
    """
    can_standardize = task.standardize and task.seen_count > 1
    standardized = [kind for kind in task.descriptions if can_standardize and KINDS[kind].can_be_standardized]
    if task.standardize and not standardized:
        log.warning("semantic.standardize has no effect: it needs seen classes' attributes or word vectors.")
    sources, parts = [], []
    for kind, given in task.descriptions.items():
        values = torch.tensor(given.values, dtype=torch.float64, device=device)
        seen, unseen = values[: task.seen_count], values[task.seen_count :]
        idf = list(given.idf)
        source = Source(kind, values.shape[1], list(given.columns), idf=idf, by_script=bool(idf))
        if kind == "clip" and task.text:
            source = replace(source, encoder=task.text.encoder, padding=list(task.text.padding))
        if kind in standardized:
            varies = seen.amax(0) > seen.amin(0)  # Rounding may leave a constant column a tiny deviation.
            deviation = seen.std(0, correction=0).where(varies, 0)
            source = replace(source, mean=seen.mean(0).tolist(), deviation=deviation.tolist())
        if binary or KINDS[kind].is_binary:
            source = replace(source, threshold=0.0 if kind in standardized else float(seen.mean()))
            # Their continuous attributes differ, so the data are not at fault, and this only warns.
            cut = _scaled(source, unseen).cpu().numpy()
            where = "Cut at their mean, the unseen classes"
            check_descriptions(task.classes[task.seen_count :], cut, where, refuse=False)
        sources.append(source)
        parts.append(values)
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
