"""SynC with four refinements: whitening, a smoothed synthesis, unit classifiers, transformed descriptions."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from synczsl.methods.sync.phantoms import FixedPhantoms
from synczsl.methods.sync.plain import SynC, loss_for
from synczsl.methods.sync.problem import Problem
from synczsl.methods.text_blend import OnTextClassifier
from synczsl.model.graph import AlongGraph, lengths_of
from synczsl.model.prototypes import PrototypeSpace, on_raw_rows, whiten
from synczsl.model.scorer import Mixing, Scorer
from synczsl.model.text_classifier import TextBlend
from synczsl.runtime.validators import one_of
from synczsl.semantics.space import powered
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import LinearFit
from synczsl.training.method import Context, Fit, Method, PrototypeMethod, Stage
from synczsl.training.similarity import power_axis, sigma_axis, transformed_geometry, weight_axes
from synczsl.training.training_set import TrainingSet, memoized
from synczsl.training.whitening import Whitened, fit_prototype_space, scatter_of, shrunk_factor, whitened

# Whitened features need a larger λ. Past the first, a larger one only rescales the classifiers.
LAMS = powers(2, -5, -24)
SEARCHED_ALONE = ("lam", "weight", "evenness")  # on the text classifier
PROTOTYPE_REACH = 0.5  # How far a new class's mean lies along its classifier, as a share of its distance.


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
    # These count only where class vectors lie in the features' own space: see ../text/blend.py.
    blend: Setting = None
    seen_weight: Setting = None
    seen_ridge: Setting = None

    def __post_init__(self) -> None:
        for switch in ("whiten", "smooth", "unit_classifiers"):
            one_of(f"method.{switch}", getattr(self, switch), (False, True))

    def still_stages(self, classes: int, sources: int) -> list[Stage]:
        """The stages with fixed phantoms: λ and the shrinkage first; the rest then reuse one solve."""
        lam = axis("loss.lam", self.lam, LAMS, is_path=True).ending_at(LAMS[0])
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
            stages.append(Stage(still, [axis("loss.lam", self.lam, powers(2, -9, -37, 2), is_path=True)]))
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
        return fit_prototype_space(seen, scorer, hyper.get("shrinkage", 1), is_gaussian=False)

    def on_text_classifier(self, logit_scale: float, holds_classes_out: bool) -> OnTextClassifier:
        settings = self.blend, self.seen_weight, self.seen_ridge
        base = _AsLikelihood(self)
        return OnTextClassifier(base, *settings, logit_scale=logit_scale, holds_classes_out=holds_classes_out)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        whitening = (folds + 1) * rows * width + (3 * folds + 10) * width**2
        return super().working_numbers(rows, width, classes, folds) + whitening * self.whiten


class RefinedGraphScorer(AlongGraph, Mixing, kind="refined_graph"):
    """score = ⟨w_c, L⁻¹ (x − centre)⟩ / ‖w_c‖^evenness, with w_c = s_c V and V = shares · W.

    The whitening L⁻¹ is folded into the classifiers, so scoring costs what it does without. Scaling the
    whitened sample to unit length, as training did, would change no ranking of the classes.
    """

    masks: Tensor  # (K, A): each source's columns
    power: Tensor
    shares: Tensor  # (R, S)
    directions: Tensor  # W L⁻¹ (S, D)
    centre: Tensor  # (D,)
    gram: Tensor  # W Wᵀ (S, S)
    evenness: Tensor

    def placed(self, embeddings: Tensor) -> Tensor:
        return powered(embeddings, self.masks, self.power)

    def mixes(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        shares = self.graph.similarities(self.placed(embeddings)) @ self.shares
        lengths = lengths_of(shares, self.gram) ** self.evenness
        return shares / lengths[:, None], torch.zeros_like(lengths)


@dataclass(frozen=True)
class _AsLikelihood(Method):
    """`method`, with scores scaled to about log-likelihoods, so that one grid of blends suits every λ."""

    method: Method

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """Those of `method`, split into smaller grids: text vectors are wide, so each fit costs more."""
        stages = []
        for stage in self.method.stages(classes, sources):
            method = _AsLikelihood(stage.method)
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
        scorer = TextGraphScorer(
            **fit.scorer.state_dict(), gain=distance / length, bias=-distance.square() / 2
        )
        return replace(fit, scorer=scorer)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return self.method.working_numbers(rows, width, classes, folds)


class TextGraphScorer(TextBlend, AlongGraph, kind="text_graph"):
    """predicted = `bias` + `gain` times the score of `RefinedGraphScorer`, whose tensors it has too."""

    gain: Tensor
    bias: Tensor  # −‖u‖² / 2 for a typical prototype u, as the seen classes' Gaussians have it
    masks: Tensor
    power: Tensor

    def placed(self, embeddings: Tensor) -> Tensor:
        return powered(embeddings, self.masks, self.power)

    def predicted(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        weights, biases = RefinedGraphScorer(**self.state_dict()).synthesize(embeddings)
        return self.gain * weights, self.gain * biases + self.bias


@memoized
def _mean_distance(seen: TrainingSet, shrinkage: float | None) -> Tensor:
    """Of the whitened class means from their centre. With no whitening, one variance serves."""
    scatter = scatter_of(seen)
    means = scatter.means - scatter.centre
    if shrinkage is None:
        return means.norm(dim=1).mean() / max(scatter.mean_variance, 1e-12)
    factor = shrunk_factor(seen, shrinkage)
    return whiten(means.to(factor), factor).norm(dim=1).mean().double()


@memoized
def _on_raw_features(linear: LinearFit, white: Whitened | None) -> tuple[Tensor, Tensor, Tensor]:
    """The scorer's `directions`, `centre` and `gram`. Every synthesis from this solve shares them."""
    weights = linear.weights.double()
    gram = weights @ weights.T
    if white is None:
        return weights, torch.zeros_like(weights[0]), gram
    return on_raw_rows(linear.weights, white.factor).double(), white.centre, gram
