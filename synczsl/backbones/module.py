"""Any `nn.Module` as a backbone, named by the function or class that builds it."""

import copy
import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn

from synczsl.backbones.weights import checked_file, load_state, read_state, state_digest
from synczsl.errors import InputError

BUILTIN = "builtin"  # as `weights`: the target loads trained weights by itself


def construct(target: str, args: Mapping[str, Any]) -> nn.Module:
    """Import `target` and call it. This runs its code: the caller must know that the user wants that."""
    try:
        factory = pkgutil.resolve_name(target)
    except Exception as error:
        raise InputError(
            f"Cannot import the backbone {target}: {error}. Install its package, or add its folder to "
            "PYTHONPATH."
        ) from None
    try:
        network = factory(**copy.deepcopy(args))
    except Exception as error:
        raise InputError(f"The backbone {describe_call(target, args)} failed: {error!r}.") from None
    if not isinstance(network, nn.Module):
        raise InputError(f"The backbone {target} gave a {type(network).__name__}, not a torch.nn.Module.")
    return network


def describe_call(target: str, args: Mapping[str, Any]) -> str:
    # A model file may have written these, so control characters are escaped.
    listed = ", ".join(f"{repr(name)[1:-1]}={value!r}" for name, value in args.items())
    return f"{target}({listed})"


def fill_weights(network: nn.Module, target: str, weights: str | None, digest: str | None) -> None:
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


def entry_point(network: nn.Module, target: str, method: str | None) -> Callable[[Tensor], Any]:
    """The network, one of its children, or a method of its own; never one such as `apply` or `compile`."""
    if method is None or method == "forward":
        return network
    children = dict(network.named_children())
    if method in children:
        return children[method]
    if hasattr(nn.Module, method) or not inspect.isfunction(inspect.getattr_static(network, method, None)):
        raise InputError(f"features.method: {method} is neither a child of {target} nor a method of its own.")
    return getattr(network, method)
