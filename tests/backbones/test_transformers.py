"""transformers' models, against that library's own outputs."""

import json
import shutil
from functools import cache

import numpy as np
import onnxruntime
import pytest
import torch
import transformers
from PIL import Image
from safetensors.torch import load_file, save_file

from synczsl import ZeroShotClassifier
from synczsl.backbones.backbone import Backbone, features_config
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features.encoder import Encoder, frame
from synczsl.features.extract import extract
from synczsl.features.text_encoder import TextEncoder, checked_templates
from tests.backbones.mock_hub import KINDS, write_tiny_model
from tests.features.helpers import CPU


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return cache(lambda kind: write_tiny_model(tmp_path_factory.mktemp(kind), kind))


def write_jpegs(folder, sizes):
    random, paths = np.random.default_rng(0), [folder / f"{number}.jpg" for number in range(len(sizes))]
    for path, size in zip(paths, sizes, strict=True):
        cells = Image.fromarray(random.integers(256, size=(9, 9, 3), dtype=np.uint8))
        cells.resize(size, Image.Resampling.BICUBIC).save(path)
    return paths


def named(name, **settings):
    return Backbone.from_config(features_config({"name": name, "precision": "float32"} | settings))


def cosines(ours, theirs):
    return torch.cosine_similarity(torch.as_tensor(ours).double(), torch.as_tensor(theirs).double())


@torch.no_grad()
def own_features(name, paths, **options):
    model = transformers.AutoModel.from_pretrained(name, **options)
    processor = transformers.AutoImageProcessor.from_pretrained(name, **options)
    inputs = processor([Image.open(path) for path in paths], return_tensors="pt")
    output = getattr(model, "get_image_features", model)(**inputs)
    return (
        output.last_hidden_state[:, 0]
        if model.config.model_type == "vit"
        else output.pooler_output.flatten(1)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_features_are_transformers_own(tiny, kind, tmp_path):
    sizes = [(90, 90), (70, 70)] if kind == "siglip2" else [(100, 80), (80, 96)]  # NaFlex gets squares.
    paths, stored = write_jpegs(tmp_path, sizes), named(tiny(kind)).to_dict()
    ours, theirs = (
        extract(PhotoFiles(paths), Backbone.from_dict(stored), CPU, None),
        own_features(tiny(kind), paths),
    )
    assert cosines(ours, theirs).min() > 0.9999 > cosines(ours[::-1].copy(), theirs).max()


@pytest.mark.slow
def test_dinov2s_real_weights_give_transformers_own_features(real_data):
    name, paths = "facebook/dinov2-small", sorted((real_data / "birds/images/Cardinal").iterdir())[:2]
    try:
        backbone = named(name)
    except InputError as error:
        pytest.skip(f"the hub does not give this model here: {error}")
    theirs = own_features(name, paths, revision=backbone.revision, local_files_only=True)
    assert cosines(extract(PhotoFiles(paths), backbone, CPU, None), theirs).min() > 0.9999


@pytest.mark.parametrize("kind", ["clip", "siglip", "siglip2"])
def test_text_vectors_and_the_logit_scale_are_transformers_own(tiny, kind):
    backbone, model = named(tiny(kind)), transformers.AutoModel.from_pretrained(tiny(kind))
    ours = TextEncoder(backbone).encode(["Ash", "fir_oak"], device=CPU)
    tokenizer, texts = transformers.AutoTokenizer.from_pretrained(tiny(kind)), ["ash", "fir oak"]
    tokens = tokenizer([f"a photo of a {text}." for text in texts], padding="max_length", max_length=12)
    theirs = model.get_text_features(torch.tensor(tokens.input_ids)).pooler_output
    assert cosines(ours.values, theirs).min() > 0.99999
    assert ours.logit_scale == pytest.approx(model.logit_scale.exp().item())
    assert not any("text" in name for name, _ in backbone.load().named_parameters())
    tower = backbone.adapter.text_tower(backbone, CPU)
    assert [tower.fits("a " * count) for count in (2, 12)] == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["siglip2", "dinov2"])
def test_a_model_exports_and_gives_heat_maps(tiny, kind, tmp_path):
    paths = write_jpegs(tmp_path, [(40, 40)] * 9)
    model = ZeroShotClassifier(
        features={"name": tiny(kind), "precision": "float32"}, lam=0.01, sigma=1, folds=0, calibrate=False
    )
    model.fit(paths, [0, 1, 2] * 3, np.random.default_rng(0).random((5, 7)))
    backbone, expected = named(tiny(kind)), model.decision_function(paths[:3])
    pixels = np.stack([frame(Image.open(path), backbone) for path in paths[:3]])
    pixels = pixels.transpose(0, 3, 1, 2) / np.float32(255)
    model.export(tmp_path / "m.onnx")
    model.export(tmp_path / "m.pt2")
    from_onnx = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"pixels": pixels})[0]
    from_program = torch.export.load(tmp_path / "m.pt2").module()(torch.from_numpy(pixels))[0]
    np.testing.assert_allclose(from_onnx, expected, atol=1e-4)
    np.testing.assert_allclose(from_program, expected, atol=1e-4)
    assert model.explain(paths[:1])[0].heatmap.max() == 1


