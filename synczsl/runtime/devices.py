"""The device that a run computes on: choosing it, what it can do, and PyTorch's global settings."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from synczsl.errors import InputError
from synczsl.runtime.memory import free_memory


def choose_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is a GPU, else the CPU. Under torchrun each rank takes its own GPU.

    `mps` gives the CPU, since training needs float64, which Apple's GPU lacks. See `choose_feature_device`.
    """
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = str(name).partition(":")
    if str(name) == "mps" and not torch.backends.mps.is_available():
        raise InputError("device=mps needs Apple's GPU, but PyTorch sees none. Use device=cpu.")
    if str(name) in ("cpu", "mps"):
        return torch.device("cpu")
    if kind != "cuda" or (number and not number.isdecimal()):
        raise InputError(f"device={name} must be auto, cpu, mps, cuda or cuda:N.")
    if number and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise InputError(f"device={name} would put every rank on one GPU. Use device=cuda.")
    index, count = int(number or os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
    if index >= count:
        raise InputError(f"device={name} needs CUDA GPU {index}, but PyTorch sees {count}. Use device=cpu.")
    return torch.device("cuda", index)


def choose_feature_device(name: str | torch.device) -> torch.device:
    """The device that backbones run on: Apple's GPU for `mps`, and else that of `choose_device`."""
    device = choose_device(name)
    return torch.device("mps") if str(name) == "mps" else device


@cache
def has_bfloat16() -> bool:
    """Whether this processor multiplies bfloat16 in hardware, as AMD's Zen 4 and Intel's AMX do."""
    if hasattr(torch.cpu, "get_capabilities"):
        has_instructions = torch.cpu.get_capabilities().get("avx512_bf16", False)
    else:
        has_instructions = torch.cpu._is_avx512_bf16_supported()
    if os.environ.get("ONEDNN_MAX_CPU_ISA", "").upper() in ("AVX512_CORE", "AVX512_CORE_VNNI"):
        return False  # Under this cap oneDNN claims bfloat16, but emulates it.
    has_mkldnn = torch.backends.mkldnn.is_available()
    return bool(has_instructions and has_mkldnn and torch.ops.mkldnn._is_mkldnn_bf16_supported())


def bytes_available(device: torch.device) -> float:
    """The free memory on `device` that this rank may use."""
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    return free_memory() / int(os.environ.get("LOCAL_WORLD_SIZE", 1))


@contextmanager
def tf32(*, allowed: bool, in_convolutions: bool = False) -> Iterator[None]:
    """Let CUDA round float32 to TF32's 10 bits, or forbid it: in matrix products, or else in convolutions."""
    settings: Any = torch.backends.cuda.matmul
    if in_convolutions:
        settings = getattr(torch.backends.cudnn, "conv", torch.backends.cudnn)
    # From torch 2.9 on, reading the older switch raises once anyone has used the newer.
    is_newer = hasattr(settings, "fp32_precision")
    switch, value = ("fp32_precision", "tf32" if allowed else "ieee") if is_newer else ("allow_tf32", allowed)
    before = getattr(settings, switch)
    setattr(settings, switch, value)
    try:
        yield
    finally:
        setattr(settings, switch, before)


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
