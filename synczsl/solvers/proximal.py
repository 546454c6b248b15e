"""One step of proximal gradient descent, with backtracking."""

from collections.abc import Callable

import torch
from torch import Tensor

from synczsl.runtime import ranks

TRIES = 5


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
        moved = point - reach * unit * gradient
        candidate = moved.sign() * (moved.abs() - reach * unit * l1_weight).clamp(min=0)
        if ranks.agreed(objective(candidate) < value):
            return candidate, min(1.5 * reach, 0.5)
        reach /= 3
    return point, reach
