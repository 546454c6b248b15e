"""Choosing the device that a run computes on."""

import os

import torch

from synczsl.errors import InputError
from synczsl.runtime.memory import free_memory


def choose_device(name: str | torch.device) -> torch.device:
    """`auto` is CUDA where there is a GPU, else the CPU. Under torchrun each rank takes its own GPU."""
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = str(name).partition(":")
    if str(name) == "cpu":
        return torch.device("cpu")
    if kind != "cuda" or (number and not number.isdecimal()):
        raise InputError(f"device={name} must be auto, cpu, cuda or cuda:N.")
    if number and int(os.environ.get("LOCAL_WORLD_SIZE", "1")) > 1:
        raise InputError(f"device={name} would put every rank on one GPU. Use device=cuda.")
    index, count = int(number or os.environ.get("LOCAL_RANK", "0")), torch.cuda.device_count()
    if index >= count:
        raise InputError(f"device={name} needs CUDA GPU {index}, but PyTorch sees {count}. Use device=cpu.")
    return torch.device("cuda", index)


def bytes_available(device: torch.device) -> float:
    """The free memory on `device` that this rank may use."""
    if device.type == "cuda":
        reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + reusable
    return free_memory() / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
