"""timm's encoders, on small models whose random weights are saved to files, so that nothing is fetched."""

import sys
from dataclasses import replace

import numpy as np
import pytest
import timm
import torch
from PIL import Image
from safetensors.torch import save_file

from synczsl import ZeroShotClassifier
from synczsl.backbones.backbone import Backbone
from synczsl.backbones.weights import file_digest, state_digest
from synczsl.data.photos import PhotoFiles
from synczsl.errors import InputError
from synczsl.features.encoder import crop_box, frame
from synczsl.features.extract import extract
from tests.cli.commands import QUICK, synczsl, train
from tests.model.test_export import estimator, opened

CPU = torch.device("cpu")


def saved(name, folder, **options):
    torch.manual_seed(0)
    network = timm.create_model(name, **options).eval()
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
    publish(monkeypatch, "test_vit", crop_mode="squash")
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
    monkeypatch.setattr("synczsl.backbones.timm._check_fit", lambda *_: None)  # These are too large to build.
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


def publish(monkeypatch, name, **facts):
    for known_as in (name, f"{name}.{timm.get_pretrained_cfg(name).tag}"):
        for key, value in facts.items():
            monkeypatch.setattr(timm.models._registry._model_pretrained_cfgs[known_as], key, value)


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """A function that has timm fetch a seed's weights for test_vit, and gives their file."""

    def upload(seed, **options):
        torch.manual_seed(seed)
        file = tmp_path / f"{seed}.pth"
        torch.save(timm.create_model("test_vit", **options).state_dict(), file)
        monkeypatch.setattr(
            timm.models._builder, "load_state_dict_from_hf", lambda *_, **__: torch.load(file)
        )
        monkeypatch.setattr("synczsl.backbones.hub.Repository.weights_file", lambda *_: file)
        return file

    return upload


def change_processor(monkeypatch):
    """Interpolations now round otherwise."""
    exact = torch._C._nn._upsample_bicubic2d_aa
    monkeypatch.setattr(torch._C._nn, "_upsample_bicubic2d_aa", lambda *given: exact(*given) * (1 + 2e-7))


def features_of(photo, backbone):
    return extract(PhotoFiles([photo]), Backbone.from_dict(backbone.to_dict()), CPU, None)


@pytest.mark.parametrize(("crop", "trained_at"), [(None, 160), (64, 160), (None, 96)])
def test_fetched_weights_have_one_digest_on_every_processor(photo, hub, monkeypatch, crop, trained_at):
    config, file = {"library": "timm", "name": "test_vit", "crop": crop}, hub(0, img_size=trained_at)
    backbone = Backbone.from_config(config)
    expected = features_of(photo, backbone)
    change_processor(monkeypatch)
    assert Backbone.from_config(config) == backbone
    np.testing.assert_allclose(features_of(photo, backbone), expected, atol=1e-4)

    other = hub(1)
    with pytest.raises(InputError, match="other weights"):
        features_of(photo, backbone)
    with pytest.raises(InputError, match="not the weights"):
        backbone.with_weights(other)
    save_file(torch.load(file), converted := file.with_suffix(".safetensors"))
    np.testing.assert_allclose(features_of(photo, backbone.with_weights(converted)), expected, atol=1e-4)


def released_backbone(crop):
    """As 88e37d8 stored it."""
    network = timm.create_model("test_vit", pretrained=True, num_classes=0, img_size=crop)
    return Backbone(
        "timm/test_vit", weights="pretrained", digest=state_digest(network), resize=crop, crop=crop
    )


def test_a_released_digest_holds_and_on_another_processor_gives_a_warning(photo, hub, monkeypatch, caplog):
    file, resampled, native = hub(0), released_backbone(64), released_backbone(160)
    expected = features_of(photo, resampled)
    assert "Cannot confirm" not in caplog.text
    change_processor(monkeypatch)
    np.testing.assert_allclose(features_of(photo, resampled), expected, atol=1e-4)
    assert "Cannot confirm" in caplog.text
    np.testing.assert_allclose(features_of(photo, resampled.with_weights(file)), expected, atol=1e-4)
    hub(1)
    with pytest.raises(InputError, match="other weights"):
        features_of(photo, native)
    assert features_of(photo, native.with_weights(file)).shape == (1, 64)


@pytest.mark.parametrize(
    ("name", "options", "pooling"),
    [
        ("test_resnet", {}, "max"),
        ("test_convnext", {}, "avgmax"),
        ("test_vit", {"fc_norm": False}, "avg"),
        ("test_vit", {"global_pool": "avg"}, "avg"),
        ("test_vit", {"global_pool": "map"}, "map"),
    ],
)
def test_the_pooling_is_timms_own_with_every_trained_layer(photo, tmp_path, name, options, pooling):
    network, config = saved(name, tmp_path, **options | {"global_pool": pooling})
    for weight in network.parameters():  # Untrained norms would hide one that was not loaded.
        weight.data += 0.1 * torch.randn_like(weight)
    save_file(network.state_dict(), config["weights"])
    assert_as_timm_gives(network, config | {"pooling": pooling}, photo)


