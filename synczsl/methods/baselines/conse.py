"""Convex combination of semantic embeddings (Norouzi et al., ICLR 2014)."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from synczsl.model.losses import LOGISTIC
from synczsl.model.scorer import Scorer
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters, Setting, axis
from synczsl.training.linear import LAMS, fit_linear
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class ConSE(Method):
    """Embed an image as the mean embedding of its `top` likeliest seen classes, weighted by probability."""

    lam: Setting = None
    top: Setting = None  # the paper's T

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        counts = [count for count in (1, 2, 5, 10, 20, 50, 100) if count < classes]
        top = axis("method.top", self.top, [*counts, classes], start=10, within=(1, 1e6))
        lam = axis("loss.lam", self.lam, LAMS, is_path=True)
        return [Stage(self, [lam]), Stage(self, [top.ending_at(classes)])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        linear = fit_linear(seen, LOGISTIC, hyper["lam"], context, start=context.warm)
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
        return functional.normalize(
            torch.zeros_like(probabilities).scatter(1, classes, top) @ self.embeddings.to(top)
        )

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        return functional.normalize(embeddings), None
