"""The fast layers, against PyTorch's plain ones and against whole numbers multiplied by NumPy."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

from synczsl.backbones.vit import Attention
from synczsl.features import kernels


@pytest.mark.skipif(not torch.backends.mkldnn.is_available(), reason="this PyTorch has no oneDNN")
@pytest.mark.parametrize("approximation", ["none", "tanh"])
@torch.no_grad()
def test_packed_layers_with_a_fused_gelu_are_the_plain_ones(approximation):
    torch.manual_seed(0)
    plain = nn.Sequential(nn.Linear(9, 20), nn.GELU(approximation), nn.Linear(20, 5, bias=False), nn.ReLU())
    packed, tokens = copy.deepcopy(plain), 3 * torch.randn(2, 9, 7).mT
    kernels.pack(packed)
    assert [type(layer) for layer in packed][:3] == [kernels.PackedLinear, nn.Identity, kernels.PackedLinear]
    torch.testing.assert_close(packed(tokens), plain(tokens), atol=1e-5, rtol=1e-5)


def test_the_gelu_by_a_sigmoid_is_the_one_with_tanh():
    plain = nn.Sequential(nn.GELU("tanh"), nn.GELU())
    faster, inputs = (
        copy.deepcopy(plain),
        torch.cat([torch.linspace(-9, 9, 999), torch.tensor([-1e15, 1e15])]),
    )
    kernels.avoid_tanh(faster)
    assert [type(layer) for layer in faster] == [kernels.SigmoidGELU, nn.GELU]
    torch.testing.assert_close(faster[0](inputs), plain[0](inputs.double()).float(), atol=1e-6, rtol=1e-6)


@pytest.mark.parametrize(("has_bias", "zero"), [(True, 128), (False, 128), (True, 32)])
def test_int8_products_are_exact_with_a_scale_for_each_token(has_bias, zero):
    random, largest = np.random.default_rng(0), kernels.largest_int8_weight()
    weights, tokens = (
        random.integers(-largest, largest + 1, (6, 64)),
        random.integers(256, size=(5, 64)) - zero,
    )
    weights[:, 0], tokens[:, 1] = largest, -zero
    weights[0], tokens[0], tokens[4] = largest, 255 - zero, 0  # The first sum overflows 16 bits.
    weights, tokens = (
        weights * np.geomspace(1e-3, 1, 6)[:, None],
        tokens * np.geomspace(1e-4, 1e2, 5)[:, None],
    )
    bias = random.normal(size=6) if has_bias else np.zeros(6)
    layer = kernels.Int8Linear(
        torch.tensor(weights).float(), torch.tensor(bias).float() if has_bias else None, largest, zero
    )
    products = layer(torch.tensor(tokens).float())
    np.testing.assert_allclose(products, tokens @ weights.T + bias, rtol=1e-5, atol=1e-6)


@pytest.mark.skipif(not kernels.should_pack(), reason="oneDNN has no bfloat16 here")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@torch.no_grad()
def test_attention_in_bfloat16_is_the_fused_kernels(dtype):
    torch.manual_seed(0)
    layer, tokens = Attention({"hidden_size": 48, "num_attention_heads": 2}), 3 * torch.randn(3, 11, 48)
    expected = layer(tokens, slice(4))
    kernels.attend_in_bfloat16(layer.to(dtype))
    found = layer(tokens.to(dtype), slice(4))
    assert found.dtype == dtype
    assert 0 < (found - expected).norm() / expected.norm() < 0.02


@torch.no_grad()
def test_int8_spares_the_first_mlp_and_gives_activations_more_levels():
    torch.manual_seed(0)
    plain = nn.Sequential(*(nn.Sequential(nn.Linear(16, 64), nn.GELU(), nn.Linear(64, 16)) for _ in range(2)))
    quantised, tokens = copy.deepcopy(plain), torch.randn(2, 9, 16)
    kernels.quantise(quantised, torch.float32)
    torch.testing.assert_close(quantised[0](tokens), plain[0](tokens))
    assert (quantised[1][0].zero_point, quantised[1][2].zero_point) == (128, 32)
    assert 0 < (quantised(tokens) - plain(tokens)).norm() / plain(tokens).norm() < 0.02
