"""Any `nn.Module` as a backbone, named by the function or class that builds it, or given by Python code."""

import copy
import inspect
import pkgutil
import weakref
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from synczsl.backbones.adapter import CLASS, Adapter, Fields, Spec, matches, require
from synczsl.backbones.weights import BUILTIN, checked_file, load_state, read_state, state_digest
from synczsl.errors import InputError, brief
from synczsl.runtime.progress import Report

INSTANCE = "instance"  # the name of a backbone that is a module in memory
_instances: weakref.WeakValueDictionary[int, nn.Module] = weakref.WeakValueDictionary()  # by their ids


class ModuleAdapter(Adapter):
    """`pin` and `load` run the target's code: their caller must know that the user wants that."""

    choice = name_pattern = "module"
    extra_fields: tuple[str, ...] = ("target", "method")
    is_stateless = False  # Its hooks may keep what they see.

    def is_selected_by(self, config: Mapping[str, Any]) -> bool:
        return "_target_" in config

    def check(self, spec: Spec) -> None:
        is_dotted = matches(r"\w+([.:]\w+)+", spec.target)
        require(is_dotted, "_target_", spec.target, "a dotted name, such as package.function")
        if spec.method is not None:
            require(matches(r"[^\W_]\w*", spec.method), "method", spec.method, "a public method's name")

    def pin(self, spec: Spec) -> Fields:
        return {"digest": state_digest(_construct(spec))} if spec.weights == BUILTIN else super().pin(spec)

    def load(self, spec: Spec, report: Report) -> nn.Module:
        network = _construct(spec)
        _fill_weights(network, spec.label, spec.weights, spec.digest)
        _entry_point(network, spec.label, spec.method)  # A wrong method fails here, before any photo is read.
        return network

    def embed(self, spec: Spec, network: nn.Module, pixels: Tensor) -> Any:
        return _entry_point(network, spec.label, spec.method)(pixels)


class InstanceAdapter(ModuleAdapter):
    """A module in memory. Neither its code nor its weights are stored: only enough to know it again.

    That is its weights' digest, and a sample of its output, so that editing `forward` misses the cache too.
    """

    name_pattern = INSTANCE
    extra_fields = ("method",)

    def check(self, spec: Spec) -> None:
        require(matches(r"\w+", spec.args.get(CLASS)), "name", spec.name, "a torch.nn.Module itself")

    def pin(self, spec: Spec) -> Fields:
        network = _instances[spec.args["id"]]
        args = {CLASS: spec.label, "output": _output_sample(spec, _evaluating_copy(network))}
        return {"args": args, "digest": state_digest(network)}

    def moved(self, spec: Spec, place: Path | str | nn.Module) -> Fields:
        """`place` is the module, in a later process. `load` checks it."""
        if not isinstance(place, nn.Module):
            raise InputError(f"{place}: this model's backbone takes no weights file, but a {spec.label}.")
        instance_fields(place)
        return {}

    def load(self, spec: Spec, report: Report) -> nn.Module:
        stored = np.array(spec.args.get("output", ()))
        for given in list(_instances.values()):
            if state_digest(given) == spec.digest:
                network = _evaluating_copy(given)
                error = np.linalg.norm(_output_sample(spec, network) - stored)
                if error <= 0.01 * np.linalg.norm(stored):  # Each processor rounds in its own way.
                    return network
        raise InputError(
            f"This model's backbone is a {spec.label} that Python code gave, and a model file does not hold "
            "it. Give that module, unchanged, to ZeroShotClassifier.load(path, weights=module). For a model "
            "that the commands can use, name its class in features._target_ and train again."
        )


def instance_fields(network: nn.Module) -> Fields:
    """The keys of a config that stand for `network`, for as long as its owner keeps it."""
    _instances[id(network)] = network
    return {"name": INSTANCE, "_target_": None, "args": {CLASS: type(network).__name__, "id": id(network)}}


def _evaluating_copy(network: nn.Module) -> nn.Module:
    """The caller's own keeps its device, its mode and its gradients."""
    try:
        return copy.deepcopy(network).cpu().float().eval()
    except Exception as error:  # The network may be anyone's code.
        raise InputError(
            f"The backbone {type(network).__name__} cannot be copied ({brief(error)}). "
            "Name a function that builds it in features._target_ instead."
        ) from None


@torch.no_grad()
def _output_sample(spec: Spec, network: nn.Module) -> list[float]:
    """Four fixed mixtures of the network's outputs for a fixed picture, to four digits."""
    generator = torch.Generator().manual_seed(0)
    pixels = torch.randn(1, 3, *spec.input_size, generator=generator, device="cpu")
    entry_point = _entry_point(network, spec.label, spec.method)
    try:
        output = entry_point(pixels).flatten().float().nan_to_num(0, 0, 0)
    except Exception as error:  # The network may be anyone's code.
        raise InputError(
            f"The backbone {spec.label} must give a tensor for pixels of shape {tuple(pixels.shape)}, but: "
            f"{brief(error)}. Check features.crop and features.method."
        ) from None
    mixtures = torch.randn(4, len(output), generator=generator, device="cpu") @ output
    return [float(f"{value:.4g}") for value in mixtures.tolist()]


def untrusted(spec: Spec) -> InputError:
    """The refusal to run a target that only a model file names."""
    return InputError(
        f"This model's backbone is built by running {_describe_call(spec)}, and a model file cannot "
        f"authorise that. If you trust this call, arguments included, pass --backbone {spec.target}"
    )


def _construct(spec: Spec) -> nn.Module:
    target = str(spec.target)
    try:
        factory = pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(
            f"Cannot import the backbone {target}: {error}. Install its package, or add its folder to "
            "PYTHONPATH."
        ) from None
    try:
        network = factory(**copy.deepcopy(spec.args))
    except Exception as error:
        raise InputError(f"The backbone {_describe_call(spec)} failed: {error!r}.") from None
    if not isinstance(network, nn.Module):
        raise InputError(f"The backbone {target} gave a {type(network).__name__}, not a torch.nn.Module.")
    return network


def _describe_call(spec: Spec) -> str:
    # A model file may have written these, so control characters are escaped.
    listed = ", ".join(f"{repr(name)[1:-1]}={value!r}" for name, value in spec.args.items())
    return f"{spec.target}({listed})"


def _fill_weights(network: nn.Module, target: str, weights: str | None, digest: str | None) -> None:
    if weights is None:
        if next(network.parameters(), None) is not None:
            raise InputError(
                f"The backbone {target} has parameters, which may be random. Give features.weights=FILE, "
                f"or features.weights={BUILTIN} if it loads trained weights by itself."
            )
    elif weights == BUILTIN:
        if state_digest(network) != digest:
            raise InputError(
                f"The backbone {target} came with other weights than before: they are random, or its "
                "package has changed. Save the weights to a file, and train with features.weights=FILE."
            )
    else:
        path = checked_file(weights, digest)
        load_state(network, read_state(path), path)


def _entry_point(network: nn.Module, target: str, method: str | None) -> Callable[[Tensor], Any]:
    """The network, one of its children, or a method of its own; never one such as `apply` or `compile`."""
    if method is None or method == "forward":
        return network
    children = dict(network.named_children())
    if method in children:
        return children[method]
    if hasattr(nn.Module, method) or not inspect.isfunction(inspect.getattr_static(network, method, None)):
        raise InputError(f"features.method: {method} is neither a child of {target} nor a method of its own.")
    return getattr(network, method)
