"""Shielding the library from a caller's global PyTorch settings."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def default_numerics() -> Iterator[None]:
    """Run with float32 as the default dtype, and with no autocast. Also a decorator."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32)
    try:
        with torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            yield
    finally:
        torch.set_default_dtype(before)
