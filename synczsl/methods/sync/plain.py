"""The method of the paper: what is tuned, and what a fit is."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from synczsl.methods.sync.bilevel import MOST_ROWS
from synczsl.methods.sync.phantoms import FixedPhantoms, Phantoms
from synczsl.methods.sync.problem import Bases, Problem
from synczsl.model.graph import GraphScorer, UnmultipliedGraphScorer
from synczsl.model.losses import Loss, LossFunction, OneVersusOther, PlainLoss
from synczsl.training.grid import Hyperparameters, Setting, powers
from synczsl.training.linear import LinearFit, lam_axis
from synczsl.training.method import Context, Fit, Method, Stage
from synczsl.training.similarity import plain_geometry, sigma_axis, weight_axes
from synczsl.training.training_set import TrainingSet, memoized


@dataclass(frozen=True)
class SynC(Method):
    """min over V of mean ℓ(W x, y) + λ/2 ‖W‖², with W = s V; `phantom` says how s is made or learned.

    Attributes
    ----------
    loss : Loss or callable
        ℓ, from scores (n, S) and labels (n,) to their mean loss.
    phantom : Phantoms
        How many phantom classes there are, and what of their graph is learned.
    lam : Setting
        λ. A setting is a number, a list to search, or None for its default grid.
    sigma : Setting
        The similarities' width σ, in units of the seen classes' median distance.
    weight : Setting
        The first of two semantic sources' share.
    """

    loss: LossFunction = field(default_factory=OneVersusOther)
    phantom: Phantoms = field(default_factory=FixedPhantoms)
    lam: Setting = None
    sigma: Setting = None
    weight: Setting = None

    ignores_rotation = True

    def stages(self, classes: int, sources: int) -> list[Stage]:
        """Search λ and σ with fixed phantoms, then the phantoms' hyper-parameters (supplement A.1)."""
        stages = self.still_stages(classes, sources)
        # Each value costs whole runs, so η and γ are searched one after the other.
        return stages + [Stage(self, [each]) for each in self.phantom.axes()]

    def still_stages(self, classes: int, sources: int) -> list[Stage]:
        """The stages in which the phantoms stay where they start."""
        still = replace(self, phantom=self.phantom.held_still())
        weight = weight_axes(self.weight, sources)
        if self.phantom.penalizes_bases:
            # V is far larger than W, so λ is smaller. No two σ share a solve, so each axis is searched alone.
            lam = lam_axis(self.lam, powers(2, -17, -37, 2))
            return [Stage(still, [each]) for each in (lam, sigma_axis(self.sigma, range(-2, 3)), *weight)]
        lam, sigma = lam_axis(self.lam), sigma_axis(self.sigma)
        if self.phantom.count(classes) >= classes:
            return [Stage(still, [lam, sigma, *weight])]
        unconstrained = replace(self, phantom=FixedPhantoms())  # where all σ share one solve
        return [Stage(unconstrained, [lam, sigma, *weight]), Stage(still, [sigma])]

    def fit(self, seen: TrainingSet, hyper: Hyperparameters, context: Context) -> Fit:
        loss = loss_for(seen, self.loss)
        problem = Problem(seen, plain_geometry(seen), loss, hyper, self.phantom.penalizes_bases)
        bases = self.phantom.train(problem, context)
        if context.is_fold:
            return bases.as_fit(_scorer_for_a_fold(bases))
        return bases.as_fit(GraphScorer(**bases.graph._asdict(), bases=bases.matrix))

    def working_numbers(self, rows: int, width: int, classes: int, folds: int) -> int:
        has_multipliers = isinstance(self.loss, Loss) and not self.loss.smooth
        multipliers = rows * classes if has_multipliers else 0
        responses = MOST_ROWS * classes**2 if getattr(self.phantom, "bilevel", False) else 0
        return multipliers + 3 * responses


def _scorer_for_a_fold(bases: Bases) -> UnmultipliedGraphScorer:
    """A scorer equal to `GraphScorer`, factored so that every σ reuses the validation set's X Wᵀ."""
    weights, origin = _shared_factors(bases.linear)
    graph = bases.graph._asdict()
    return UnmultipliedGraphScorer(**graph, inverse=bases.inverse, directions=weights, centre=origin)


@memoized
def _shared_factors(linear: LinearFit) -> tuple[Tensor, Tensor]:
    """W and the origin, as the same tensor objects for every σ, so that caches recognise them."""
    weights = linear.weights.double()
    return weights, torch.zeros_like(weights[0])


@memoized
def loss_for(seen: TrainingSet, given: LossFunction) -> Loss:
    """The `given` loss as a `Loss` on the classes and the device of `seen`."""
    device, total = seen.rows.device, round(seen.class_count / seen.class_share)
    if isinstance(given, Loss):
        return given.to(device)
    listed_at = seen.listed_numbers if seen.listed_at is None else seen.listed_at
    return PlainLoss(given, torch.as_tensor(listed_at, device=device), total).to(device)
