"""Kernel ridge regression from class embeddings."""

import torch
from torch import Tensor

from synczsl.model.semantic import signed_power, squared_distances
from synczsl.training.memo import memoized
from synczsl.training.similarity import balanced_metrics
from synczsl.training.training_set import TrainingSet


@memoized
def kernel_geometry(seen: TrainingSet, power: float, balance: float) -> tuple[Tensor, Tensor]:
    """The seen classes' transformed embeddings (K, S, A), and the kernel's metrics (K, A) at σ = 1."""
    landmarks = signed_power(seen.embeddings, seen.masks, seen.embeddings.new_tensor(power))
    return landmarks, balanced_metrics(landmarks.sum(0), seen.masks, balance)


def kernel_between(left: Tensor, right: Tensor, metrics: Tensor, mix: Tensor) -> Tensor:
    """1 + Σ_k mix_k exp(−‖M_k (l − r)‖²): (K, C, A), (K, S, A) → (C, S)."""
    distances = squared_distances(metrics[:, None] * left, metrics[:, None] * right)
    return 1 + torch.einsum("k,kcs->cs", mix, (-distances).exp())


def ridge_solve(kernel: Tensor, ridge: float, targets: Tensor) -> Tensor:
    """(kernel + ρ I)⁻¹ targets, where ρ is `ridge` in units of 1 − the Gaussian kernel's mean."""
    strength = ridge * (2 - kernel.mean()).clamp(min=1e-9)
    strength = strength.clamp(min=1e-14 * len(kernel))  # Equal descriptions make the kernel singular.
    return torch.linalg.solve(kernel + strength * torch.diag(torch.ones_like(kernel[0])), targets)
