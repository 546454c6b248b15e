"""Any `nn.Module` as a backbone, named by the function or class that builds it."""

import copy
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from synczsl.backbones.adapter import Adapter, Fields, Spec, matches, require
from synczsl.backbones.weights import BUILTIN, checked_file, load_state, read_state, state_digest
from synczsl.errors import InputError
from synczsl.runtime.progress import Report


class ModuleAdapter(Adapter):
    """`pin` and `load` run the target's code: their caller must know that the user wants that."""

    choice = name_pattern = "module"
    extra_fields = ("target", "method")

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
