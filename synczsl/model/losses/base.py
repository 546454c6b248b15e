"""What a loss is. Only `forward` is required; the rest is there to make the solver faster."""

import torch
from torch import Tensor, nn

from synczsl.errors import InputError
from synczsl.solvers.objective import Tangent


class Loss(nn.Module):
    """A convex loss: `forward(scores (n, S), labels (n,))` is its mean over the rows."""

    separable = False  # whether it is a sum over classes, which are then solved side by side
    smooth = True  # if not, `tangent` gets an anchor to smooth its kinks around
    stiffness = 3.0  # its Hessian is taken to be stiffness · √λ · XᵀX / N; within 10× is close enough

    def for_classes(self, distances: Tensor) -> "Loss":
        """This loss among classes that lie `distances` (S, S) apart, in units of the median distance."""
        return self

    def tangent(self, scores: Tensor, labels: Tensor, anchor: Tensor | None, sharpness: float) -> Tangent:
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
    """Any `module` with a loss's `forward`, such as `nn.CrossEntropyLoss()`.

    It may hold a weight for each class, so it is shown the classes under the `numbers` (S,) that it expects.
    """

    def __init__(self, module: nn.Module, numbers: Tensor) -> None:
        super().__init__()
        self.module, self.numbers, self.order = module, numbers, numbers.argsort()

    def forward(self, scores: Tensor, labels: Tensor) -> Tensor:
        return self.module(scores[:, self.order], self.numbers[labels])
