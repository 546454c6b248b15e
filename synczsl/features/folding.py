"""Folding batch normalisation into the convolution before it, which spares a pass over each feature map."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights


@contextmanager
def watching_for_pairs(network: nn.Module) -> Iterator[dict[str, str]]:
    """While `network` runs, collect the name of each batch norm that takes a convolution's output, and its.

    Watching a pass works for networks that cannot be traced. It does not show whether anything else reads
    that output, so the caller must check the folded network against the original.
    """
    names = {layer: name for name, layer in network.named_modules()}
    pairs: dict[str, str] = {}
    latest: dict[str, Tensor] = {}  # the last convolution's name and output

    def after_convolution(layer: nn.Module, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        latest.clear()
        latest[names[layer]] = output

    def before_norm(layer: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        for name, output in latest.items():
            if inputs and inputs[0] is output:
                pairs[names[layer]] = name

    with ExitStack() as hooks:
        for layer in names:
            if isinstance(layer, nn.Conv2d):
                hooks.enter_context(layer.register_forward_hook(after_convolution))
            elif type(layer) is nn.BatchNorm2d and layer.track_running_stats:  # A subclass may do more.
                hooks.enter_context(layer.register_forward_pre_hook(before_norm))
        yield pairs


def fold(network: nn.Module, pairs: dict[str, str]) -> None:
    """Give each pair's convolution new weights that include its batch norm, and remove that."""
    for norm_name, convolution_name in pairs.items():
        norm, convolution = network.get_submodule(norm_name), network.get_submodule(convolution_name)
        assert isinstance(norm, nn.BatchNorm2d)
        assert isinstance(convolution, nn.Conv2d)
        assert norm.running_mean is not None
        assert norm.running_var is not None
        statistics = norm.running_mean, norm.running_var, norm.eps
        convolution.weight, convolution.bias = fuse_conv_bn_weights(
            convolution.weight, convolution.bias, *statistics, norm.weight, norm.bias
        )
        network.set_submodule(norm_name, nn.Identity())
