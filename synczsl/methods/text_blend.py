"""A method on top of the text classifier z.

    a class with no samples:   (1 − b) z + b g,                 where g is the base method's score
    a seen class:              (1 − b) z + (b + (1 − b) s) h,   where h is a Gaussian around its own mean

g and h are log-likelihoods. b is `blend`, chosen on held-out classes; s is `seen_weight`, chosen on held-out
samples of the seen classes. At b = 0 and s = 0 this is z alone, and at b = 1 z has no part.

`OnTextClassifier` fits h and the blend, `TextExemplar` is exemplar's g, and `AsLikelihood` is sync_plus's.
The scorers that they make, which stored models need, are in model/text_classifier.py.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from synczsl.model.graph import RefinedGraphScorer, lengths_of
from synczsl.model.prototypes import PrototypeSpace, whiten
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import (
    TextBlend,
    TextExemplarScorer,
    TextGraphScorer,
    gaussian,
    text_vectors,
)
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, Stage, TextMethod
from synczsl.training.similarity import ridge_solve, seen_kernel
from synczsl.training.training_set import TrainingSet, last_memoized, memoized
from synczsl.training.whitening import Scatter, fit_prototype_space, scatter_of, shrunk_factor

BLENDS = [0, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 0.9, 1]
SEEN_WEIGHTS = [0, 0.03, 0.06, 0.12, 0.25, 0.5, 1, 2, 4]
SEEN_RIDGES = [0.01, 0.03, 0.1, 0.3, 1, 3]
LEAST_SUPPORT_WEIGHT = 0.05  # A few-shot update must count for something, even where s = b = 0.
SEEN_SIGMA = 2**0.5  # of the kernel that smooths the seen classes' own means
# Searched one group after another; the blend's own stages come before and after.
GROUPS = (("weight",), ("sigma", "ridge"), ("power", "balance", "evenness"), ("shrinkage",))

SEARCHED_ALONE = ("lam", "weight", "evenness")  # of `SynCPlus`'s hyper-parameters
PROTOTYPE_REACH = 0.5  # How far a new class's mean lies along its classifier, as a share of its distance.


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
        of_seen = [ridge.ending_at(min(SEEN_RIDGES), max(SEEN_RIDGES)), self._seen_weight_axis()]
        of_base = self.base.stages(classes, sources)
        seen_alone = replace(self, base=None)  # Held-out samples of seen classes never meet g.
        if not self.holds_classes_out:
            unsearched = [each.pinned() for stage in of_base for each in stage.axes]
            return [Stage(seen_alone, [*of_seen, blend.pinned(), *unsearched], among_seen=True)]

        stages = [Stage(replace(self, base=stage.method), stage.axes) for stage in of_base]
        # The base method is tuned under a first blend, which must leave it a part to play.
        first = replace(blend, values=tuple(filter(None, blend.values)) or blend.values)
        first = first.ending_at(first.values[0])
        return [
            Stage(stages[0].method, [first]),
            *stages,
            Stage(self, [blend]),
            Stage(seen_alone, of_seen, among_seen=True),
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
        shrinkage = hyper.get("shrinkage", 1)
        weights, biases = seen_classifiers(seen, shrinkage, hyper["seen_ridge"], hyper.get("weight"))
        scale = _scale(hyper, hyper["seen_weight"])
        scorer = fit.scorer.with_tensors(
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
        factor = shrunk_factor(seen, hyper.get("shrinkage", 1))
        return fit_prototype_space(seen, scorer, factor, is_gaussian=True, scale=scale)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        of_base = self.base.working_numbers(rows, width, classes, folds) if self.base else 0
        return of_base + 8 * folds * width**2


def _scale(hyper: Hyperparameters, seen_weight: float) -> float:
    return hyper["blend"] + (1 - hyper["blend"]) * seen_weight


@dataclass(frozen=True)
class TextExemplar(Method):
    """Exemplar synthesis from text vectors in the features' own space.

    A class's mean follows its text vector: μ ≈ centre + k (t − t̄), with one slope k by least squares. Kernel
    ridge regression predicts only the residual, so a class far from all seen ones keeps its text's direction.
    The scorer lacks the tensors of `TextBlend`, which `OnTextClassifier` adds.
    """

    axes: Sequence[Axis]  # those of `Exemplar`

    def stages(self, classes: int, sources: int) -> list[Stage]:
        groups = GROUPS if sources > 1 else GROUPS[1:]
        return [Stage(self, [axis for axis in self.axes if axis.name in names]) for names in groups]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        trend = _trend(seen, hyper["shrinkage"])
        kernel = seen_kernel(seen, hyper["power"], hyper["balance"], hyper["sigma"], hyper.get("weight"))
        among_seen = kernel.among_landmarks()
        coefficients = ridge_solve(among_seen, hyper["ridge"], trend.residuals)
        scorer = TextExemplarScorer(
            **kernel._asdict(),
            coefficients=coefficients,
            slope=trend.slope,
            factor=trend.factor,
            centre=scatter_of(seen).centre,
            typical_length=(trend.along_text + among_seen @ coefficients).norm(dim=1).mean(),
            evenness=among_seen.new_tensor(hyper["evenness"]),
        )
        return Fit(scorer)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (8 * folds + 12) * width**2


@last_memoized
def seen_classifiers(
    seen: TrainingSet, shrinkage: float, ridge: float, weight: float | None
) -> tuple[Tensor, Tensor]:
    """Gaussian classifiers of the seen classes, each mean shrunk towards what the others predict for it."""
    trend = _trend(seen, shrinkage)
    kernel = seen_kernel(seen, power=1.0, balance=0.0, sigma=SEEN_SIGMA, weight=weight).among_landmarks()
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
    factor = scatter.factor(shrinkage * typical_variance(scatter)).double()
    along_text = slope * whiten(texts, factor)
    return _Trend(factor, slope, along_text, whiten(means, factor) - along_text)


def typical_variance(scatter: Scatter) -> float:
    """Of a feature within a class. With one sample a class there is none, and that between them stands in."""
    between = float((scatter.means - scatter.centre).square().mean())
    return scatter.mean_variance if scatter.mean_variance > 1e-12 else between


@dataclass(frozen=True)
class AsLikelihood(Method):
    """`method`, with scores scaled to about log-likelihoods, so that one grid of blends suits every λ."""

    method: Method

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """Those of `method`, split into smaller grids: text vectors are wide, so each fit costs more."""
        stages = []
        for stage in self.method.stages(classes, sources):
            method = AsLikelihood(stage.method)
            alone = [[each] for each in stage.axes if each.name in SEARCHED_ALONE]
            jointly = [each for each in stage.axes if each.name not in SEARCHED_ALONE]
            stages += [Stage(method, axes) for axes in (*alone, jointly) if axes]
        return stages

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        fit = self.method.fit(seen, hyper, context)
        assert isinstance(fit.scorer, RefinedGraphScorer)
        shares, _ = fit.scorer.mixes(seen.embeddings)
        length = lengths_of(shares, fit.scorer.gram).mean()
        distance = PROTOTYPE_REACH * _mean_distance(seen, hyper.get("shrinkage"))
        gain, bias = distance / length, -distance.square() / 2
        scorer = TextGraphScorer(**fit.scorer.state_dict(), gain=gain, bias=bias)
        return replace(fit, scorer=scorer)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return self.method.working_numbers(rows, width, classes, folds)


@memoized
def _mean_distance(seen: TrainingSet, shrinkage: float | None) -> Tensor:
    """Of the whitened class means from their centre. With no whitening, one variance serves."""
    scatter = scatter_of(seen)
    means = scatter.means - scatter.centre
    if shrinkage is None:
        return means.norm(dim=1).mean() / max(scatter.mean_variance, 1e-12)
    factor = shrunk_factor(seen, shrinkage)
    return whiten(means.to(factor), factor).norm(dim=1).mean().double()
