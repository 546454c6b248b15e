"""Joining the other ranks that torchrun started."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import torch
import torch.distributed as dist

from synczsl.devices import choose_device


@contextmanager
def joined(arguments: Sequence[str]) -> Iterator[Sequence[str]]:
    """Yield this rank's arguments: only the first rank lets Hydra write in the run's folder."""
    on_gpus = torch.cuda.is_available() and "device=cpu" not in arguments
    if on_gpus:
        torch.cuda.set_device(choose_device("cuda"))
    dist.init_process_group("cpu:gloo,cuda:nccl" if on_gpus else "gloo")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            aside = [f"hydra.{kind}.dir='{scratch}'" for kind in ("run", "sweep")]
            aside += ["hydra/job_logging=disabled", "hydra/hydra_logging=disabled"]
            # Hydra wants its overrides in one unbroken row, and lets the last of two win.
            end = max(
                (i + 1 for i, text in enumerate(arguments) if "=" in text and text[0] != "-"), default=0
            )
            yield [*arguments[:end], *aside, *arguments[end:]] if dist.get_rank() else arguments
    finally:
        dist.destroy_process_group()
