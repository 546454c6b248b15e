"""Exemplar synthesis, a closed-form relative of EXEM (Changpinyo, Chao and Sha, ICCV 2017).

Whiten the features by the shrunk within-class covariance, predict each class's mean there from its
embedding by kernel ridge regression, and choose the class whose predicted mean is nearest.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.model.graph import lengths_of
from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Mixing, Scorer
from synczsl.model.semantic import signed_power, squared_distances
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.memo import memoized
from synczsl.training.method import Context, Fit, PrototypeMethod, Stage
from synczsl.training.prototypes import fit_prototype_space
from synczsl.training.similarity import balanced_metrics, power_axis, sigma_axis, source_mix, weight_axes
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import scatter_of


@dataclass(frozen=True)
class Exemplar(PrototypeMethod):
    shrinkage: Setting = None  # added to the covariance's diagonal, in units of its mean eigenvalue
    sigma: Setting = None
    ridge: Setting = None  # in units of 1 − the kernel's mean
    power: Setting = None  # embeddings become sign(a) |a|^power
    balance: Setting = None  # 0 leaves each column of the embeddings as it is; 1 standardises it
    evenness: Setting = None  # 0 leaves each exemplar's length as it is; 1 makes all equal
    weight: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        regression = [
            axis("method.shrinkage", self.shrinkage, powers(3, -1, 1)),
            sigma_axis(self.sigma, range(-2, 4)),
            axis("method.ridge", self.ridge, [0.01, 0.03, 0.1, 0.3, 1]),
        ]
        transforms = [
            power_axis(self.power),
            axis("method.balance", self.balance, [0, 0.5, 1], within=(0, 1)),
            axis("method.evenness", self.evenness, [0, 0.5, 1], within=(0, 1)),
            *weight_axes(self.weight, sources),
        ]
        return [Stage(self, regression), Stage(self, transforms), Stage(self, regression)]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        gram, directions = _whitened_means(seen, hyper["shrinkage"])
        power, evenness = gram.new_tensor(hyper["power"]), gram.new_tensor(hyper["evenness"])
        landmarks, metrics = _kernel_geometry(seen, hyper["power"], hyper["balance"])
        metrics, mix = metrics / hyper["sigma"], source_mix(seen.embeddings, hyper.get("weight"))

        kernel = _kernel(landmarks, landmarks, metrics, mix)
        ridge = hyper["ridge"] * (2 - kernel.mean()).clamp(min=1e-9)
        ridge = ridge.clamp(min=1e-14 * len(kernel))  # Equal descriptions make the kernel singular.
        lengths = gram.diagonal().sqrt().clamp(min=1e-30)
        targets = torch.diag((lengths.mean() / lengths) ** evenness)
        regression = torch.linalg.solve(kernel + ridge * torch.diag(torch.ones_like(lengths)), targets)
        fitted = kernel @ regression
        return Fit(
            NearestExemplar(
                landmarks=landmarks,
                metrics=metrics,
                mix=mix,
                power=power,
                regression=regression,
                gram=gram,
                directions=directions,
                centre=scatter_of(seen).centre,
                typical_length=lengths_of(fitted, gram).mean(),
                evenness=evenness,
            )
        )

    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        return fit_prototype_space(seen, scorer, hyper["shrinkage"], is_gaussian=True)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (2 * folds + 8) * width**2


class NearestExemplar(Mixing, kind="exemplar"):
    """score = ⟨x̃, u⟩ − ‖u‖² / 2 for whitened, centred x̃, where u mixes the seen classes' whitened means."""

    landmarks: Tensor  # (K, S, A): the seen classes' transformed embeddings
    metrics: Tensor  # (K, A)
    mix: Tensor  # (K,)
    power: Tensor
    regression: Tensor  # (S, S): from kernel values to shares of the seen means
    gram: Tensor  # (S, S): the whitened means' inner products
    directions: Tensor  # (S, D): Σ⁻¹ (μ − centre)
    centre: Tensor  # (D,)
    typical_length: Tensor
    evenness: Tensor

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        transformed = signed_power(embeddings, self.metrics > 0, self.power)
        shares = _kernel(transformed, self.landmarks, self.metrics, self.mix) @ self.regression
        # Regression shortens the exemplars it is least sure of, and those would attract every sample.
        lengths = lengths_of(shares, self.gram)
        stretch = (self.typical_length / lengths) ** self.evenness
        return stretch[:, None] * shares, -(stretch * lengths).square() / 2


@memoized
def _whitened_means(seen: TrainingSet, shrinkage: float) -> tuple[Tensor, Tensor]:
    """The `gram` and `directions` of `NearestExemplar`."""
    scatter = scatter_of(seen)
    centred = scatter.means - scatter.centre
    directions = scatter.solved(centred, shrinkage * scatter.mean_variance)
    gram = directions @ centred.T
    return (gram + gram.T) / 2, directions


@memoized
def _kernel_geometry(seen: TrainingSet, power: float, balance: float) -> tuple[Tensor, Tensor]:
    """The `landmarks` of `NearestExemplar`, and its `metrics` at σ = 1."""
    landmarks = signed_power(seen.embeddings, seen.masks, seen.embeddings.new_tensor(power))
    return landmarks, balanced_metrics(landmarks.sum(0), seen.masks, balance)


def _kernel(left: Tensor, right: Tensor, metrics: Tensor, mix: Tensor) -> Tensor:
    """1 + Σ_k mix_k exp(−‖M_k (l − r)‖²): (K, C, A), (K, S, A) → (C, S)."""
    distances = squared_distances(metrics[:, None] * left, metrics[:, None] * right)
    return 1 + torch.einsum("k,kcs->cs", mix, (-distances).exp())
