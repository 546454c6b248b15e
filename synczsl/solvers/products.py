"""The two matrix products that a solve spends its time in, each by the fastest route on its device."""

import numpy as np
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
    """X Wᵀ: (n, D), (S, D) → (n, S), in the precision of W. X may be in bfloat16."""
    if features.dtype == torch.bfloat16:
        return (features @ weights.bfloat16().T).to(weights.dtype)
    if features.ndim != 2 or not _worth_a_detour(features):
        return features @ weights.T
    return functional.conv2d(_as_image(features), weights[:, :, None, None], dilation=2)[0, :, 0].T


def weighted_sums(coefficients: Tensor, features: Tensor, *, mostly_zero: bool = False) -> Tensor:
    """Gᵀ X: (n, S), (n, D) → (S, D), in the precision of G. X may be in bfloat16."""
    is_rounded = features.dtype == torch.bfloat16
    if not (is_rounded or _worth_a_detour(features)):
        return coefficients.T @ features
    if mostly_zero and coefficients[::17].count_nonzero() < SPARSE_BELOW * coefficients[::17].numel():
        return _sparse_sums(coefficients, features).to(coefficients.dtype)
    if is_rounded:
        return (coefficients.bfloat16().T @ features).to(coefficients.dtype)
    if coefficients.shape[1] > 1024:  # Beside so large a product, transposing both costs little.
        return scores(coefficients.T.contiguous(), features.T.contiguous())
    shape = (features.shape[1], coefficients.shape[1], 1, 1)  # Xᵀ G is the faster way round.
    turned = conv2d_weight(_as_image(coefficients), shape, _as_image(features), dilation=2)
    return turned[:, :, 0, 0].T.contiguous()


def _sparse_sums(coefficients: Tensor, features: Tensor) -> Tensor:
    """Gᵀ X for a sparse G. NumPy finds the non-zeros faster than torch."""
    values = coefficients.numpy()
    rows, classes = np.divmod(np.flatnonzero(values != 0), values.shape[1])
    return _sums_by_class(values[rows, classes], rows, classes, values.shape[1], features)


def listed_sums(coefficients: Tensor, classes: Tensor, count: int, features: Tensor) -> Tensor:
    """Gᵀ X on a CPU, (count, D), where row n of G has only `coefficients` (n, k), at `classes` (n, k)."""
    values = coefficients.T.numpy()
    places, rows = np.divmod(np.flatnonzero(values != 0), values.shape[1])
    sums = _sums_by_class(values[places, rows], rows, classes.numpy()[rows, places], count, features)
    return sums.to(coefficients.dtype)


def _sums_by_class(
    weights: np.ndarray, rows: np.ndarray, classes: np.ndarray, count: int, features: Tensor
) -> Tensor:
    order = np.argsort(classes.astype(np.min_scalar_type(count)), kind="stable")  # by radix, for small types
    starts = torch.from_numpy(np.searchsorted(classes[order], np.arange(count)))
    by_class = torch.from_numpy(weights[order]).to(features.dtype)
    places = torch.from_numpy(rows[order])
    return functional.embedding_bag(places, features, starts, mode="sum", per_sample_weights=by_class)


def has_tensor_cores(features: Tensor) -> bool:
    """Whether allowing TF32 changes anything for products of `features`."""
    return features.is_cuda and features.dtype == torch.float32
