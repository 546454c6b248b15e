"""An Embarrassingly Simple Approach to Zero-Shot Learning (Romera-Paredes and Torr, ICML 2015)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.model.scorer import Bilinear
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.memo import memoized
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import scatter_of


@dataclass(frozen=True)
class ESZSL(Method):
    """M = (AᵀA + λI)⁻¹ Aᵀ (YᵀX / N) (XᵀX / N + γI)⁻¹, with one-hot labels Y.

    Its paper writes Y as ±1. The descriptions cannot express that constant shift, and it
    cross-validates far worse.
    """

    gamma: Setting = None
    lam: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        gamma = axis("method.gamma", self.gamma, powers(2, -20, -6))
        return [Stage(self, [gamma, axis("loss.lam", self.lam, powers(2, -8, 4))])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        weights = _ridge_weights(seen, hyper["gamma"])
        left, gains, right = _decomposed_embeddings(seen)
        ridge_inverse = (right.T * gains / (gains**2 + hyper["lam"])) @ left.T
        return Fit(Bilinear(matrix=ridge_inverse @ weights))

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (2 * folds + 8) * width**2


@memoized
def _decomposed_embeddings(seen: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
    return torch.linalg.svd(seen.embeddings, full_matrices=False)


@memoized
def _ridge_weights(seen: TrainingSet, gamma: float) -> Tensor:
    """(YᵀX / N) (XᵀX / N + γI)⁻¹, (S, D).

    XᵀX / N is the within-class Σ, plus a term of rank S from the means M. By Woodbury's identity, with
    Z = M (Σ + γI)⁻¹ and the classes' frequencies p, this is (diag(1 / p) + Z Mᵀ)⁻¹ Z.
    """
    scatter = scatter_of(seen)
    solved, inverse_shares = (
        scatter.solved(scatter.means, gamma),
        len(seen.rows) / scatter.counts[:, 0].double(),
    )
    return torch.linalg.solve(torch.diag(inverse_shares) + solved @ scatter.means.T, solved)
