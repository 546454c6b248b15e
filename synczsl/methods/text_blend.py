"""A method on top of the text classifier z.

    a class with no samples:   (1 − b) z + b g,                 where g is the base method's score
    a seen class:              (1 − b) z + (b + (1 − b) s) h,   where h is a Gaussian around its own mean

g and h are log-likelihoods. b is `blend`, chosen on held-out classes; s is `seen_weight`, chosen on held-out
samples of the seen classes. At b = 0 and s = 0 this is z alone, and at b = 1 z has no part.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from synczsl.model.prototypes import PrototypeSpace, on_raw_rows, whiten
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import TextBlend, text_vectors
from synczsl.semantics.space import signed_power
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, Stage, TextMethod
from synczsl.training.similarity import kernel_between, kernel_geometry, ridge_solve, source_mix
from synczsl.training.training_set import TrainingSet, last_memoized, memoized
from synczsl.training.whitening import fit_prototype_space, scatter_of

# MERGED:
# Exemplar synthesis from text vectors in the features' own space.
#
# A class's mean follows its text vector: μ ≈ centre + k (t − t̄), with one slope k by least squares. Kernel
# ridge regression predicts only the residual, so a class far from all seen ones keeps its text's direction.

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


BLENDS = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 0.9, 1]
SEEN_WEIGHTS = [0, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 4]
SEEN_RIDGES = [0.01, 0.03, 0.1, 0.3, 1, 3]
LEAST_SUPPORT_WEIGHT = 0.05  # A few-shot update must count for something, even where s = b = 0.


@dataclass(frozen=True)
class OnTextClassifier(TextMethod, PrototypeMethod):
    """`base` fits a `TextBlend` that has only what `predicted` needs; None predicts nothing."""

    base: Method | None
    blend: Setting = None
    seen_weight: Setting = None
    seen_ridge: Setting = None  # shrinks a seen class's mean towards the one that its description predicts

    def stages(self, classes: int, sources: int) -> list[Stage]:
        assert self.base is not None
        blend = axis("method.blend", self.blend, BLENDS, start=0, within=(0, 1))
        ridge = axis("method.seen_ridge", self.seen_ridge, SEEN_RIDGES, start=0.3, within=(1e-6, 1e6))
        own = [ridge.ending_at(min(SEEN_RIDGES), max(SEEN_RIDGES)), self._seen_weight_axis()]
        of_base = self.base.stages(classes, sources)
        seen_alone = replace(self, base=None)  # Held-out samples of seen classes never meet g.
        if not self.holds_classes_out:
            unsearched = [each.pinned() for stage in of_base for each in stage.axes]
            return [Stage(seen_alone, [*own, blend.pinned(), *unsearched], among_seen=True)]

        stages = [Stage(replace(self, base=stage.method), stage.axes) for stage in of_base]
        # The base method is tuned under a first blend, which must leave it a part to play.
        first = replace(blend, values=tuple(filter(None, blend.values)) or blend.values)
        first = first.ending_at(first.values[0])
        return [
            Stage(stages[0].method, [first]),
            *stages,
            Stage(self, [blend]),
            Stage(seen_alone, own, among_seen=True),
        ]

    def generalized_candidates(self, hyper: Hyperparameters) -> list[Hyperparameters]:
        """A seen weight that is best among seen classes may spread their scores too widely for the others."""
        tuned = hyper["seen_weight"]
        lower = [each for each in reversed(self._seen_weight_axis().values) if each < tuned]
        # The updates' settings were chosen under the tuned weight, so a support set keeps it.
        return [hyper, *(hyper | {"seen_weight": each, "support_weight": tuned} for each in lower)]

    def _seen_weight_axis(self) -> Axis:
        weight = axis("method.seen_weight", self.seen_weight, SEEN_WEIGHTS, start=0.12, within=(0, 1e3))
        return weight.ending_at(max(SEEN_WEIGHTS))

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        fit = self.base.fit(seen, hyper, context) if self.base else Fit(TextBlend())
        weights, biases = seen_classifiers(
            seen, hyper.get("shrinkage", 1), hyper["seen_ridge"], hyper.get("weight")
        )
        scale = _scale(hyper, hyper["seen_weight"])
        scorer = type(fit.scorer)(
            **fit.scorer.state_dict(),
            text_scale=weights.new_tensor((1 - hyper["blend"]) * self.logit_scale),
            text_centre=text_vectors(seen.embeddings, seen.rows.width).mean(0),
            blend=weights.new_tensor(hyper["blend"]),
            seen_embeddings=seen.embeddings,
            seen_weights=scale * weights,
            seen_biases=scale * biases,
        )
        return replace(fit, scorer=scorer)

    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        """A support set counts as much as a seen class's own samples do."""
        scale = max(_scale(hyper, hyper.get("support_weight", hyper["seen_weight"])), LEAST_SUPPORT_WEIGHT)
        return fit_prototype_space(seen, scorer, hyper.get("shrinkage", 1), is_gaussian=True, scale=scale)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        of_base = self.base.working_numbers(rows, width, classes, folds) if self.base else 0
        return of_base + 8 * folds * width**2


def _scale(hyper: Hyperparameters, seen_weight: float) -> float:
    return hyper["blend"] + (1 - hyper["blend"]) * seen_weight
