"""The losses that linear classifiers are trained under, for a sample's scores z and its true class y.

    OneVersusOther             mean_c max(0, 1 − t_c z_c)², with t_y = 1 and the others −1 (equation 5)
    CrammerSinger              max_c Δ(c, y) + z_c − z_y (Crammer and Singer, JMLR 2001)
    StructuredCrammerSinger    the same, with the classes' distances as the margins Δ
    Logistic                   log Σ_c exp z_c − z_y, for the methods that need probabilities
    PlainLoss                  any convex function that a user gives

A `Loss` needs only `forward`; the rest is there to make the solver faster.
"""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional

from synczsl.errors import InputError
from synczsl.solvers.objective import ActiveSets, Tangent
from synczsl.solvers.proximal import project_on_simplex

LossFunction = Callable[[Tensor, Tensor], Tensor]


class Loss(nn.Module):
    """A convex loss: `forward(scores (n, S), labels (n,))` is its mean over the samples."""

    separable = False  # whether it is a sum over classes, which are then solved side by side
    smooth = True  # if not, `tangent` gets an anchor to smooth its kinks around
    stiffness = 3.0  # its Hessian is taken to be stiffness · √λ · XᵀX / N; within 10× is close enough
    follows_trend = True  # whether a solve along the λ path extrapolates from the last two solutions

    def for_classes(self, distances: Tensor) -> "Loss":
        """This loss among classes that lie `distances` (S, S) apart, in units of the median distance."""
        return self

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        """The loss and its gradient, by autograd. A true gradient leaves no slack in the duality gap.

        Parameters
        ----------
        scores : (n, S) Tensor
            One block's.
        labels : (n,) Tensor
            Their true classes.
        anchor : (n, S) Tensor or None
            The multipliers to smooth around; None for a smooth loss.
        dual_step : float
            The larger, the less kinks are smoothed.

        Returns
        -------
        Tangent
            The sums over the block, and the gradient (n, S).
        """
        if not len(scores):
            return Tangent.exact(scores.new_zeros(1), scores)
        with torch.enable_grad():
            scores = scores.detach().requires_grad_()
            value = self(scores, labels) * len(scores)
            if value.numel() != 1:
                raise InputError(
                    f"A loss must return its mean over the rows, not shape {tuple(value.shape)}."
                )
            (gradient,) = torch.autograd.grad(value, scores)
        return Tangent.exact(value.detach().reshape(1), gradient)


class PlainLoss(Loss):
    """Any module or function from scores and labels to their mean loss, such as `nn.CrossEntropyLoss()`.

    It may weigh classes, so it gets them in the user's order. `listed_at` (S,) are their places
    among all `total` seen classes; in a fold, a module's `weight` keeps only those.
    """

    def __init__(self, loss: LossFunction, listed_at: Tensor, total: int) -> None:
        super().__init__()
        places, self.order = listed_at.sort()
        self.numbers, self.is_partial = self.order.argsort(), len(places) < total
        weight = getattr(loss, "weight", None)
        if isinstance(weight, Tensor) and weight.shape == (total,) and self.is_partial:
            loss = copy.deepcopy(loss)
            loss.weight.data = weight[places.to(weight.device)]  # type: ignore[attr-defined]
        self.loss = loss

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        try:
            value = self.loss(scores[:, self.order], self.numbers[labels])
        except (RuntimeError, TypeError, ValueError, IndexError) as error:
            message = f"The loss failed on scores of shape {tuple(scores.shape)}: {error}."
            if self.is_partial:
                message += " A class-wise fold lacks some classes; keep class weights in a module's `weight`."
            raise InputError(message) from error
        if not isinstance(value, Tensor) or (scores.requires_grad and not value.requires_grad):
            raise InputError("A loss must return a tensor that torch has computed from the scores.")
        return value


