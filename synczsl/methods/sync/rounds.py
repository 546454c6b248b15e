"""The outer loop that learned phantoms and the learned metric share."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from synczsl.model.losses import Loss
from synczsl.runtime.progress import Progress, silent
from synczsl.solvers.rows import Rows
from synczsl.training.method import Context

FIRST_REACH = 0.1


class Round(NamedTuple):
    """Where a round leaves the outer variable (β or M), how far to try next, and what to plot."""

    variable: Tensor
    reach: float
    figures: dict[str, float]


def alternate(
    start: Tensor, rounds: int, step: Callable[[Tensor, float, Context], Round], context: Context
) -> Tensor:
    """The variable after `rounds` of `step`, which may use and change only `context.warm` besides it."""
    checkpoint, variable, reach, done = context.checkpoint / "rounds", start, FIRST_REACH, 0
    if state := checkpoint.load():
        variable, (reach, done) = state.pop("variable"), state.pop("place").tolist()
        context.warm.clear()
        context.warm.update(state)
    for number in range(int(done) + 1, rounds + 1):
        variable, reach, figures = step(variable, reach, context.quietly_at(number))
        # A fit that nobody watches is one of many in a fold, which saves for itself.
        if context.report is not silent or checkpoint.is_due():
            place = variable.new_tensor([reach, number])
            checkpoint.save({**context.warm, "variable": variable, "place": place})
        context.report(Progress("round", number, rounds, figures))
    return variable


def mean_loss(rows: Rows, loss: Loss | torch.nn.Module, weights: Tensor) -> Tensor:
    """mean ℓ(W x, y), differentiable in `weights` (S, D), with no graph held beyond one block."""
    leaf = weights.detach().to(rows.features).requires_grad_(weights.requires_grad)

    def value_and_gradient(features: Tensor, labels: Tensor) -> Tensor:
        total = loss(features @ leaf.T, labels) * len(labels) if len(labels) else 0 * leaf.sum()
        gradient = torch.autograd.grad(total, leaf) if leaf.requires_grad else ()
        return torch.cat([total.detach().reshape(1), *(part.flatten() for part in gradient)]).double()

    means = rows.total(value_and_gradient, len(weights)) / len(rows)
    if not weights.requires_grad:
        return means[0]
    return means[0] + (means[1:] * (weights - weights.detach()).flatten()).sum()