def test_a_transformer_takes_other_sizes(tiny):
    backbone = named(tiny("vit"), sizes=[32, 48])
    assert Encoder(backbone)(torch.rand(1, 3, *backbone.input_size)).shape == (1, 16)
    assert Encoder(named(tiny("siglip2"), crop=48))(torch.rand(1, 3, 48, 48)).shape == (1, 16)
    assert named(tiny("dinov2"), crop=64).resize == 72


def test_shards_load_and_a_moved_folder_is_checked(tiny, tmp_path):
    folder = write_tiny_model(tmp_path / "shards", "dinov2", max_shard_size="20KB")
    assert len(list(folder.glob("*.safetensors"))) > 1
    backbone, pixels = named(folder), torch.rand(1, 3, 32, 32)
    moved = folder.rename(tmp_path / "moved")
    with pytest.raises(InputError, match="--weights FOLDER"):
        backbone.load()
    torch.testing.assert_close(
        backbone.with_weights(moved).load()(pixels), named(tiny("dinov2")).load()(pixels)
    )
    with pytest.raises(InputError, match="does not hold the backbone"):
        backbone.with_weights(write_tiny_model(tmp_path / "other", "dinov2", seed=1))


@pytest.mark.parametrize("fault", ["missing", "reshaped"])
def test_no_weight_is_left_random(tiny, tmp_path, fault):
    file = shutil.copytree(tiny("dinov2"), tmp_path / "copy") / "model.safetensors"
    state = {name: tensor.clone() for name, tensor in load_file(file).items() if name != "layernorm.bias"}
    save_file(state | ({"layernorm.bias": torch.ones(3)} if fault == "reshaped" else {}), file)
    with pytest.raises(InputError, match=r"do not fit .* 'layernorm\.bias'"):
        named(file.parent).load()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"model_type": "bert"}, "is a bert model, which is neither an image encoder"),
        ({"model_type": "detr"}, "is a detr model, which is neither an image encoder"),
        ({"model_type": "mine", "auto_map": {"AutoConfig": "code.Mine"}}, "own code is never run"),
        ({}, "is no model of transformers, timm or open_clip"),
    ],
)
def test_other_models_are_refused(tmp_path, config, message):
    (tmp_path / "config.json").write_text(json.dumps(config))
    (tmp_path / "code.py").write_text("raise SystemExit('The code ran.')")
    with pytest.raises(InputError, match=message):
        named(tmp_path)


def test_pickled_weights_and_wrong_settings_are_refused(tiny, tmp_path):
    folder = shutil.copytree(tiny("vit"), tmp_path / "copy")
    (folder / "model.safetensors").rename(folder / "pytorch_model.bin")
    with pytest.raises(InputError, match="pickled weights are not loaded"):
        named(folder)
    with pytest.raises(InputError, match=r"power must be 1 for \S*siglip"):
        named(tiny("siglip"), power=0.5)
    with pytest.raises(InputError, match="revision must be left out for a folder"):
        named(tiny("vit"), revision="main")
    with pytest.raises(InputError, match=r"vit\d* has no text encoder"):
        TextEncoder(named(tiny("vit")))


def test_templates_may_be_a_file_and_may_use_c(tmp_path):
    file = tmp_path / "templates.txt"
    file.write_text("a photo of a {c}.\r\n\r\n art of {} \n", encoding="utf-8-sig")
    assert checked_templates(str(file)) == checked_templates(file) == ("a photo of a {}.", "art of {}")
    assert checked_templates(["a {c}"]) == checked_templates("a {c}") == ("a {}",)
    file.write_text("# CLIP's\ntemplates = [\n    'a photo of a {label}.',\n    \"art of {}\",\n]")
    assert checked_templates(file) == ("a photo of a {}.", "art of {}")
    for content, message in (
        ("a photo", r"templates\.txt: Each of .* not 'a photo'"),
        ("", "is empty"),
    ):
        file.write_text(content)
        with pytest.raises(InputError, match=message):
            checked_templates(file)
    with pytest.raises(InputError, match="or else a file that exists"):
        checked_templates(str(tmp_path / "absent.txt"))
