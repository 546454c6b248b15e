"""A method on top of the text classifier z.

    a class with no samples:   (1 − b) z + b g,                 where g is the base method's score
    a seen class:              (1 − b) z + (b + (1 − b) s) h,   where h is a Gaussian around its own mean

g and h are log-likelihoods. b is `blend`, chosen on held-out classes; s is `seen_weight`, chosen on held-out
samples of the seen classes. At b = 0 and s = 0 this is z alone, and at b = 1 z has no part.
"""

from dataclasses import dataclass, replace

from synczsl.methods.text.exemplar import seen_classifiers
from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import TextBlend, text_vectors
from synczsl.training.grid import Axis, Hyperparameters, Setting, axis
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, Stage, TextMethod
from synczsl.training.prototypes import fit_prototype_space
from synczsl.training.training_set import TrainingSet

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
