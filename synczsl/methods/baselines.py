"""The methods that the paper compares with. Each is followed by its scorer, if it has one of its own.

DAP, IAP    direct and indirect attribute prediction (Lampert, Nickisch and Harmeling, TPAMI 2014)
ALE         attribute label embedding (Akata, Perronnin, Harchaoui and Schmid, CVPR 2013)
SJE         structured joint embedding (Akata, Reed, Walter, Lee and Schiele, CVPR 2015)
ESZSL       an embarrassingly simple approach (Romera-Paredes and Torr, ICML 2015)
ConSE       convex combination of semantic embeddings (Norouzi et al., ICLR 2014)
COSTA       Mensink, Gavves and Snoek (CVPR 2014), with similarities standing in for co-occurrences
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.graph import GraphScorer
from synczsl.model.losses import LOGISTIC, CrammerSinger, Loss, OneVersusOther
from synczsl.model.scorer import Bilinear, Scorer
from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import State
from synczsl.runtime.progress import Progress
from synczsl.solvers import products
from synczsl.solvers.objective import Tangent
from synczsl.solvers.rows import Rows
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import Span, fit_linear, lam_axis
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.similarity import plain_geometry, sigma_axis, weight_axes
from synczsl.training.training_set import TrainingSet, memoized
from synczsl.training.whitening import scatter_of

BATCH_SIZE = 128  # of ALE's SGD
COSTA_LOSS = OneVersusOther()  # One instance, so that every σ reuses the same solve.


@dataclass(frozen=True)
class DAP(Method):
    """One logistic regression for each binary attribute, then p(c | x) ∝ Π_m p(a_cm | x) / p(a_cm)."""

    lam: Setting = None

    needs_binary_descriptions = True
    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [lam_axis(self.lam, powers(2, -17, -30))])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        threshold, present, prior = binary_attributes(seen.embeddings)
        loss, attributes = AttributeLogistic(present.to(seen.rows.features)), present.shape[1]
        padded = _with_constant(seen)
        linear = fit_linear(padded, loss, hyper["lam"], context, outputs=attributes)
        scorer = DirectAttributes(weights=linear.weights, threshold=threshold, prior=prior)
        return Fit(scorer, linear.metrics, linear.warm)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (folds + 1) * rows * width  # Each fold pads its own copy.


def binary_attributes(embeddings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The threshold for binary `embeddings` (S, A), the entries above it, and each attribute's prior (A,)."""
    threshold = embeddings.new_zeros(())  # The raw values have been cut; scaling them kept the zeros.
    present = (embeddings > threshold).to(embeddings)
    return threshold, present, (present.sum(0) + 1) / (len(present) + 2)


class AttributeLogistic(Loss):
    """The mean over attributes of the logistic loss, against those `present` (S, A) in a sample's class."""

    separable = True
    stiffness = 0.3

    def __init__(self, present: Tensor) -> None:
        super().__init__()
        self.present, self.signs = present, 2 * present - 1

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return functional.binary_cross_entropy_with_logits(scores, self.present[labels])

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        signs, attributes = self.signs.index_select(0, labels), scores.shape[1]
        margins = scores * signs
        # log(1 + e^−m), by operations that are several times faster on a CPU than softplus.
        losses = margins.clamp(min=0).sub_(margins).sub_(margins.abs().sigmoid_().log_())
        value = losses.sum(0) / attributes
        gradient = margins.neg_().sigmoid_().mul_(signs).div_(-attributes)
        return Tangent.exact(value, gradient)


class DirectAttributes(Scorer, kind="dap"):
    """Up to a term that all classes share, log p(c | x) = Σ_m a_cm (logit p(a_m | x) − logit p(a_m))."""

    weights: Tensor
    threshold: Tensor
    prior: Tensor

    def encode(self, features: Tensor) -> Tensor:
        return products.scores(functional.pad(features, (0, 1), value=1), self.weights.to(features.dtype))

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, Tensor]:
        present = (embeddings > self.threshold).to(embeddings)
        return present, -present @ self.prior.logit()


@memoized
def _with_constant(seen: TrainingSet) -> TrainingSet:
    padded = functional.pad(seen.rows.owned_features, (0, 1), value=1)
    return replace(seen, rows=seen.rows.with_features(padded))


