"""Class means and covariances for the closed-form methods, in float64."""

import numpy as np
import torch
from torch import Tensor

from synczsl.solvers import products
from synczsl.solvers.rows import Rows


def class_means(rows: Rows, classes: int) -> tuple[Tensor, Tensor]:
    """Average each class's features, over all ranks.

    Parameters
    ----------
    rows : Rows
        Features (N, D), labelled 0 to S − 1.
    classes : int
        S.

    Returns
    -------
    means : (S, D) Tensor
        In float64.
    counts : (S, 1) Tensor
        The number of samples in each class.
    """
    sums = rows.total(lambda x, y: x.new_zeros(classes, rows.width).index_add_(0, y, x).double(), rows.width)
    counts = torch.as_tensor(np.bincount(rows.labels, minlength=classes), device=rows.device)[:, None]
    return sums / counts.clamp(min=1), counts


def within_class_covariance(rows: Rows, means: Tensor) -> Tensor:
    """mean_n (x_n − μ_y)(x_n − μ_y)ᵀ, (D, D)."""

    def scatter(features: Tensor, labels: Tensor) -> Tensor:
        deviations = features - means.to(features)[labels]
        return products.weighted_sums(deviations, deviations)

    return rows.total(scatter, rows.width // 8 + 1).double().div_(len(rows))
