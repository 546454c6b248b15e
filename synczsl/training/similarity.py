"""The similarity between classes and its hyper-parameters, for every method that has one.

    distance in source k     ‖M_k (a − b)‖² / σ², where the diagonal M_k makes the seen classes' median 1

A `Geometry` turns that into SynC's graph, and `seen_kernel` into a kernel for ridge regression. Both are
defined in model/graph.py; here they are fitted to the seen classes.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.model.graph import Graph, Kernel
from synczsl.semantics.space import median_distance, powered, signed_power
from synczsl.training.grid import Axis, Setting, axis
from synczsl.training.training_set import TrainingSet, memoized


def sigma_axis(setting: Setting, exponents: Iterable[int] = range(-5, 6), start: float = 1.0) -> Axis:
    """σ in units of the median distance m: σ² = m² · 2^k."""
    return axis("semantic.sigma", setting, [2 ** (k / 2) for k in exponents], start=start)


def weight_axes(setting: Setting, sources: int) -> list[Axis]:
    """The first of two sources' share. Its grid has both ends, so a mix is never worse than one source."""
    shares = [0, 0.1, 0.25, 0.5, 0.75, 0.9, 1]
    return [axis("semantic.weight", setting, shares, within=(0, 1))] if sources > 1 else []


def power_axis(setting: Setting) -> Axis:
    """The exponent p under which embeddings become sign(a) |a|^p."""
    return axis("method.power", setting, [0.5, 0.7, 1], within=(0.5, 1))


def source_mix(embeddings: Tensor, weight: float | None) -> Tensor:
    """Each source's share, (K,). Only two sources have a `weight`."""
    return embeddings.new_tensor([1] if weight is None else [weight, 1 - weight])


def balanced_metrics(embeddings: Tensor, masks: Tensor, balance: float) -> Tensor:
    """(K, A): each source's diagonal metric, under which the median distance of `embeddings` (S, A) is 1.

    A `balance` of 0 weighs all columns alike, and 1 standardises them.
    """
    metrics = []
    for mask in masks:
        variances = (mask * embeddings).var(0, correction=0)
        floor = 0.1 * variances.sum() / mask.sum() + 1e-30  # keeps a near-constant column from taking over
        scales = mask * (variances / floor + 1) ** (-balance / 2)
        metrics.append(scales / median_distance(scales * embeddings))
    return torch.stack(metrics)


@dataclass(frozen=True, eq=False)
class Geometry:
    """Where the seen classes lie, and how distances between classes are measured."""

    embeddings: Tensor  # (S, A), of unit length
    metrics: Tensor  # (K, A), at σ = 1

    def graph(self, phantoms: Tensor, sigma: float, weight: float | None) -> Graph:
        return Graph(phantoms, self.metrics / sigma, source_mix(self.embeddings, weight))


@memoized
def plain_geometry(seen: TrainingSet) -> Geometry:
    """The paper's: the embeddings as they are, and Euclidean distances."""
    return Geometry(seen.embeddings, balanced_metrics(seen.embeddings, seen.masks, 0))


@memoized
def transformed_geometry(seen: TrainingSet, power: float, balance: float) -> Geometry:
    """The embeddings under a signed `power`, with their columns standardised as far as `balance` says."""
    embeddings = powered(seen.embeddings, seen.masks, seen.embeddings.new_tensor(power))
    return Geometry(embeddings, balanced_metrics(embeddings, seen.masks, balance))


def seen_kernel(
    seen: TrainingSet, power: float, balance: float, sigma: float, weight: float | None
) -> Kernel:
    """The kernel whose landmarks are the seen classes."""
    landmarks, metrics = _kernel_geometry(seen, power, balance)
    mix = source_mix(seen.embeddings, weight)
    return Kernel(landmarks, metrics / sigma, mix, landmarks.new_tensor(power))


@memoized
def _kernel_geometry(seen: TrainingSet, power: float, balance: float) -> tuple[Tensor, Tensor]:
    """The seen classes' transformed embeddings (K, S, A), and the kernel's metrics (K, A) at σ = 1."""
    landmarks = signed_power(seen.embeddings, seen.masks, seen.embeddings.new_tensor(power))
    return landmarks, balanced_metrics(landmarks.sum(0), seen.masks, balance)


def ridge_solve(kernel: Tensor, ridge: float, targets: Tensor) -> Tensor:
    """(kernel + ρ I)⁻¹ targets, where ρ is `ridge` in units of 1 − the Gaussian kernel's mean."""
    strength = ridge * (2 - kernel.mean()).clamp(min=1e-9)
    strength = strength.clamp(min=1e-14 * len(kernel))  # Equal descriptions make the kernel singular.
    return torch.linalg.solve(kernel + strength * torch.diag(torch.ones_like(kernel[0])), targets)