class OneVersusOther(Loss):
    """mean_c max(0, 1 − t_c z_c)², where t_c is +1 for the sample's own class and −1 for the others."""

    separable = True
    stiffness = 1.0
    follows_trend = False  # Its solves are too short to correct an extrapolation's errors.

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return _signed_shortfall(scores, labels).square().mean()

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        shortfall, classes = _signed_shortfall(scores, labels), scores.shape[1]
        value = shortfall.square().sum(0) / classes
        return Tangent.exact(value, shortfall.mul_(2 / classes))


def _signed_shortfall(scores: Tensor, labels: Tensor) -> Tensor:
    """−t · max(0, 1 − t z), (n, S)."""
    truth = labels[:, None]
    return (scores + 1).clamp_(min=0).scatter_(1, truth, (scores.gather(1, truth) - 1).clamp(max=0))


class CrammerSinger(Loss):
    """max_c Δ(c, y) + z_c − z_y, with Δ = 1 for every class but the sample's own, y."""

    smooth = False
    stiffness = 10.0

    def with_margins(self, scores: Tensor, labels: Tensor) -> Tensor:
        """z + Δ(·, y), (n, S)."""
        return (scores + 1).scatter_(1, labels[:, None], scores.gather(1, labels[:, None]))

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return (self.with_margins(scores, labels).amax(1) - scores.gather(1, labels[:, None])[:, 0]).mean()

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        assert anchor is not None
        violations = self.with_margins(scores, labels).sub_(scores.gather(1, labels[:, None]))
        return _smoothed(violations, violations.amax(1), labels, anchor, dual_step)

    def listed_tangent(self, active: ActiveSets, dual_step: float) -> Tangent:
        """As `tangent`, with a gradient (n, k) for each sample's active classes only."""
        true_places = torch.zeros_like(active.classes[:, 0])
        return _smoothed(active.violations, active.losses, true_places, active.anchor, dual_step)


def _smoothed(
    violations: Tensor, losses: Tensor, labels: Tensor, anchor: Tensor, dual_step: float
) -> Tangent:
    """max over the simplex of ⟨p, z + Δ − z_y⟩ − ‖G − anchor‖² / 2·dual_step, where G = p − e_y."""
    truth, one = labels[:, None], violations.new_ones(len(violations), 1)
    shares = project_on_simplex(anchor.add(violations, alpha=dual_step).scatter_add_(1, truth, one))
    gradient = shares.scatter_add_(1, truth, -one)
    linear = (gradient * violations).sum(1)
    smoothed = linear - (gradient - anchor).square_().sum(1) / (2 * dual_step)
    sums = torch.stack([losses, smoothed, losses - linear]).sum(1, keepdim=True, dtype=torch.float64)
    return Tangent(sums[0], sums[1], sums[2], gradient)


class StructuredCrammerSinger(CrammerSinger):
    """Δ(c, y) = ‖a_c − a_y‖ / m, or its square: the paper's text has the first, and its formula the second.

    Dividing by the median distance m is not in the paper. It keeps the margins near 1 in any semantic space.
    """

    margins: Tensor

    def __init__(self, squared: bool = False) -> None:
        super().__init__()
        if not isinstance(squared, bool):
            raise InputError(f"loss.squared must be true or false, not {squared!r}.")
        self.squared = squared

    def for_classes(self, distances: Tensor) -> Loss:
        bound = copy.copy(self)
        bound.margins = distances.square() if self.squared else distances
        return bound

    def with_margins(self, scores: Tensor, labels: Tensor) -> Tensor:
        return self.margins.to(scores.dtype).index_select(0, labels).add_(scores)


class Logistic(Loss):
    """log Σ_c exp z_c − z_y."""

    stiffness = 1.0

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(scores, labels)

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, dual_step: float) -> Tangent:
        truth, logs = labels[:, None], scores.log_softmax(1)
        value = -logs.gather(1, truth).sum(0)
        # Far below this, exp is slow on a CPU, and so is every product of what it gives.
        gradient = logs.clamp_(min=-40).exp_().scatter_add_(1, truth, scores.new_full(truth.shape, -1))
        return Tangent.exact(value, gradient)


LOGISTIC = Logistic()  # One instance, since fits share a solve only if their loss is the same object.
