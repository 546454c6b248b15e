"""Synthesized Classifiers for Zero-Shot Learning (Changpinyo, Chao, Gong and Sha, CVPR 2016)."""

from dataclasses import dataclass, field, replace

from torch import nn

from synczsl.methods.sync.fixed import FixedPhantoms
from synczsl.model.losses import OneVersusOther, as_loss
from synczsl.training.grid import Hyperparameters, Setting, axis, powers
from synczsl.training.linear import LAMS
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.similarity import sigma_axis, weight_axes
from synczsl.training.training_set import TrainingSet


@dataclass(frozen=True)
class SynC(Method):
    """min over V of mean ℓ(W x, y) + λ/2 ‖W‖², with W = s V; `phantom` says how s is made or learned."""

    loss: nn.Module = field(default_factory=OneVersusOther)
    phantom: FixedPhantoms = field(default_factory=FixedPhantoms)
    lam: Setting = None
    sigma: Setting = None
    weight: Setting = None

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """λ and σ first, with the phantoms held still; then what their learning needs (supplement A.1)."""
        lam, sigma = axis("loss.lam", self.lam, LAMS, is_path=True), sigma_axis(self.sigma)
        weight, still = weight_axes(self.weight, sources), replace(self, phantom=self.phantom.held_still())
        if self.phantom.penalizes_bases:
            # V is far larger than W, so λ is smaller. No two σ share a solve, so each axis is searched alone.
            lam = axis("loss.lam", self.lam, powers(2, -17, -37, 2), is_path=True)
            stages = [Stage(still, [each]) for each in (lam, sigma_axis(self.sigma, range(-2, 3)), *weight)]
        elif self.phantom.count(classes) < classes:
            unconstrained = replace(self, phantom=FixedPhantoms())
            stages = [Stage(unconstrained, [lam, sigma, *weight]), Stage(still, [sigma])]
        else:
            stages = [Stage(still, [lam, sigma, *weight])]
        return [*stages, Stage(self, axes)] if (axes := self.phantom.axes()) else stages

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        loss = seen.memo(self.loss, lambda: as_loss(self.loss).to(seen.rows.device))
        return self.phantom.train(seen, loss, hyper, context)

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        return 0 if as_loss(self.loss).smooth else rows * classes