def test_the_pooling_is_stored_only_if_set_and_holds_for_fetched_weights(photo, hub):
    file, config = hub(0), {"library": "timm", "name": "test_vit"}
    own, averaged = (Backbone.from_config(config | {"pooling": each}) for each in (None, "avg"))
    assert averaged.to_dict() == own.to_dict() | {"pooling": "avg"}
    assert "pooling" not in own.to_dict()
    assert not np.allclose(features_of(photo, averaged), features_of(photo, own), atol=0.01)
    np.testing.assert_array_equal(
        features_of(photo, averaged), features_of(photo, averaged.with_weights(file))
    )


@pytest.mark.parametrize(
    ("name", "pooling"),
    [("test_resnet", "token"), ("test_vit", "map"), ("test_vit_relpos", "max"), ("test_vit", "mean")],
)
def test_a_pooling_that_the_model_lacks_is_refused(tmp_path, name, pooling):
    with pytest.raises(InputError, match=r"features\.pooling"):
        Backbone.from_config(saved(name, tmp_path)[1] | {"pooling": pooling})


@pytest.mark.parametrize("other", [{"name": "resnet18"}, {"library": "open_clip", "name": "ViT-B-32"}])
def test_only_timm_takes_a_pooling(other):
    with pytest.raises(InputError, match="except with features=timm"):
        Backbone.from_config(other | {"pooling": "max"})


@pytest.mark.parametrize("mode", ["center", "squash", "border"])
@pytest.mark.parametrize("size", [(64, 64), (64, 48), (32, 64)])
@pytest.mark.parametrize("share", [1.0, 0.875, 1.15])
def test_pictures_are_framed_as_timm_frames_them(photo, monkeypatch, mode, size, share):
    facts = {"crop_mode": mode, "input_size": (3, *size), "crop_pct": share, "mean": (0.2, 0.5, 0.7)}
    publish(monkeypatch, "test_resnet", **facts, interpolation="bicubic")
    monkeypatch.setattr("synczsl.backbones.timm._check_fit", lambda *_: None)
    backbone = Backbone.from_config({"library": "timm", "name": "test_resnet", "weights": str(photo)})
    backbone = Backbone.from_dict(backbone.to_dict())
    transform = timm.data.create_transform(**facts, interpolation="bicubic", normalize=False)
    for shape in [(120, 75), (67, 129), (90, 90), (20, 33)]:
        picture = Image.open(photo).resize(shape)
        expected = transform(picture).permute(1, 2, 0).numpy().astype(int)
        assert np.abs(frame(picture, backbone) - expected).max() <= 2
        part = picture.resize((8 * shape[0], 8 * shape[1])).crop([8 * x for x in crop_box(picture, backbone)])
        middle = np.s_[size[0] // 2 - 4 : size[0] // 2 + 4, size[1] // 2 - 4 : size[1] // 2 + 4]
        assert np.abs(np.asarray(part.resize(size[::-1]))[middle] - expected[middle]).mean() < 3


def test_an_input_that_is_no_square_is_kept_unless_a_size_is_named(photo, tmp_path, monkeypatch, caplog):
    publish(monkeypatch, "test_vit", input_size=(3, 64, 48))
    network, config = saved("test_vit", tmp_path)
    assert_as_timm_gives(network, config, photo)
    assert features_of(photo, Backbone.from_config(config | {"precision": "auto"})).shape == (1, 64)
    assert "squares" not in caplog.text
    assert Backbone.from_config(config | {"crop": 32}).input_size == (32, 32)
    assert "squares" in caplog.text


@pytest.mark.slow
def test_an_input_that_is_no_square_exports_and_gives_no_heat_maps(photo, tmp_path, monkeypatch):
    publish(monkeypatch, "test_vit", input_size=(3, 64, 48), crop_mode="border")
    model = estimator("eszsl", tmp_path, width=64)
    backbone = Backbone.from_config(saved("test_vit", tmp_path)[1])
    model._predictor.model.backbone = backbone.to_dict()
    model.export(tmp_path / "model.pt2")
    run, facts = opened(tmp_path / "model.pt2")
    pixels = frame(Image.open(photo), backbone).transpose(2, 0, 1)[None] / np.float32(255)
    np.testing.assert_allclose(run(pixels)[0], model.decision_function([photo]), atol=1e-3)
    assert (facts["preprocessing"]["crop_width"], facts["preprocessing"]["padding"]) == (48, [128] * 3)
    assert sys.prefix.encode() not in (tmp_path / "model.pt2").read_bytes()
    with pytest.raises(InputError, match="need a square input"):
        model.explain([photo])


def test_a_released_model_keeps_its_framing_and_its_incomplete_weights(photo, tmp_path, monkeypatch):
    network, config = saved("test_resnet", tmp_path)
    stored = Backbone.from_config(config)
    expected = features_of(photo, stored)
    publish(monkeypatch, "test_resnet", crop_mode="border", input_size=(3, 64, 48))
    state = {name: tensor for name, tensor in network.state_dict().items() if "running" not in name}
    save_file(state, config["weights"])
    stored = replace(stored, digest=file_digest(tmp_path / "weights.safetensors"))
    np.testing.assert_array_equal(features_of(photo, stored), expected)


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
    with pytest.raises(InputError, match=r"pip install -e '\.\[timm\]'"):
        Backbone.from_config({"library": "timm", "name": "test_vit"})
