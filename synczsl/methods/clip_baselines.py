"""Zero-shot CLIP, and two usual ways to adapt it to classes that have images.

All need class vectors t in the features' own space. A class with no images keeps its text classifier,
z = logit scale · ⟨x, t⟩.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from synczsl.errors import InputError
from synczsl.model.losses import LOGISTIC
from synczsl.model.text_classifier import SeenClassifiers, TextClassifier
from synczsl.solvers import products
from synczsl.training.grid import Hyperparameters, Setting, axis
from synczsl.training.linear import fit_linear, lam_axis
from synczsl.training.method import Context, Fit, Stage, TextMethod
from synczsl.training.training_set import TrainingSet, memoized

MOST_KEYS = 20_000  # of Tip-Adapter. Each sample is compared with all of them.


@dataclass(frozen=True)
class Cosine(TextMethod):
    """Zero-shot CLIP (Radford and others, ICML 2021): the class whose vector has the largest cosine."""

    is_trained = False

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """There is nothing to search, but cross-validation still gives a score and a temperature."""
        return [Stage(self, [])] if self.holds_classes_out else []

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        return Fit(cosine_scorer(self.logit_scale, seen.rows.width, seen.rows.device))


def cosine_scorer(logit_scale: float, width: int, device: torch.device) -> TextClassifier:
    """The text classifier for features of this `width`. It needs no training."""
    origin = torch.zeros(width, dtype=torch.float64, device=device)
    return TextClassifier(text_scale=origin.new_tensor(logit_scale), text_centre=origin)


@dataclass(frozen=True)
class LinearProbe(TextMethod):
    """Multinomial logistic regression on the image features (Radford and others, ICML 2021)."""

    lam: Setting = None

    def stages(self, classes: int, sources: int) -> list[Stage]:
        return [Stage(self, [lam_axis(self.lam)], among_seen=True)]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        linear = fit_linear(seen, LOGISTIC, hyper["lam"], context)
        text = cosine_scorer(self.logit_scale, seen.rows.width, seen.rows.device).state_dict()
        scorer = ProbeScorer(**text, seen_embeddings=seen.embeddings, weights=linear.weights.double())
        return Fit(scorer, linear.metrics, linear.warm)


class ProbeScorer(SeenClassifiers, kind="linear_probe"):
    """A seen class's own `weights`; for any other class, the text classifier."""

    weights: Tensor  # (S, D)

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        is_seen = self.as_seen(embeddings)
        is_unseen = 1 - is_seen.sum(1, keepdim=True)
        return is_seen @ self.weights + is_unseen * self.text_weights(embeddings), None


@dataclass(frozen=True)
class TipAdapter(TextMethod):
    """The training-free Tip-Adapter (Zhang and others, ECCV 2022).

    score = z + α Σ exp(−β (1 − ⟨x, k⟩)), over the class's training samples k.
    """

    alpha: Setting = None
    beta: Setting = None

    def stages(self, classes: int, sources: int) -> list[Stage]:
        beta = axis("method.beta", self.beta, [2 ** (k / 2) for k in range(9)])
        alpha = axis("method.alpha", self.alpha, [2 ** (k / 2) for k in range(-2, 11)])
        return [Stage(self, [beta, alpha], among_seen=True)]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        keys, labels = _cache_model(seen)
        numbers = {name: seen.embeddings.new_tensor(hyper[name]) for name in ("alpha", "beta")}
        text = cosine_scorer(self.logit_scale, seen.rows.width, seen.rows.device).state_dict()
        cache = {"cache_keys": keys, "cache_values": labels}
        return Fit(TipScorer(**text, **numbers, **cache, seen_embeddings=seen.embeddings))

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return (folds + 1) * rows * (width + classes) + 2 * rows * min(rows, 2**15)


class TipScorer(SeenClassifiers, kind="tip_adapter"):
    cache_keys: Tensor  # (N, D): the training samples
    cache_values: Tensor  # (S, N): their labels, one-hot
    alpha: Tensor
    beta: Tensor

    def encode(self, features: Tensor) -> Tensor:
        """(n, D) → (n, D + S): the features, and their affinity to each seen class."""
        cosines = products.scores(features, self.cache_keys.to(features))
        affinities = (self.beta.to(features) * (cosines - 1)).exp()
        return torch.cat([features, products.scores(affinities, self.cache_values.to(features))], dim=1)

    def synthesize(self, embeddings: Tensor) -> tuple[Tensor, None]:
        cache_weights = self.alpha * self.as_seen(embeddings)
        return torch.cat([self.text_weights(embeddings), cache_weights], dim=1), None


@memoized
def _cache_model(seen: TrainingSet) -> tuple[Tensor, Tensor]:
    if len(seen.rows) > MOST_KEYS:
        raise InputError(f"tip_adapter keeps every training image, and takes up to {MOST_KEYS:,} of them.")
    keys = seen.rows.gathered(np.arange(len(seen.rows)))
    labels = torch.as_tensor(seen.rows.labels, device=keys.device)
    return keys, functional.one_hot(labels, seen.class_count).T.to(keys).contiguous()
