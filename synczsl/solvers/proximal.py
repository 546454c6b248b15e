"""Proximal maps, and single steps of proximal gradient descent on f(x) + η ‖x‖₁.

    soft thresholding by t        sign(v) · max(|v| − t, 0)
    projection on the simplex     max(v − t, 0), for the t that sums it to 1

A step backtracks where f is exact (`proximal_step`), and is Adam's where gradients are noisy (`adam_step`).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from synczsl.runtime import ranks
from synczsl.runtime.checkpoint import State

TRIES = 5
MEAN_DECAY, SQUARE_DECAY = 0.9, 0.99
SMALLEST_SLOPE = 1e-8  # Below this a gradient is rounding, which Adam would blow up to a full step.


def proximal_step(
    point: Tensor,
    gradient: Tensor,
    value: float,
    reach: float,
    objective: Callable[[Tensor], float],
    l1_weight: float = 0.0,
) -> tuple[Tensor, float]:
    """Lower `objective` = f + l1_weight · ‖x‖₁ from its `value` at `point`, where f has `gradient`.

    The first try moves about `reach` · ‖point‖. Soft thresholding leaves exact zeros. Returns the new point,
    which is `point` itself if every try fails, and the reach to try next.
    """
    slope = gradient + l1_weight * point.sign()
    unit = float(point.norm() / slope.norm().clamp(min=torch.finfo(point.dtype).tiny ** 0.25))
    for _ in range(TRIES):
        candidate = soft_threshold(point - reach * unit * gradient, reach * unit * l1_weight)
        if ranks.agreed(objective(candidate) < value):
            return candidate, min(1.5 * reach, 0.5)
        reach /= 3
    return point, reach


def adam_step(
    point: Tensor, gradient: Tensor, moments: State, number: int, rate: float, l1_weight: float = 0.0
) -> tuple[Tensor, State]:
    """Take Adam step `number` (from 1) on a noisy f + l1_weight · ‖x‖₁. Returns the point and `moments`.

    Unlike `torch.optim.Adam` it has one step size for all entries. That keeps the gradient's direction, and
    makes soft thresholding the exact proximal map.
    """
    mean = MEAN_DECAY * moments.get("mean", 0) + (1 - MEAN_DECAY) * gradient
    square = SQUARE_DECAY * moments.get("square", 0) + (1 - SQUARE_DECAY) * gradient.square().mean()
    direction = mean / (1 - MEAN_DECAY**number)
    typical_slope = (square / (1 - SQUARE_DECAY**number)).sqrt()
    size = rate / (typical_slope + l1_weight + SMALLEST_SLOPE)
    return soft_threshold(point - size * direction, size * l1_weight), {"mean": mean, "square": square}


def soft_threshold(values: Tensor, threshold: Tensor | float) -> Tensor:
    """Each of `values` moved towards zero by `threshold`, and no further."""
    return values.sign() * (values.abs() - threshold).clamp(min=0)


def project_on_simplex(rows: Tensor) -> Tensor:
    """(n, S) → (n, S). Sorting is slow on a CPU; iterating would make a GPU wait for the host."""
    return by_newton(rows) if rows.device.type == "cpu" else by_sorting(rows)


def by_sorting(rows: Tensor) -> Tensor:
    """The t is the largest of (the sum of the k largest entries − 1) / k, over k."""
    rows = rows - rows.amax(1, keepdim=True)  # Beside huge values the 1 would be rounded away.
    counts = torch.arange(1, rows.shape[1] + 1, device=rows.device)
    thresholds = (rows.sort(descending=True).values.cumsum(1) - 1) / counts
    return (rows - thresholds.amax(1, keepdim=True)).clamp_(min=0)


def by_newton(rows: Tensor) -> Tensor:
    """Raise t from below (Michelot, 1986). Each round drops an entry from the support, or is the last."""
    excess = (rows - rows.amax(1, keepdim=True)).add_(1).clamp_(min=0)
    signs = excess.sign()
    support = signs.sum(1, keepdim=True)
    for _ in range(rows.shape[1]):
        excess.addcmul_(signs, (1 - excess.sum(1, keepdim=True)) / support).clamp_(min=0)
        before, support = support, torch.sign(excess, out=signs).sum(1, keepdim=True)
        if torch.equal(before, support):
            break
    return excess
