"""The two matrix products that a solve spends its time in, each by the fastest route on its device."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.grad import conv2d_weight

SPARSE_BELOW = 0.08  # the share of non-zeros under which summing rows beats a dense product


def _worth_a_detour(features: Tensor) -> bool:
    if torch.compiler.is_compiling() or torch.jit.is_tracing():  # An exported graph must suit any batch.
        return False
    return features.device.type == "cpu" and features.dtype == torch.float32 and features.numel() > 2**16


def _as_image(matrix: Tensor) -> Tensor:
    """(n, channels) as a channels-last image one pixel high.

    A 1 × 1 convolution is a matrix product that torch hands to oneDNN, which in the same float32
    is twice as fast as the MKL behind `@` on AMD processors. Dilating a 1 × 1 kernel changes
    nothing, but keeps torch from falling back to MKL on a single thread.
    """
    return matrix.contiguous()[None, None].permute(0, 3, 1, 2)


def scores(features: Tensor, weights: Tensor) -> Tensor:
    """X Wᵀ: (n, D), (S, D) → (n, S)."""
    if features.ndim != 2 or not _worth_a_detour(features):
        return features @ weights.T
    return functional.conv2d(_as_image(features), weights[:, :, None, None], dilation=2)[0, :, 0].T


def weighted_sums(coefficients: Tensor, features: Tensor, *, mostly_zero: bool = False) -> Tensor:
    """Gᵀ X: (n, S), (n, D) → (S, D)."""
    if not _worth_a_detour(features):
        return coefficients.T @ features
    if mostly_zero and coefficients[::17].count_nonzero() < SPARSE_BELOW * coefficients[::17].numel():
        classes, rows = coefficients.bool().T.contiguous().nonzero(as_tuple=True)
        starts = torch.searchsorted(classes.contiguous(), torch.arange(coefficients.shape[1], device="cpu"))
        return functional.embedding_bag(
            rows, features, starts, mode="sum", per_sample_weights=coefficients[rows, classes]
        )
    shape = (features.shape[1], coefficients.shape[1], 1, 1)  # Xᵀ G is the faster way round.
    return conv2d_weight(_as_image(coefficients), shape, _as_image(features), dilation=2)[
        :, :, 0, 0
    ].T.contiguous()


def has_tensor_cores(features: Tensor) -> bool:
    """Whether `precision(rough=True)` changes anything for products of `features`."""
    return features.is_cuda and features.dtype == torch.float32


@contextmanager
def precision(*, rough: bool) -> Iterator[None]:
    """Let CUDA multiply float32 matrices in TF32, or forbid it."""
    matmul = torch.backends.cuda.matmul
    # From torch 2.9 on, reading the older switch raises once anyone has used the newer.
    is_newer = hasattr(matmul, "fp32_precision")
    switch, value = ("fp32_precision", "tf32" if rough else "ieee") if is_newer else ("allow_tf32", rough)
    before = getattr(matmul, switch)
    setattr(matmul, switch, value)
    try:
        yield
    finally:
        setattr(matmul, switch, before)