@dataclass(frozen=True)
class IAP(Method):
    """p(a_m | x) = Σ_k a_km p(k | x) through a logistic regression on the seen classes, then DAP's rule."""

    lam: Setting = None

    needs_binary_descriptions = True
    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [lam_axis(self.lam)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        threshold, present, prior = binary_attributes(seen.embeddings)
        linear = fit_linear(seen, LOGISTIC, hyper["lam"], context)
        scorer = IndirectAttributes(weights=linear.weights, present=present, threshold=threshold, prior=prior)
        return Fit(scorer, linear.metrics, linear.warm)


class IndirectAttributes(DirectAttributes, kind="iap"):
    present: Tensor  # (S, A)

    def encode(self, features: Tensor) -> Tensor:
        """An attribute that no seen class has, or that all have, says nothing: it keeps its prior."""
        classes = products.scores(features, self.weights.to(features.dtype)).softmax(1)
        present = self.present.to(features.dtype)
        odds = (classes @ present + 1e-12) / (classes @ (1 - present) + 1e-12)
        return odds.log().where(present.amax(0) > present.amin(0), self.prior.logit().to(odds))


@dataclass(frozen=True)
class ALE(Method):
    """score = aᵀ M x, by SGD on a weighted ranking loss, regularised by stopping early."""

    rate: Setting = None
    epochs: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        epochs = axis("method.epochs", self.epochs, powers(2, 0, 5), within=(1, 10_000))
        return [Stage(self, [axis("method.rate", self.rate, powers(3, 1, 3)), epochs])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        rate, epochs = hyper["rate"], round(hyper["epochs"])
        # M stays in the span of the embeddings, which has fewer dimensions wherever S < A.
        embeddings, basis = _in_their_span(seen)
        matrix, done = embeddings.new_zeros(embeddings.shape[1], seen.rows.width), 0
        earlier = context.checkpoint.load() or context.warm
        if "reached" in earlier and earlier["matrix"].shape == matrix.shape:
            earlier_rate, earlier_epochs = earlier["reached"].tolist()
            if earlier_rate == rate and earlier_epochs <= epochs:
                matrix, done = earlier["matrix"].clone(), int(earlier_epochs)

        def after(epoch: int) -> State:
            return {"matrix": matrix, "reached": seen.embeddings.new_tensor([rate, epoch])}

        for epoch in range(done + 1, epochs + 1):
            for features, labels in batches(seen.rows.rounded, (context.seed, epoch)):
                scores = products.scores(features, matrix) @ embeddings.T
                pull = ranking_gradient(scores, labels) @ embeddings
                matrix.sub_(ranks.total(products.weighted_sums(pull, features)), alpha=rate / BATCH_SIZE)
            context.report(Progress("epoch", epoch, epochs))
            if context.checkpoint.is_due():
                context.checkpoint.save(after(epoch))
        return Fit(Bilinear(matrix=basis.T @ matrix), warm=after(epochs))


@memoized
def _in_their_span(seen: TrainingSet) -> tuple[Tensor, Tensor]:
    """The embeddings' coordinates (S, r) in an orthonormal basis (r, A)."""
    basis, coordinates = torch.linalg.qr(seen.embeddings.T)
    return coordinates.T.to(seen.rows.features), basis.T.to(seen.rows.features)


def ranking_gradient(scores: Tensor, labels: Tensor) -> Tensor:
    """The gradient in `scores` (n, S) of Σ_n H(r)/r Σ_{c ≠ y} max(0, 1 + z_c − z_y).

    r counts the terms above zero, and H(r) = 1 + 1/2 + … + 1/r stresses the top of the ranking.
    """
    truth = labels[:, None]
    violators = (scores - scores.gather(1, truth) > -1).to(scores).scatter_(1, truth, 0)
    rank = violators.sum(1, keepdim=True)
    harmonic = torch.digamma(rank + 1) + np.euler_gamma
    return violators.scatter_(1, truth, -rank) * harmonic / rank.clamp(min=1)


def batches(rows: Rows, seed: tuple[int, int]) -> Iterator[tuple[Tensor, Tensor]]:
    """This rank's part of each batch. The batches are the same however samples are sharded."""
    count = math.ceil(len(rows) / BATCH_SIZE)
    batch = (np.random.default_rng(seed).permutation(len(rows)) % count)[rows.owned]
    order = torch.as_tensor(np.argsort(batch, kind="stable"), device=rows.device)
    return (rows.take(places) for places in order.split(np.bincount(batch, minlength=count).tolist()))


@dataclass(frozen=True)
class SJE(Method):
    """min over M of mean max_c [Δ(c, y) + (a_c − a_y)ᵀ M x] + λ/2 ‖M‖², with a 0/1 margin Δ.

    Its authors regularise by stopping SGD early; the penalty does that here, so the optimum is certified.
    """

    lam: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [lam_axis(self.lam, powers(2, -10, -24))])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        span = _span_of_embeddings(seen)
        linear = fit_linear(seen, CrammerSinger(), hyper["lam"], context, span, penalize_bases=True)
        return Fit(Bilinear(matrix=span.inverse @ linear.weights.double()), linear.metrics, linear.warm)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return rows * classes


@memoized
def _span_of_embeddings(seen: TrainingSet) -> Span:
    return Span.of(seen.embeddings)


@dataclass(frozen=True)
class ESZSL(Method):
    """M = (AᵀA + λI)⁻¹ Aᵀ (YᵀX / N) (XᵀX / N + γI)⁻¹, with one-hot labels Y.

    Its paper writes Y as ±1. The descriptions cannot express that constant shift, and it
    cross-validates far worse.
    """

    gamma: Setting = None
    lam: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        gamma = axis("method.gamma", self.gamma, powers(2, -20, -6))
        return [Stage(self, [gamma, axis("loss.lam", self.lam, powers(2, -8, 4))])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        weights = _ridge_weights(seen, hyper["gamma"])
        left, gains, right = _decomposed_embeddings(seen)
        ridge_inverse = (right.T * gains / (gains**2 + hyper["lam"])) @ left.T
        return Fit(Bilinear(matrix=ridge_inverse @ weights))

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (2 * folds + 8) * width**2


@memoized
def _decomposed_embeddings(seen: TrainingSet) -> tuple[Tensor, Tensor, Tensor]:
    return torch.linalg.svd(seen.embeddings, full_matrices=False)


@memoized
def _ridge_weights(seen: TrainingSet, gamma: float) -> Tensor:
    """(YᵀX / N) (XᵀX / N + γI)⁻¹, (S, D).

    XᵀX / N is the within-class Σ, plus a term of rank S from the means M. By Woodbury's identity, with
    Z = M (Σ + γI)⁻¹ and the classes' frequencies p, this is (diag(1 / p) + Z Mᵀ)⁻¹ Z.
    """
    scatter = scatter_of(seen)
    solved = scatter.solved(scatter.means, gamma)
    inverse_shares = len(seen.rows) / scatter.counts[:, 0].double()
    return torch.linalg.solve(torch.diag(inverse_shares) + solved @ scatter.means.T, solved)


@dataclass(frozen=True)
class ConSE(Method):
    """Embed an image as the mean embedding of its `top` likeliest seen classes, weighted by probability."""

    lam: Setting = None
    top: Setting = None  # the paper's T

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        counts = [count for count in (1, 2, 5, 10, 20, 50, 100) if count < classes]
        top = axis("method.top", self.top, [*counts, classes], start=10, within=(1, 1e6))
        lam = lam_axis(self.lam)
        return [Stage(self, [lam]), Stage(self, [top.ending_at(classes)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        linear = fit_linear(seen, LOGISTIC, hyper["lam"], context)
        places = torch.arange(min(round(hyper["top"]), seen.class_count), device=seen.rows.device)
        embeddings = seen.embeddings.to(linear.weights)
        scorer = ConvexCombination(weights=linear.weights, embeddings=embeddings, places=places)
        return Fit(scorer, linear.metrics, linear.warm)


class ConvexCombination(Scorer, kind="conse"):
    """score = cos(Σ_t p_t a_t, a_c)."""

    weights: Tensor  # (S, D), of the logistic regression
    embeddings: Tensor  # (S, A)
    places: Tensor  # (T,): holds T in its shape, which needs no read from the device

    def encode(self, features: Tensor) -> Tensor:
        probabilities = products.scores(features, self.weights.to(features.dtype)).softmax(1)
        top, classes = probabilities.topk(len(self.places), sorted=False)
        shares = torch.zeros_like(probabilities).scatter(1, classes, top)
        return functional.normalize(shares @ self.embeddings.to(top))

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        return functional.normalize(embeddings), None


@dataclass(frozen=True)
class COSTA(Method):
    """w_c = Σ_k s_ck w_k over the seen classes' one-versus-other classifiers, as the SynC paper runs it."""

    lam: Setting = None
    sigma: Setting = None
    weight: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        lam = lam_axis(self.lam)
        return [Stage(self, [lam, sigma_axis(self.sigma, range(-7, 4)), *weight_axes(self.weight, sources)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        linear = fit_linear(seen, COSTA_LOSS, hyper["lam"], context)
        graph = plain_geometry(seen).graph(seen.embeddings, hyper["sigma"], hyper.get("weight"))
        scorer = GraphScorer(**graph._asdict(), bases=linear.weights.double())
        return Fit(scorer, linear.metrics, linear.warm)
