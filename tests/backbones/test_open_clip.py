"""The image and text encoders, against open_clip's own outputs on a small random model."""

import json
import logging
import shutil
import sys

import huggingface_hub
import numpy as np
import open_clip
import pytest
import torch
from safetensors.torch import load_file, save_file
from torch.nn.functional import normalize

from synczsl.backbones.backbone import Backbone
from synczsl.backbones.open_clip import OpenClipAdapter
from synczsl.errors import InputError
from synczsl.features.extract import extract
from synczsl.features.text_encoder import TextEncoder, sentences
from tests.backbones.tiny_clip import LOGIT_SCALE, MODEL, WEIGHTS, write_tiny_clip
from tests.features.helpers import CPU, Noise, backbone

SIGLIP = {"mean": [0.5] * 3, "std": [0.5] * 3, "resize_mode": "squash"}


@pytest.fixture(autouse=True)
def hub(tmp_path, monkeypatch):
    """A function that puts a folder in the hub's cache. The hub itself is off."""
    monkeypatch.setenv("SYNCZSL_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))

    def publish(folder, repository):
        root, commit = tmp_path / "hub" / f"models--{repository.replace('/', '--')}", "0" * 40
        shutil.copytree(folder, root / "snapshots" / commit)
        (root / "refs").mkdir()
        (root / "refs" / "main").write_text(commit)

    return publish


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return write_tiny_clip(tmp_path_factory.mktemp("tiny"))


@pytest.fixture
def named(monkeypatch):
    """The architecture `Tiny`, whose tag `openai` needs QuickGELU as the real ones do."""
    tag = open_clip.get_pretrained_cfg("ViT-B-32", "openai") | {"url": "", "hf_hub": "lab/tiny/"}
    for name, config in (("Tiny", MODEL), ("Tiny-quickgelu", MODEL | {"quick_gelu": True})):
        monkeypatch.setitem(open_clip.factory._MODEL_CONFIGS, name, config)
        monkeypatch.setitem(open_clip.pretrained._PRETRAINED, name, {"openai": tag})


class Reference:
    """open_clip, as its own manual uses it."""

    def __init__(self, name, pretrained=None):
        self.model, _, self.transform = open_clip.create_model_and_transforms(name, pretrained)
        self.model.eval().requires_grad_(False)
        self.tokenizer = open_clip.get_tokenizer(name)

    def images(self, photos):
        pixels = torch.stack([self.transform(photos.open(row)) for row in range(len(photos))])
        return self.model.encode_image(pixels).numpy()

    def mean(self, *texts):
        return normalize(self.model.encode_text(self.tokenizer(list(texts)), normalize=True).mean(0), dim=0)


def assert_agrees(ours, reference):
    for size in ((48, 64), (75, 41), (20, 27)):
        photos = Noise(2, size=size)
        features = extract(photos, ours, CPU, cache=None)[np.arange(2)]
        np.testing.assert_allclose(features, reference.images(photos), atol=1e-5)
    vectors = TextEncoder(ours).encode(["zebra", "tabby cat"], device=CPU)
    expected = [reference.mean(f"a photo of a {name}.") for name in ("zebra", "tabby cat")]
    np.testing.assert_allclose(vectors.values, torch.stack(expected), atol=1e-6)
    assert vectors.logit_scale == pytest.approx(LOGIT_SCALE)


@pytest.mark.parametrize(
    ("model", "preprocess"),
    [
        ({}, {}),
        ({"quick_gelu": True}, {"resize_mode": "longest", "interpolation": "bilinear"}),
        ({"custom_text": True, "init_logit_bias": -10}, SIGLIP),
    ],
)
def test_a_folder_gives_open_clips_outputs(tmp_path, model, preprocess):
    folder = write_tiny_clip(tmp_path / "model", model=model, preprocess=preprocess)
    assert_agrees(backbone("clip", name=str(folder)), Reference(f"local-dir:{folder}"))


def test_siglips_towers_and_tokenizer_give_open_clips_outputs(tmp_path):
    """Its image tower is timm's, and its tokenizer is transformers'."""
    from tokenizers import Tokenizer, models, pre_tokenizers
    from transformers import PreTrainedTokenizerFast

    vision = {"image_size": 32, "timm_model_name": "test_vit", "timm_pool": "map", "timm_proj": "none"}
    text = open_clip.get_model_config("ViT-B-16-SigLIP")["text_cfg"] | MODEL["text_cfg"] | {"vocab_size": 9}
    model = {"embed_dim": 64, "custom_text": True, "vision_cfg": vision, "text_cfg": text}
    folder = write_tiny_clip(tmp_path / "model", model=model, preprocess=SIGLIP)
    words = ["<pad>", "<unk>", "a", "photo", "of", "zebra", "tabby", "cat"]
    tokenizer = Tokenizer(models.WordLevel({word: place for place, word in enumerate(words)}, "<unk>"))
    tokenizer.pre_tokenizer = pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=tokenizer, pad_token="<pad>").save_pretrained(folder)
    assert_agrees(backbone("clip", name=f"local-dir:{folder}"), Reference(f"local-dir:{folder}"))


def test_the_hub_gives_open_clips_outputs(tiny, hub):
    hub(tiny, "lab/tiny")
    ours = backbone("clip", name="hf-hub:lab/tiny")
    assert_agrees(Backbone.from_dict(ours.to_dict()), Reference("hf-hub:lab/tiny"))
    assert ours.is_same_network(backbone("clip", name=str(tiny)))


