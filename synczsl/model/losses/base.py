"""What a loss is. Only `forward` is required; the rest is there to make the solver faster."""

import copy
from collections.abc import Callable

import torch
from torch import Tensor, nn

from synczsl.errors import InputError
from synczsl.solvers.objective import Tangent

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
        """The loss and its gradient, by autograd. A true gradient leaves no slack in the duality gap."""
        if not len(scores):
            zero = scores.new_zeros(1)
            return Tangent(zero, zero, zero, scores)
        with torch.enable_grad():
            scores = scores.detach().requires_grad_()
            value = self(scores, labels) * len(scores)
            if value.numel() != 1:
                raise InputError(
                    f"A loss must return its mean over the rows, not shape {tuple(value.shape)}."
                )
            (gradient,) = torch.autograd.grad(value, scores)
        value = value.detach().reshape(1)
        return Tangent(value, value, torch.zeros_like(value), gradient)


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
            hint = " A class-wise fold lacks some classes; keep class weights in a module's `weight`."
            raise InputError(
                f"The loss failed on scores of shape {tuple(scores.shape)}: {error}.{hint * self.is_partial}"
            ) from error
        if not isinstance(value, Tensor) or (scores.requires_grad and not value.requires_grad):
            raise InputError("A loss must return a tensor that torch has computed from the scores.")
        return value
