"""Exemplar synthesis, a closed-form relative of EXEM (Changpinyo, Chao and Sha, ICCV 2017).

Whiten the features by the shrunk within-class covariance, predict each class's mean there from its
embedding by kernel ridge regression, and choose the class whose predicted mean is nearest.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.methods.text_blend import OnTextClassifier, TextExemplar
from synczsl.model.graph import lengths_of
from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Mixing, Scorer
from synczsl.semantics.space import signed_power
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.method import Context, Fit, PrototypeMethod, Stage
from synczsl.training.similarity import (
    kernel_between,
    kernel_geometry,
    power_axis,
    ridge_solve,
    sigma_axis,
    source_mix,
    weight_axes,
)
from synczsl.training.training_set import TrainingSet, memoized
from synczsl.training.whitening import fit_prototype_space, scatter_of


@dataclass(frozen=True)
class Exemplar(PrototypeMethod):
    shrinkage: Setting = None  # added to the covariance's diagonal, in units of its mean eigenvalue
    sigma: Setting = None
    ridge: Setting = None  # in units of 1 − the kernel's mean
    power: Setting = None  # embeddings become sign(a) |a|^power
    balance: Setting = None  # 0 leaves each column of the embeddings as it is; 1 standardises it
    evenness: Setting = None  # 0 leaves each exemplar's length as it is; 1 makes all equal
    weight: Setting = None
    # These count only where class vectors lie in the features' own space: see text/blend.py.
    blend: Setting = None
    seen_weight: Setting = None
    seen_ridge: Setting = None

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
        landmarks, metrics = kernel_geometry(seen, hyper["power"], hyper["balance"])
        metrics, mix = metrics / hyper["sigma"], source_mix(seen.embeddings, hyper.get("weight"))

        kernel = kernel_between(landmarks, landmarks, metrics, mix)
        lengths = gram.diagonal().sqrt().clamp(min=1e-30)
        targets = torch.diag((lengths.mean() / lengths) ** evenness)
        regression = ridge_solve(kernel, hyper["ridge"], targets)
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

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> OnTextClassifier:
        regression, transforms, _ = self.stages(classes=2, sources=2)
        base = TextExemplar((*regression.axes, *transforms.axes))
        settings = self.blend, self.seen_weight, self.seen_ridge
        return OnTextClassifier(base, *settings, logit_scale=logit_scale, holds_classes_out=holds_classes_out)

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
        shares = kernel_between(transformed, self.landmarks, self.metrics, self.mix) @ self.regression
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
