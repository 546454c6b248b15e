"""Exemplar synthesis from text vectors in the features' own space.

A class's mean follows its text vector: μ ≈ centre + k (t − t̄), with one slope k by least squares. Kernel
ridge regression predicts only the residual, so a class far from all seen ones keeps its text's direction.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from synczsl.model.prototypes import on_raw_rows, whiten
from synczsl.model.semantic import signed_power
from synczsl.model.text_classifier import TextBlend, text_vectors
from synczsl.training.grid import Axis, Hyperparameters
from synczsl.training.kernel import kernel_between, kernel_geometry, ridge_solve
from synczsl.training.memo import last_memoized, memoized
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.similarity import source_mix
from synczsl.training.training_set import TrainingSet
from synczsl.training.whitening import scatter_of

SEEN_SIGMA = 2**0.5  # of the kernel that smooths the seen classes' own means
# Searched one group after another; the blend's own stages come before and after.
GROUPS = (("weight",), ("sigma", "ridge"), ("power", "balance", "evenness"), ("shrinkage",))


@dataclass(frozen=True)
class TextExemplar(Method):
    """Its scorer lacks the tensors of `TextBlend`, which `OnTextClassifier` adds."""

    axes: Sequence[Axis]  # those of `Exemplar`

    def stages(self, classes: int, sources: int) -> list[Stage]:
        groups = GROUPS if sources > 1 else GROUPS[1:]
        return [Stage(self, [axis for axis in self.axes if axis.name in names]) for names in groups]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        trend = _trend(seen, hyper["shrinkage"])
        landmarks, metrics = kernel_geometry(seen, hyper["power"], hyper["balance"])
        metrics, mix = metrics / hyper["sigma"], source_mix(seen.embeddings, hyper.get("weight"))
        kernel = kernel_between(landmarks, landmarks, metrics, mix)
        coefficients = ridge_solve(kernel, hyper["ridge"], trend.residuals)
        scorer = TextExemplarScorer(
            landmarks=landmarks,
            metrics=metrics,
            mix=mix,
            power=kernel.new_tensor(hyper["power"]),
            coefficients=coefficients,
            slope=trend.slope,
            factor=trend.factor,
            centre=scatter_of(seen).centre,
            typical_length=(trend.along_text + kernel @ coefficients).norm(dim=1).mean(),
            evenness=kernel.new_tensor(hyper["evenness"]),
        )
        return Fit(scorer)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (8 * folds + 12) * width**2


class TextExemplarScorer(TextBlend, kind="text_exemplar"):
    """predicted = ⟨x̃, u⟩ − ‖u‖² / 2, with u = k L⁻¹ (t − t̄) + the regressed residual."""

    landmarks: Tensor  # (K, S, A): the seen classes' transformed embeddings
    metrics: Tensor  # (K, A)
    mix: Tensor  # (K,)
    power: Tensor
    coefficients: Tensor  # (S, D): from kernel values to a whitened residual
    slope: Tensor  # k
    factor: Tensor  # L (D, D)
    centre: Tensor  # (D,)
    typical_length: Tensor
    evenness: Tensor

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        transformed = signed_power(embeddings, self.metrics > 0, self.power)
        residuals = kernel_between(transformed, self.landmarks, self.metrics, self.mix) @ self.coefficients
        texts = text_vectors(embeddings, len(self.centre)) - self.text_centre
        prototypes = self.slope * whiten(texts, self.factor) + residuals
        lengths = prototypes.norm(dim=1, keepdim=True).clamp(min=1e-30)
        return gaussian(
            prototypes * (self.typical_length / lengths) ** self.evenness, self.factor, self.centre
        )


def gaussian(prototypes: Tensor, factor: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """⟨x̃, u⟩ − ‖u‖² / 2 for whitened `prototypes` (C, D), as weights and biases on unit features."""
    weights = on_raw_rows(prototypes, factor)
    return weights, -prototypes.square().sum(1) / 2 - weights @ centre


@last_memoized
def seen_classifiers(
    seen: TrainingSet, shrinkage: float, ridge: float, weight: float | None
) -> tuple[Tensor, Tensor]:
    """Gaussian classifiers of the seen classes, each mean shrunk towards what the others predict for it."""
    trend = _trend(seen, shrinkage)
    landmarks, metrics = kernel_geometry(seen, 1.0, 0.0)
    kernel = kernel_between(landmarks, landmarks, metrics / SEEN_SIGMA, source_mix(seen.embeddings, weight))
    prototypes = trend.along_text + kernel @ ridge_solve(kernel, ridge, trend.residuals)
    return gaussian(prototypes, trend.factor, scatter_of(seen).centre)


class _Trend(NamedTuple):
    factor: Tensor  # L (D, D)
    slope: Tensor
    along_text: Tensor  # k L⁻¹ (t − t̄), (S, D)
    residuals: Tensor  # the whitened means less that, (S, D)


@memoized
def _trend(seen: TrainingSet, shrinkage: float) -> _Trend:
    scatter, texts = scatter_of(seen), text_vectors(seen.embeddings, seen.rows.width)
    means, texts = scatter.means - scatter.centre, texts - texts.mean(0)
    slope = (means * texts).sum() / texts.square().sum().clamp(min=1e-30)
    # With one sample a class there is no spread within classes, and that between them stands in.
    spread = scatter.mean_variance if scatter.mean_variance > 1e-12 else float(means.square().mean())
    factor = scatter.factor(shrinkage * spread).double()
    along_text = slope * whiten(texts, factor)
    return _Trend(factor, slope, along_text, whiten(means, factor) - along_text)
