"""Exemplar synthesis, a closed-form relative of EXEM (Changpinyo, Chao and Sha, ICCV 2017).

Whiten the features by the shrunk within-class covariance, predict each class's mean there from its
embedding by kernel ridge regression, and choose the class whose predicted mean is nearest.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from synczsl.methods.text_blend import OnTextClassifier, TextExemplar
from synczsl.model.graph import OnKernel, lengths_of
from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Mixing, Scorer
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.method import Context, Fit, PrototypeMethod, Stage
from synczsl.training.similarity import power_axis, ridge_solve, seen_kernel, sigma_axis, weight_axes
from synczsl.training.training_set import TrainingSet, memoized
from synczsl.training.whitening import fit_prototype_space, scatter_of, shrunk_factor


@dataclass(frozen=True)
class Exemplar(PrototypeMethod):
    """The nearest predicted class mean. A setting is a number, a list to search, or None for its grid.

    Attributes
    ----------
    shrinkage : Setting
        Added to the covariance's diagonal, in units of its mean eigenvalue.
    sigma : Setting
        The kernel's width, in units of the seen classes' median distance.
    ridge : Setting
        Of the regression, in units of 1 − the kernel's mean.
    power : Setting
        Embeddings become sign(a) |a|^power.
    balance : Setting
        0 leaves each column of the embeddings as it is; 1 standardises it.
    evenness : Setting
        0 leaves each exemplar's length as it is; 1 makes all equal.
    weight : Setting
        The first of two semantic sources' share.
    """

    shrinkage: Setting = None
    sigma: Setting = None
    ridge: Setting = None
    power: Setting = None
    balance: Setting = None
    evenness: Setting = None
    weight: Setting = None
    # These count only where class vectors lie in the features' own space: see text_blend.py.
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
        kernel = seen_kernel(seen, hyper["power"], hyper["balance"], hyper["sigma"], hyper.get("weight"))
        among_seen, evenness = kernel.among_landmarks(), gram.new_tensor(hyper["evenness"])
        lengths = gram.diagonal().sqrt().clamp(min=1e-30)
        targets = torch.diag((lengths.mean() / lengths) ** evenness)
        regression = ridge_solve(among_seen, hyper["ridge"], targets)
        scorer = NearestExemplar(
            **kernel._asdict(),
            regression=regression,
            gram=gram,
            directions=directions,
            centre=scatter_of(seen).centre,
            typical_length=lengths_of(among_seen @ regression, gram).mean(),
            evenness=evenness,
        )
        return Fit(scorer)

    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        return fit_prototype_space(seen, scorer, shrunk_factor(seen, hyper["shrinkage"]), is_gaussian=True)

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> OnTextClassifier:
        regression, transforms, _ = self.stages(classes=2, sources=2)
        base = TextExemplar((*regression.axes, *transforms.axes))
        settings = self.blend, self.seen_weight, self.seen_ridge
        return OnTextClassifier(base, *settings, logit_scale=logit_scale, holds_classes_out=holds_classes_out)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (2 * folds + 8) * width**2


class NearestExemplar(OnKernel, Mixing, kind="exemplar"):
    """score = ⟨x̃, u⟩ − ‖u‖² / 2 for whitened, centred x̃, where u mixes the seen classes' whitened means."""

    regression: Tensor  # (S, S): from kernel values to shares of the seen means
    gram: Tensor  # (S, S): the whitened means' inner products
    directions: Tensor  # (S, D): Σ⁻¹ (μ − centre)
    centre: Tensor  # (D,)
    typical_length: Tensor
    evenness: Tensor

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        shares = self.kernel.at(embeddings) @ self.regression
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
