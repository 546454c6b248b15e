"""Our own DINOv2 and SigLIP image towers, against transformers'."""

import subprocess
import sys

import pytest
import torch
import transformers

from synczsl.backbones import hub, vit

SIZES = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "image_size": 32,
    "patch_size": 8,
}


def saved(folder, kind, **options):
    """transformers' image tower, and ours from its files. No weight keeps a first value of 0 or 1."""
    torch.manual_seed(0)
    if kind == "siglip":
        text = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "vocab_size": 9}
        vision = SIZES | {"intermediate_size": 24} | options
        model = transformers.SiglipModel(transformers.SiglipConfig(text_config=text, vision_config=vision))
    else:
        model = getattr(transformers, kind)(transformers.Dinov2Config(**SIZES | options))
    for weight in model.parameters():
        weight.data += 0.3 * torch.randn_like(weight)
    model.save_pretrained(folder)
    ours = vit.load(hub.read_json(folder / "config.json"), folder / "model.safetensors")
    return getattr(model, "vision_model", model.base_model).eval(), ours


@pytest.mark.parametrize("size", [(32, 32), (48, 48), (24, 40)])
@pytest.mark.parametrize("kind", ["Dinov2Model", "Dinov2ForImageClassification", "siglip"])
@torch.no_grad()
def test_the_features_are_transformers_own_at_any_size(tmp_path, kind, size):
    theirs, ours = saved(tmp_path, kind, layer_norm_eps=1e-2)
    pixels = torch.randn(3, 3, *size)
    options = {"interpolate_pos_encoding": True} if kind == "siglip" else {}
    torch.testing.assert_close(ours(pixels), theirs(pixels, **options).pooler_output, atol=2e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("kind", "variant"),
    [
        ("Dinov2Model", {"use_swiglu_ffn": True}),
        ("Dinov2Model", {"qkv_bias": False}),
        ("Dinov2Model", {"hidden_act": "relu"}),
        ("siglip", {"vision_use_head": False}),
    ],
)
def test_a_variant_is_left_to_transformers(tmp_path, kind, variant):
    assert saved(tmp_path, kind, **variant)[1] is None


@pytest.mark.slow
def test_predicting_imports_no_heavy_library_but_torch(tmp_path):
    saved(tmp_path, "siglip")
    program = f"""
import sys, torch, synczsl.cli.model_commands, synczsl.predictor
from pathlib import Path
from synczsl.backbones import hub, vit
folder = Path({str(tmp_path)!r})
vit.load(hub.read_json(folder / "config.json"), folder / "model.safetensors")(torch.ones(1, 3, 32, 32))
print(*sys.modules)"""
    imported = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    heavy = {"transformers", "torchvision", "torch._dynamo", "sklearn", "matplotlib", "hydra"}
    heavy |= {"scipy.optimize", "scipy.sparse", "scipy.spatial"}
    assert heavy & set(imported.stdout.split()) == set()
