"""Direct attribute prediction (Lampert, Nickisch and Harmeling, TPAMI 2014)."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.losses import Loss
from synczsl.model.scorer import Scorer
from synczsl.solvers import products
from synczsl.solvers.objective import Tangent
from synczsl.solvers.rows import Rows
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import fit_linear
from synczsl.training.memo import memoized
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class DAP(Method):
    """One logistic regression for each binary attribute, then p(c | x) ∝ Π_m p(a_cm | x) / p(a_cm)."""

    lam: Setting = None

    needs_binary_descriptions = True
    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [axis("loss.lam", self.lam, powers(2, -17, -30), is_path=True)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        threshold, present, prior = binary_attributes(seen.embeddings)
        loss, attributes = AttributeLogistic(present.to(seen.rows.features)), present.shape[1]
        padded = _with_constant(seen)
        linear = fit_linear(padded, loss, hyper["lam"], context, start=context.warm, outputs=attributes)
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
        return Tangent(value, value, torch.zeros_like(value), gradient)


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
    features, _ = seen.rows.take(slice(None))
    padded = functional.pad(features, (0, 1), value=1)
    return replace(seen, rows=Rows(padded, seen.rows.labels, seen.rows.owned))
