"""How much memory training needs, said before any of it is taken."""

import logging
import os
from pathlib import Path

import psutil
import torch

from synczsl.errors import InputError
from synczsl.runtime import ranks
from synczsl.solvers.rows import COPY_BELOW_BYTES
from synczsl.training.method import Method

log = logging.getLogger(__name__)

GB = 1e9
CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def bytes_needed(method: Method, rows: int, width: int, classes: int, folds: int) -> float:
    """On each rank: the features, the method's own needs, and for each fold its copies, starts and memos."""
    own = -(-rows // ranks.count())
    features = 4 * own * width
    each_fold = min(features, 2 * COPY_BELOW_BYTES) + 200 * classes**2
    held_out_scores = 4 * own * classes // 2 if folds else 0  # at most, with two sample-wise folds
    solver = 4 * 40 * classes * width
    own_needs = 4 * method.working_numbers(own, width, classes, folds)
    return features + own_needs + folds * each_fold + held_out_scores + solver


def bytes_available(device: torch.device) -> float:
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    limits = [Path(file).read_text().strip() for file in CONTAINER_LIMITS if Path(file).exists()]
    available = min([psutil.virtual_memory().available, *(int(limit) for limit in limits if limit.isdigit())])
    return available / int(os.environ.get("LOCAL_WORLD_SIZE", 1))


def check_memory(
    method: Method, rows: int, width: int, classes: int, folds: int, device: torch.device
) -> None:
    needed = bytes_needed(method, rows, width, classes, folds)
    available = min(ranks.gather(bytes_available(device)))
    size = f"{rows:,} rows × {width:,} features of {classes:,} classes"
    need = f"Training on {size} needs about {max(needed / GB, 0.1):.1f} GB"
    if needed > available:
        raise InputError(
            f"{need} on {device}, and {available / GB:.1f} GB are free. "
            "Use fewer rows or narrower features, or spread the rows over more machines with torchrun."
        )
    log.info("%s on %s.", need, device)
