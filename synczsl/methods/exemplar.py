"""Exemplar synthesis, a closed-form relative of EXEM (Changpinyo, Chao and Sha, ICCV 2017).

Whiten the features by the shrunk within-class covariance, predict each class's mean there from its
embedding by kernel ridge regression, and choose the class whose predicted mean is nearest.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.scorer import Scorer
from synczsl.model.semantic import median_distance, squared_distances
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.moments import class_means, within_class_covariance
from synczsl.training.similarity import sigma_axis, source_mix, weight_axes
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class Exemplar(Method):
    shrinkage: Setting = None  # added to the covariance's diagonal, in units of its mean eigenvalue
    sigma: Setting = None
    ridge: Setting = None  # in units of 1 − the kernel's mean
    power: Setting = None  # embeddings become sign(a) |a|^power
    balance: Setting = None  # 0 leaves each column of the embeddings as it is; 1 standardises it
    evenness: Setting = None  # 0 leaves each exemplar's length as it is; 1 makes all equal
    weight: Setting = None

    def stages(self, classes: int, sources: int) -> list[Stage]:
        regression = [
            axis("method.shrinkage", self.shrinkage, powers(3, -3, 3)),
            sigma_axis(self.sigma, range(-2, 4)),
            axis("method.ridge", self.ridge, [0.01, 0.03, 0.1, 0.3, 1]),
        ]
        transforms = [
            axis("method.power", self.power, [0.5, 0.7, 1], within=(0.5, 1)),
            axis("method.balance", self.balance, [0, 0.5, 1], within=(0, 1)),
            axis("method.evenness", self.evenness, [0, 0.5, 1], within=(0, 1)),
            *weight_axes(self.weight, sources),
        ]
        return [Stage(self, regression), Stage(self, transforms), Stage(self, regression)]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        moments = seen.memo("within", lambda: _Moments.of(seen))
        gram, directions = seen.memo(
            ("white", hyper["shrinkage"]), lambda: moments.whitened(hyper["shrinkage"])
        )
        power, evenness = gram.new_tensor(hyper["power"]), gram.new_tensor(hyper["evenness"])
        key = "kernel", hyper["power"], hyper["balance"]
        landmarks, metrics = seen.memo(key, lambda: _kernel_geometry(seen, power, hyper["balance"]))
        metrics, mix = metrics / hyper["sigma"], source_mix(seen, hyper)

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
                centre=moments.centre,
                typical_length=_lengths(fitted, gram).mean(),
                evenness=evenness,
            )
        )

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (2 * folds + 10) * width**2


class NearestExemplar(Scorer, kind="exemplar"):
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

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        transformed = _transformed(embeddings, self.metrics > 0, self.power)
        shares = _kernel(transformed, self.landmarks, self.metrics, self.mix) @ self.regression
        # Regression shortens the exemplars it is least sure of, and those would attract every row.
        lengths = _lengths(shares, self.gram)
        stretch = (self.typical_length / lengths) ** self.evenness
        weights = stretch[:, None] * shares @ self.directions
        return weights, -weights @ self.centre - (stretch * lengths).square() / 2


class _Moments(NamedTuple):
    centre: Tensor
    means: Tensor  # (S, D): centred, in the eigenbasis
    variances: Tensor
    axes: Tensor  # (D, D)

    @classmethod
    def of(cls, seen: TrainingSet) -> "_Moments":
        means, _ = class_means(seen.rows, seen.class_count)
        variances, axes = torch.linalg.eigh(within_class_covariance(seen.rows, means))
        return cls(means.mean(0), (means - means.mean(0)) @ axes, variances.clamp(min=0), axes)

    def whitened(self, shrinkage: float) -> tuple[Tensor, Tensor]:
        """The `gram` and `directions` of `NearestExemplar`. With one row a class, all variances are 0."""
        scaled = self.means / (self.variances + shrinkage * self.variances.mean() + 1e-12)
        return scaled @ self.means.T, scaled @ self.axes.T


def _transformed(embeddings: Tensor, masks: Tensor, power: Tensor) -> Tensor:
    """(C, A) → (K, C, A): each source's signed power, at unit length."""
    return functional.normalize(masks[:, None] * embeddings.sign() * embeddings.abs() ** power, dim=-1)


def _kernel_geometry(seen: TrainingSet, power: Tensor, balance: float) -> tuple[Tensor, Tensor]:
    landmarks, metrics = _transformed(seen.embeddings, seen.masks, power), []
    for own, mask in zip(landmarks, seen.masks, strict=True):
        variances = own.var(0, correction=0)
        floor = 0.1 * variances.sum() / mask.sum() + 1e-30  # keeps a near-constant column from taking over
        scales = mask * (variances / floor + 1) ** (-balance / 2)
        metrics.append(scales / median_distance(scales * own))
    return landmarks, torch.stack(metrics)


def _kernel(left: Tensor, right: Tensor, metrics: Tensor, mix: Tensor) -> Tensor:
    """1 + Σ_k mix_k exp(−‖M_k (l − r)‖²): (K, C, A), (K, S, A) → (C, S)."""
    distances = squared_distances(metrics[:, None] * left, metrics[:, None] * right)
    return 1 + torch.einsum("k,kcs->cs", mix, (-distances).exp())


def _lengths(shares: Tensor, gram: Tensor) -> Tensor:
    return torch.linalg.vecdot(shares @ gram, shares).clamp(min=1e-30).sqrt()
