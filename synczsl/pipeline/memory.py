"""How much memory training needs, said before any of it is taken."""

import logging
from typing import NamedTuple

import torch

from synczsl.errors import InputError
from synczsl.evaluation.evaluate import evaluation_bytes
from synczsl.runtime import ranks
from synczsl.runtime.devices import bytes_available
from synczsl.solvers.objective import MOST_KEPT_SCORES
from synczsl.solvers.rows import COPY_BELOW_BYTES, ROUNDED_SIZES
from synczsl.training.method import Method

log = logging.getLogger(__name__)

GB = 1e9


class Size(NamedTuple):
    rows: int
    width: int
    seen_classes: int
    classes: int


def training_bytes(method: Method, size: Size, folds: int) -> float:
    """On each rank: the features, the method's own needs, and for each fold its copies, starts and memos."""
    own, width, classes = -(-size.rows // ranks.count()), size.width, size.seen_classes
    features = 4 * own * width
    rounded = features // 2 if size.rows * width in ROUNDED_SIZES else 0
    each_fold = min(features, 2 * COPY_BELOW_BYTES) + rounded + 200 * classes**2
    held_out_scores = 4 * own * classes // 2 if folds else 0  # at most, with two sample-wise folds
    kept_scores = 16 * own * classes if size.rows * classes <= MOST_KEPT_SCORES else 0
    solver = 4 * 40 * classes * width + rounded + kept_scores
    own_needs = 4 * method.working_numbers(own, width, classes, folds)
    return features + own_needs + folds * each_fold + held_out_scores + solver


def check_memory(method: Method, size: Size, folds: int, device: torch.device) -> None:
    """Evaluation begins once training has let go of its rows, so the larger of the two counts."""
    needed = max(training_bytes(method, size, folds), evaluation_bytes(size.classes, size.width, device))
    available = min(ranks.gather(bytes_available(device)))
    data = f"{size.rows:,} rows × {size.width:,} features of {size.seen_classes:,} classes"
    need = f"Training on {data} needs about {max(needed / GB, 0.1):.1f} GB"
    if needed > available:
        raise InputError(
            f"{need} on {device}, and {available / GB:.1f} GB are free. "
            "Use fewer rows or narrower features, or spread the rows over more machines with torchrun."
        )
    if method.is_trained:
        log.info("%s on %s.", need, device)
