import hashlib
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from synczsl.backbones.backbone import Backbone, config_has_text_tower, features_config
from synczsl.errors import InputError
from tests.features.helpers import TINY, backbone, tiny_backbone


@pytest.mark.parametrize("choice", ["googlenet", "alexnet", "vgg19", "resnet101", "gradients"])
def test_each_config_comes_back_from_json(choice):
    spec = backbone(choice)
    assert spec.name == choice
    assert Backbone.from_dict(json.loads(json.dumps(spec.to_dict()))) == spec


def test_preprocessing_follows_the_weights_unless_it_is_given():
    newer = backbone("torchvision", name="resnet50", weights="IMAGENET1K_V2")
    assert (newer.resize, newer.crop, newer.digest) == (232, 224, "11ad3fa6")
    assert backbone("torchvision", name="efficientnet_b0").interpolation == "bicubic"
    inception = backbone("torchvision", name="inception_v3", crop=320, mean=0.5)
    assert (inception.resize, inception.crop, inception.mean) == (342, 320, (0.5, 0.5, 0.5))


def test_a_weights_file_is_remembered_by_absolute_path_and_digest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    spec, _ = tiny_backbone(tmp_path, weights="tiny.pt")
    assert spec.weights == str(tmp_path / "tiny.pt")
    assert spec.digest == hashlib.sha256((tmp_path / "tiny.pt").read_bytes()).hexdigest()


def test_only_the_same_file_replaces_moved_weights(tmp_path):
    spec, _ = tiny_backbone(tmp_path)
    moved = (tmp_path / "tiny.pt").rename(tmp_path / "moved.pt")
    assert spec.with_weights(moved).weights == str(moved)
    tiny_backbone(tmp_path)
    with pytest.raises(InputError, match="not the weights"):
        spec.with_weights(tmp_path / "tiny.pt")
    with pytest.raises(InputError, match="takes no weights"):
        backbone("gradients").with_weights(moved)


@pytest.mark.parametrize(
    ("choice", "overrides", "message"),
    [
        ("googlenet", {"weights": "DEFAULT"}, "fixed version.*IMAGENET1K_V1"),
        ("googlenet", {"weights": None}, "a file or a fixed version"),
        ("googlenet", {"weights": "absent.pth"}, "absent.pth: no such"),
        ("googlenet", {"wieghts": "x"}, "wieghts is not a setting"),
        ("googlenet", {"_target_": TINY}, "features=module"),
        ("googlenet", {"args": {"weights": "DEFAULT"}}, "transform_input"),
        ("googlenet", {"crop": 300}, "resize must be at least"),
        ("googlenet", {"mean": [124, 116, 104]}, "from 0 to 1"),
        ("googlenet", {"std": 0}, "std must be positive"),
        ("googlenet", {"interpolation": "best"}, "bilinear or bicubic"),
        ("torchvision", {}, "name must be"),
        ("torchvision", {"name": "ResNet-50"}, "such as resnet50"),
        ("torchvision", {"name": "resnet5"}, "nearest are resnet50"),
        ("torchvision", {"name": "fcn_resnet50"}, "no classifier"),
        ("gradients", {"resize": 10**6}, "8 to 2048"),
        ("module", {}, "_target_ must be"),
        ("module", {"_target_": TINY, "method": "__class__"}, "public method"),
        ("module", {"_target_": TINY, "method": "body.forward"}, "public method"),
        ("module", {"_target_": TINY, "args": {"x": object()}}, "plain values"),
    ],
)
def test_a_bad_setting_is_named(choice, overrides, message):
    with pytest.raises(InputError, match=message):
        backbone(choice, **overrides)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


@settings(max_examples=80)
@given(name=st.sampled_from(["module", "googlenet"]), data=st.data(), value=JSON)
def test_a_damaged_stored_backbone_is_refused_or_still_valid(name, data, value):
    stored = Backbone(name, TINY if name == "module" else None, weights="a.pt", digest="0" * 64).to_dict()
    stored[data.draw(st.sampled_from([*stored, "extra"]))] = value
    try:
        spec = Backbone.from_dict(stored)
    except InputError:
        return
    assert Backbone.from_dict(json.loads(json.dumps(spec.to_dict(), allow_nan=False))) == spec


@given(JSON)
def test_anything_else_is_not_a_stored_backbone(value):
    with pytest.raises(InputError, match="exactly the keys"):
        Backbone.from_dict(value)


def test_a_config_tells_whether_its_model_has_a_text_tower():
    assert config_has_text_tower(features_config("ViT-B-32"))
    for name in ("resnet50", "convnext_base", "timm/resnet18", "gradients"):
        assert not config_has_text_tower(features_config(name))
    assert not backbone("gradients").has_text_tower
