"""timm's hub is out of reach here, so small models' random weights are saved to files."""

import sys

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file

from synczsl import ZeroShotClassifier
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features import timm_models
from synczsl.features.backbone import Backbone
from synczsl.features.extract import extract
from tests.cli.commands import QUICK, synczsl, train

CPU = torch.device("cpu")


def saved(name, folder):
    torch.manual_seed(0)
    network = timm.create_model(name).eval()
    save_file(network.state_dict(), folder / "weights.safetensors")
    return network, {"library": "timm", "name": name, "weights": str(folder / "weights.safetensors")}


@pytest.fixture
def photo(tmp_path):
    blots = np.random.default_rng(0).integers(0, 255, (5, 8, 3), dtype=np.uint8)
    Image.fromarray(blots).resize((480, 300), Image.Resampling.BICUBIC).save(tmp_path / "photo.png")
    return tmp_path / "photo.png"


def assert_as_timm_gives(network, config, photo, **changes):
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(network) | changes)
    with torch.no_grad():
        pixels = transform(Image.open(photo))[None]
        expected = network.forward_head(network.forward_features(pixels), pre_logits=True).numpy()
    backbone = Backbone.from_dict(Backbone.from_config(config).to_dict())
    found = extract(PhotoFiles([photo]), backbone, CPU, None)
    assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.parametrize("name", ["test_vit", "test_resnet"])
def test_the_features_are_timms_own_under_its_own_preprocessing(name, photo, tmp_path):
    assert_as_timm_gives(*saved(name, tmp_path), photo)


def test_a_model_that_was_published_with_squashed_pictures_gets_them(photo, tmp_path, monkeypatch):
    network, config = saved("test_vit", tmp_path)
    monkeypatch.setattr(timm.models._registry._model_pretrained_cfgs["test_vit"], "crop_mode", "squash")
    assert_as_timm_gives(network, config, photo, crop_mode="squash")


@pytest.mark.parametrize(
    ("name", "crop", "mean"),
    [
        ("vit_small_patch14_dinov2", 518, 0.485),
        ("vit_base_patch32_clip_224.openai", 224, 0.48145466),
        ("vit_base_patch16_siglip_224", 224, 0.5),
    ],
)
def test_todays_encoders_bring_their_own_preprocessing(name, crop, mean, photo, monkeypatch):
    monkeypatch.setattr(timm_models, "check_whole", lambda *_: None)  # These are too large to build.
    backbone = Backbone.from_config({"library": "timm", "name": name, "weights": str(photo)})
    assert (backbone.crop, backbone.mean[0], backbone.interpolation) == (crop, mean, "bicubic")
    assert "." in backbone.name  # The tag of the weights is pinned.


def test_a_model_predicts_from_photos_with_no_flag_and_at_another_size(photo, tmp_path, capsys):
    _, config = saved("test_vit", tmp_path)
    features = ["features=timm", "features.name=test_vit", f"features.weights={config['weights']}"]
    train(tmp_path, "dataset.classes=12", "dataset.images_per_class=3", *QUICK, *features, "features.crop=32")
    capsys.readouterr()
    synczsl("predict", tmp_path, photo, "--top", 1)
    assert capsys.readouterr().out.split()[-2] == ZeroShotClassifier.load(tmp_path).predict([photo])[0]


def test_fetched_weights_are_remembered_by_their_digest(photo, monkeypatch):
    create, seeds = timm.create_model, iter([0, 0, 1])

    def fetched(name, pretrained, **options):
        torch.manual_seed(next(seeds))
        return create(name, **options)

    monkeypatch.setattr(timm, "create_model", fetched)
    backbone = Backbone.from_config({"library": "timm", "name": "test_vit"})
    assert extract(PhotoFiles([photo]), backbone, CPU, None).shape == (1, 64)
    with pytest.raises(InputError, match="other weights"):
        extract(PhotoFiles([photo]), backbone, CPU, None)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"name": "test_vitt"}, "The nearest are test_vit"),
        ({"name": "test_vit.no_such_tag"}, "timm has no model"),
        ({"name": "hf-hub:someone/model"}, "features.name must be"),
        ({"name": "test_resnet"}, "these weights do not fit"),
        ({"args": {"checkpoint_path": "x"}}, "features.args must be"),
    ],
)
def test_bad_settings_are_named(photo, tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        extract(PhotoFiles([photo]), Backbone.from_config(saved("test_vit", tmp_path)[1] | change), CPU, None)


def test_without_timm_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    with pytest.raises(InputError, match=r"pip install '\.\[timm\]'"):
        Backbone.from_config({"library": "timm", "name": "test_vit"})