def test_a_name_and_a_file_give_open_clips_outputs(tiny, named, tmp_path, caplog):
    file = tmp_path / "epoch_3.pt"
    state = {f"module.{name}": tensor for name, tensor in load_file(tiny / WEIGHTS).items()}
    torch.save({"epoch": 3, "state_dict": state}, file)
    assert_agrees(backbone("clip", name="Tiny", weights=str(file)), Reference("Tiny", str(file)))
    assert "need features.name=Tiny-quickgelu" in caplog.text


def test_openais_weights_get_quick_gelu(tiny, named, hub, tmp_path):
    hub(tiny, "lab/tiny")
    ours = backbone("clip", name="Tiny")
    assert (ours.name, ours.weights) == ("open_clip/Tiny-quickgelu", f"openai@{'0' * 40}")
    assert_agrees(ours, Reference("Tiny-quickgelu", "openai"))

    file = tmp_path / "openai.safetensors"
    save_file(load_file(tiny / WEIGHTS) | {"input_resolution": torch.tensor(32)}, file)
    with pytest.raises(InputError, match="need QuickGELU"):
        backbone("clip", name="Tiny", weights=str(file)).load()


def test_templates_and_sentences_are_averaged(tiny):
    encoder = TextEncoder(backbone("clip", name=str(tiny)), ["a {}", "art of {} {x}"])
    prose = ["It is big, e.g. two metres. It eats\nfish!", ""]
    values = encoder.encode(["001.grizzly+bear", "T-shirt_dress"], prose, device=CPU).values
    mean = Reference(f"local-dir:{tiny}").mean
    prompts = mean("a grizzly bear", "art of grizzly bear {x}")
    bear = normalize(prompts + mean("It is big, e.g. two metres.", "It eats fish!"), dim=0)
    dress = mean("a T-shirt dress", "art of T-shirt dress {x}")
    np.testing.assert_allclose(values, torch.stack([bear, dress]), atol=1e-6)


@pytest.mark.parametrize(("words", "is_split"), [(75, False), (76, True), (400, True)])
def test_the_end_of_a_long_sentence_counts(tiny, caplog, words, is_split):
    caplog.set_level(logging.INFO)
    prose = ["very " * (words - 1) + last for last in ("big", "small")]
    big, small = TextEncoder(backbone("clip", name=str(tiny))).encode(["a", "a"], prose, device=CPU).values
    assert np.abs(big - small).max() > 1e-5
    assert ("encoded in pieces" in caplog.text) == is_split


def test_sentences_end_where_a_reader_would_end_them():
    text = 'P. major is 12.5 cm long. It calls "tea-cher!" Rare\n\n大きい。白い。'
    expected = ["P. major is 12.5 cm long.", 'It calls "tea-cher!"', "Rare", "大きい。", "白い。"]
    assert sentences(text) == expected


def test_text_vectors_are_cached_by_text_and_weights(tiny, tmp_path, monkeypatch):
    encoder = TextEncoder(backbone("clip", name=str(tiny)))
    first = encoder.encode(["cat", "dog"], device=CPU)
    with monkeypatch.context() as patch:
        patch.delattr(OpenClipAdapter, "text_tower")
        again = encoder.encode(["dog"], device=CPU)
    np.testing.assert_array_equal(again.values[0], first.values[1])
    assert again.logit_scale == first.logit_scale

    other = TextEncoder(backbone("clip", name=str(write_tiny_clip(tmp_path / "other", seed=1))))
    assert np.abs(other.encode(["dog"], device=CPU).values - again.values).max() > 0.01
    for file in (tmp_path / "cache").rglob("*.npz"):
        file.write_bytes(file.read_bytes()[:100])
    np.testing.assert_allclose(encoder.encode(["dog"], device=CPU).values, again.values, atol=1e-6)


def test_no_weight_is_ever_left_random(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "model")
    state = load_file(tiny / WEIGHTS)
    del state["text_projection"]
    save_file(state, folder / WEIGHTS)
    with pytest.raises(InputError, match="1 missing"):
        OpenClipAdapter().text_tower(backbone("clip", name=str(folder)), CPU)
    (folder / WEIGHTS).unlink()
    with pytest.raises(InputError, match="holds no weights file"):
        backbone("clip", name=str(folder))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({}, "Cannot fetch \\S+ from the hub .* features.weights=FILE"),
        ({"name": "hf-hub:lab/absent"}, "Cannot fetch lab/absent .* features=FOLDER"),
        ({"name": "ViT-S-32"}, "needs a file, since it has no tags"),
        ({"name": "ViT-B-33"}, "The nearest models are .*ViT-B-32"),
        ({"weights": "laion"}, "one of its tags .*laion2b"),
    ],
)
def test_a_model_that_cannot_be_had_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        backbone("clip", **settings)


def test_a_configuration_cannot_name_another_source(tiny, tmp_path):
    folder = shutil.copytree(tiny, tmp_path / "model")
    model = MODEL | {"vision_cfg": {"timm_model_name": "hf-hub:lab/other"}}
    (folder / "open_clip_config.json").write_text(json.dumps({"model_cfg": model}))
    with pytest.raises(InputError, match="timm_model_name is refused"):
        backbone("clip", name=str(folder))


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "open_clip", None)
    with pytest.raises(InputError, match=r"pip install -e '\.\[clip\]'"):
        backbone("clip")


@pytest.mark.parametrize("templates", [[], ["a photo"], ["{} {}"], [3]])
def test_a_template_has_one_place_for_the_name(tiny, templates):
    with pytest.raises(InputError, match=r"semantic\.templates must be"):
        TextEncoder(backbone("clip", name=str(tiny)), templates)
