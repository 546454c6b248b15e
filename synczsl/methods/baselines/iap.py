"""Indirect attribute prediction (Lampert, Nickisch and Harmeling, TPAMI 2014)."""

from dataclasses import dataclass

from torch import Tensor

from synczsl.methods.baselines.dap import DirectAttributes, binary_attributes
from synczsl.model.losses import LOGISTIC
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters, Setting, axis
from synczsl.training.linear import LAMS, fit_linear
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class IAP(Method):
    """p(a_m | x) = Σ_k a_km p(k | x) through a logistic regression on the seen classes, then DAP's rule."""

    lam: Setting = None

    needs_binary_descriptions = True
    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [axis("loss.lam", self.lam, LAMS, is_path=True)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        threshold, present, prior = binary_attributes(seen.embeddings)
        linear = fit_linear(seen, LOGISTIC, hyper["lam"], context, start=context.warm)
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
