"""Zero-shot CLIP (Radford and others, ICML 2021): the class whose vector has the largest cosine."""

from dataclasses import dataclass

import torch

from synczsl.model.text_classifier import TextClassifier
from synczsl.training.grid import Hyperparameters
from synczsl.training.method import Context, Fit, Stage, TextMethod
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class Cosine(TextMethod):
    is_trained = False

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """There is nothing to search, but cross-validation still gives a score and a temperature."""
        return [Stage(self, [])] if self.holds_classes_out else []

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        return Fit(cosine_scorer(self.logit_scale, seen.rows.width, seen.rows.device))


def cosine_scorer(logit_scale: float, width: int, device: torch.device) -> TextClassifier:
    origin = torch.zeros(width, dtype=torch.float64, device=device)
    return TextClassifier(text_scale=origin.new_tensor(logit_scale), text_centre=origin)
