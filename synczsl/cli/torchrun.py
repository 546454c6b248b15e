"""Joining the other ranks that torchrun started."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist

from synczsl.cli.arguments import with_overrides


@contextmanager
def joined(arguments: list[str]) -> Iterator[list[str]]:
    """Yield this rank's arguments: only the first rank lets Hydra write in the run's folder."""
    has_nccl = torch.cuda.is_available() and dist.is_nccl_available()
    dist.init_process_group(
        "cpu:gloo,cuda:nccl" if has_nccl else "gloo"
    )  # A tensor's device picks its back end.
    try:
        with tempfile.TemporaryDirectory() as scratch:
            aside = [f"hydra.{kind}.dir='{scratch}'" for kind in ("run", "sweep")]
            aside += ["hydra/job_logging=disabled", "hydra/hydra_logging=disabled"]
            yield with_overrides(arguments, aside) if dist.get_rank() else arguments
    finally:
        dist.destroy_process_group()
