"""Single steps of proximal gradient descent: with backtracking, or by Adam where gradients are noisy."""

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
