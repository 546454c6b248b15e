"""Every kind of backbone reads a weights file whole, or refuses it."""

from functools import cache

import numpy as np
import pytest
import timm
import torch
from torchvision import models

from synczsl.errors import InputError
from synczsl.features.extract import extract
from tests.features.helpers import CPU, TINY, Noise, Tiny, backbone

KINDS = {
    "timm": ({"name": "test_resnet"}, lambda: timm.create_model("test_resnet", num_classes=7), "layer1."),
    "torchvision": ({"name": "shufflenet_v2_x0_5"}, models.shufflenet_v2_x0_5, "stage2."),
    "module": ({"_target_": TINY}, Tiny, "body."),
}
pytestmark = pytest.mark.parametrize("kind", KINDS)


@cache
def state_of(kind):
    return dict(KINDS[kind][1]().state_dict())


def run(kind, state, folder):
    torch.save(state, folder / "weights.pt")
    spec = backbone(kind, **KINDS[kind][0], weights=str(folder / "weights.pt"), resize=32, crop=32)
    return extract(Noise(1), spec, CPU, None, trusted_target=TINY)


def test_a_file_without_its_batch_norm_statistics_is_refused(kind, tmp_path):
    with pytest.raises(InputError, match=r"missing.*running_mean"):
        run(kind, {name: x for name, x in state_of(kind).items() if "running" not in name}, tmp_path)


def test_a_deeper_networks_file_is_refused(kind, tmp_path):
    state, stage = state_of(kind), KINDS[kind][2]
    block = {name.replace(f"{stage}0", f"{stage}9"): x for name, x in state.items() if stage in name}
    with pytest.raises(InputError, match="left over"):
        run(kind, state | block, tmp_path)


def test_an_empty_file_is_refused(kind, tmp_path):
    with pytest.raises(InputError, match=r"missing|no tensors"):
        run(kind, {}, tmp_path)


def test_wrappers_and_absent_batch_counts_change_nothing(kind, tmp_path):
    expected = run(kind, state_of(kind), tmp_path)
    for prefix in ("module.", "_orig_mod.module.", "module._orig_mod."):
        state = {prefix + name: x for name, x in state_of(kind).items() if "num_batches" not in name}
        np.testing.assert_array_equal(run(kind, {"state_dict": state}, tmp_path), expected)
