"""SynC with four refinements: whitening, a smoothed synthesis, unit classifiers, transformed descriptions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from synczsl.methods.sync.phantoms import FixedPhantoms
from synczsl.methods.sync.plain import SynC, loss_for
from synczsl.methods.sync.problem import Problem
from synczsl.methods.text_blend import AsLikelihood, OnTextClassifier
from synczsl.model.graph import RefinedGraphScorer
from synczsl.model.prototypes import PrototypeSpace, on_raw_rows
from synczsl.model.scorer import Scorer
from synczsl.runtime.validators import one_of
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import LinearFit, lam_axis
from synczsl.training.method import Context, Fit, PrototypeMethod, Stage
from synczsl.training.similarity import power_axis, sigma_axis, transformed_geometry, weight_axes
from synczsl.training.training_set import TrainingSet, memoized
from synczsl.training.whitening import Whitened, fit_prototype_space, shrunk_factor, whitened

# Whitened features need a larger λ. Past the first, a larger one only rescales the classifiers.
LAMS = powers(2, -5, -24)


@dataclass(frozen=True)
class SynCPlus(SynC, PrototypeMethod):
    """The paper's model and losses, with these changes, each of which can be turned off:

    whiten: train on whitened, centred features of unit length (training/whitening.py).
    smooth: take V from W by a ridge, not by pinv(s) (`smoothed_inverse` in problem.py).
    unit_classifiers: centre the classifiers on the seen ones' mean, and divide each by its length to the
        power `evenness`. At 1 that is unit length; a little more favours the least distinct classes.
    power, balance: transform the descriptions (training/similarity.py); 1 and 0 leave them as they are.
    """

    shrinkage: Setting = None
    ridge: Setting = None
    power: Setting = None
    balance: Setting = None
    evenness: Setting = None
    whiten: bool = True
    smooth: bool = True
    unit_classifiers: bool = True
    # These count only where class vectors lie in the features' own space: see ../text_blend.py.
    blend: Setting = None
    seen_weight: Setting = None
    seen_ridge: Setting = None

    def __post_init__(self) -> None:
        for switch in ("whiten", "smooth", "unit_classifiers"):
            one_of(f"method.{switch}", getattr(self, switch), (False, True))

    def still_stages(self, classes: int, sources: int) -> list[Stage]:
        """The stages with fixed phantoms: λ and the shrinkage first; the rest then reuse one solve."""
        lam = lam_axis(self.lam, LAMS).ending_at(LAMS[0])
        shrinkage = axis("method.shrinkage", self.shrinkage, powers(3, -1, 1))
        sigma = sigma_axis(self.sigma, range(-1, 5), start=2**0.5)
        ridge = axis("method.ridge", self.ridge, [0.03, 0.1, 0.3, 1, 3])
        evenness = axis("method.evenness", self.evenness, [1, 1.15, 1.3, 1.5], start=1, within=(0, 2))
        synthesis = [sigma]
        if self.smooth:
            synthesis.append(ridge)
        if self.unit_classifiers:
            synthesis.append(evenness.ending_at(1))
        balance = axis("method.balance", self.balance, [0, 0.25, 0.5, 1], start=0.25, within=(0, 1))
        descriptions = [power_axis(self.power), balance, *weight_axes(self.weight, sources)]

        free, still = (replace(self, phantom=each) for each in (FixedPhantoms(), self.phantom.held_still()))
        stages = [Stage(free, [lam, sigma])]
        if self.whiten:
            stages.append(Stage(free, [shrinkage]))
        stages.append(Stage(free, descriptions))
        if self.phantom.penalizes_bases:  # V is far larger than W, so λ is smaller.
            stages.append(Stage(still, [lam_axis(self.lam, powers(2, -9, -37, 2))]))
        return [*stages, Stage(still, synthesis)]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        white = whitened(seen, hyper["shrinkage"]) if self.whiten else None
        problem = Problem(
            white.seen if white else seen,
            transformed_geometry(seen, hyper["power"], hyper["balance"]),
            loss_for(seen, self.loss),
            hyper,
            self.phantom.penalizes_bases,
            ridge=hyper["ridge"] if self.smooth else 0,
            evenness=hyper["evenness"] if self.unit_classifiers else 0,
        )
        bases = self.phantom.train(problem, context)

        directions, centre, gram = _on_raw_features(bases.linear, white)
        shares = bases.inverse
        if self.unit_classifiers:  # A class's similarities sum to one, so centring V centres its classifier.
            shares = shares - problem.similarities(bases.graph).mean(0) @ shares
        scorer = RefinedGraphScorer(
            **bases.graph._asdict(),
            masks=seen.masks,
            power=gram.new_tensor(hyper["power"]),
            shares=shares,
            directions=directions,
            centre=centre,
            gram=gram,
            evenness=gram.new_tensor(problem.evenness),
        )
        return bases.as_fit(scorer, is_rescaled=self.unit_classifiers)

    def prototype_space(self, seen: TrainingSet, hyper: Hyperparameters, scorer: Scorer) -> PrototypeSpace:
        factor = shrunk_factor(seen, hyper.get("shrinkage", 1))
        return fit_prototype_space(seen, scorer, factor, is_gaussian=False)

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> OnTextClassifier:
        settings = self.blend, self.seen_weight, self.seen_ridge
        base = AsLikelihood(self)
        return OnTextClassifier(base, *settings, logit_scale=logit_scale, holds_classes_out=holds_classes_out)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        numbers = super().working_numbers(rows, width, classes, folds)
        if self.whiten:
            numbers += (folds + 1) * rows * width + (3 * folds + 10) * width**2
        return numbers


@memoized
def _on_raw_features(linear: LinearFit, white: Whitened | None) -> tuple[Tensor, Tensor, Tensor]:
    """The scorer's `directions`, `centre` and `gram`. Every synthesis from this solve shares them."""
    weights = linear.weights.double()
    gram = weights @ weights.T
    if white is None:
        return weights, torch.zeros_like(weights[0]), gram
    return on_raw_rows(linear.weights, white.factor).double(), white.centre, gram
