"""Models by their names on the hub, of each library: from the command and from Python."""

import logging
import shutil
import socket

import huggingface_hub
import numpy as np
import pytest
import timm
import torch

from synczsl import ZeroShotClassifier
from synczsl.backbones.backbone import (
    Backbone,
    block_configs,
    config_has_text_tower,
    features_config,
    text_model_config,
)
from synczsl.cli.hydra_configs import composed
from synczsl.errors import InputError
from synczsl.features.cache import key_of
from synczsl.features.text_encoder import TextEncoder
from tests.backbones.mock_hub import mock_hub, write_tiny_model  # noqa: F401
from tests.backbones.test_transformers import named
from tests.backbones.tiny_clip import write_tiny_clip
from tests.cli.commands import refusal, results_in, synczsl
from tests.cli.test_clip_names import write_photos
from tests.features.helpers import CPU

NAMES = ["ash", "birch", "cedar", "elm"]
PIXELS = torch.rand(1, 3, 32, 32, generator=torch.Generator().manual_seed(0))


def write_tiny_timm(folder, seed=0):
    torch.manual_seed(seed)
    arguments = {"depth": 2, "img_size": 32}
    model = timm.create_model("test_vit", **arguments)
    model.pretrained_cfg |= {"input_size": (3, 32, 32), "crop_pct": 0.8, "mean": (0.1, 0.2, 0.3)}
    timm.models._hub.save_for_hf(model, folder, model_args=arguments, safe_serialization=True)
    return folder


WRITERS = {
    "transformers": lambda folder, seed=0: write_tiny_model(folder, "siglip", seed),
    "timm": write_tiny_timm,
    "open_clip": write_tiny_clip,
}


def outputs(backbone):
    """Of the image tower, and of any text tower, which is built anew."""
    stored = Backbone.from_dict(backbone.to_dict())
    parts = [stored.load().eval()(PIXELS)]
    if stored.has_text_tower:
        parts.append(stored.adapter.text_tower(stored, CPU).embed(["a fir"]))
    return torch.cat(parts)


@pytest.mark.parametrize("library", WRITERS)
def test_a_model_keeps_its_commit_and_once_cached_calls_no_hub(hub, library, tmp_path):
    folder = WRITERS[library](tmp_path / "first")
    commit = hub.publish("lab/tiny", folder)
    backbone = named("lab/tiny")
    assert (backbone.adapter.library, backbone.revision) == (library, commit)
    expected = outputs(named(folder))
    assert torch.equal(outputs(backbone), expected)

    hub.calls.clear()
    assert named("lab/tiny") == backbone
    assert config_has_text_tower(features_config("lab/tiny")) == (library != "timm")
    assert torch.equal(outputs(backbone), expected)
    assert torch.equal(outputs(backbone.with_weights(folder)), expected)
    assert hub.calls == []

    later = hub.publish("lab/tiny", WRITERS[library](tmp_path / "second", seed=1))
    shutil.rmtree(tmp_path / "hub")  # as on another machine
    assert named("lab/tiny").revision == later
    assert torch.equal(outputs(backbone), expected)
    assert named("lab/tiny", revision=commit) == backbone


@pytest.mark.parametrize(
    "slip", [{"precision": "int9"}, {"power": 7}, {"sizes": "x"}, {"interpolation": "cubic"}, {"workers": -1}]
)
def test_a_mistyped_setting_fails_before_any_call_to_the_hub(hub, slip):
    for step in (Backbone.from_config, config_has_text_tower):
        with pytest.raises(InputError, match=f"features.{next(iter(slip))} must be"):
            step(features_config({"name": "lab/tiny"} | slip))
    assert hub.calls == []


def test_a_timm_repository_gives_timms_own_network_and_framing(hub, tmp_path):
    hub.publish("lab/tiny", write_tiny_timm(tmp_path / "tiny"))
    backbone, theirs = named("lab/tiny"), timm.create_model("hf-hub:lab/tiny", pretrained=True, num_classes=0)
    assert (backbone.resize, backbone.crop, backbone.mean) == (40, 32, (0.1, 0.2, 0.3))
    assert torch.equal(outputs(backbone), theirs.eval()(PIXELS))
    with pytest.raises(InputError, match="other sources of weights"):
        Backbone.from_dict(backbone.to_dict() | {"args": {"checkpoint_path": "other.pth"}})


def test_a_backbone_stored_with_no_commit_opens_and_has_the_same_cache(hub, tmp_path):
    hub.publish("lab/tiny", write_tiny_clip(tmp_path / "tiny"))
    pinned = named("hf-hub:lab/tiny")
    earlier = Backbone.from_dict(pinned.to_dict() | {"weights": "pretrained"})
    assert key_of([], earlier, "float32") == key_of([], pinned, "float32")
    assert torch.equal(outputs(earlier), outputs(pinned))


def test_a_download_tells_its_size_and_leaves_the_tokenizer_until_it_is_needed(hub, tmp_path, caplog):
    folder = write_tiny_model(tmp_path / "tiny", "siglip")
    (folder / "merges.txt").write_text("\n" * 2_000_000)
    hub.publish("lab/tiny", folder)
    backbone = named("lab/tiny")
    backbone.load()
    assert not any("tokenizer" in call for call in hub.calls)
    with caplog.at_level(logging.INFO):
        TextEncoder(backbone).encode(NAMES, device=CPU)
    assert "Downloading merges.txt of lab/tiny (2 MB)" in caplog.text


@pytest.fixture
def garden(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_photos(tmp_path / "garden/images", NAMES, count=2)
    (tmp_path / "garden/unseen.txt").write_text("cedar\nelm\n")
    return ["train", "garden", "semantic=clip", "method=cosine", "hydra.run.dir=run"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["features=lab/tpyo"], "lab/tpyo is neither a folder nor a model on the Hugging Face hub"),
        (["features=./no/folder"], "./no/folder is neither a folder nor a name on the hub"),
        (["features=lab/gated"], "lab/gated is gated. Ask for access"),
        (["features=lab/text", "features.revision=0123456"], "lab/text has no revision 0123456"),
    ],
)
def test_a_wrong_name_gets_one_message(hub, garden, tmp_path, overrides, message):
    (tmp_path / "text").mkdir()
    (tmp_path / "text/config.json").write_text('{"model_type": "bert"}')
    for repository in ("lab/text", "lab/gated"):
        hub.publish(repository, tmp_path / "text")
    hub.gated.add("lab/gated")
    assert message in refusal(*garden, *overrides)


def test_a_text_model_is_refused_before_its_weights_are_fetched(hub, tmp_path):
    folder = write_tiny_model(tmp_path / "text", "vit")
    (folder / "config.json").write_text('{"model_type": "bert"}')
    hub.publish("lab/text", folder)
    with pytest.raises(InputError, match="lab/text is a bert model"):
        named("lab/text")
    with pytest.raises(InputError, match="lab/text has no text encoder"):
        text_model_config("lab/text", None)
    assert not any("safetensors" in call for call in hub.calls)


def test_an_unreachable_hub_gets_one_message(hub, monkeypatch):
    monkeypatch.setattr("synczsl.backbones.hub.SILENCE_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setattr(
            huggingface_hub.hf_api.api, "endpoint", f"http://127.0.0.1:{silent.getsockname()[1]}"
        )
        with pytest.raises(InputError, match=r"Cannot fetch lab/tiny from the hub .* features=FOLDER"):
            named("lab/tiny")


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_command_sweeps_a_name_and_a_folder_and_agrees_with_python(hub, garden, tmp_path):
    folder = write_tiny_model(tmp_path / "my café (1)", "siglip")
    hub.publish("lab/tiny", folder)
    synczsl(*garden, "features=lab/tiny,my café (1)", "-m")
    runs, photos = [tmp_path / "run" / job for job in "01"], tmp_path / "garden/images/elm"
    assert [results_in(run)["run"]["features"] for run in runs] == ["lab/tiny", "local-dir/my_café__1_"]
    model = ZeroShotClassifier("cosine", semantic="clip", features="lab/tiny").fit(None, None, NAMES[2:])
    for run in runs:
        scores = ZeroShotClassifier.load(run).decision_function(photos)
        np.testing.assert_allclose(scores, model.decision_function(photos), atol=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "lab/tiny",
        "timm/resnet18.a1_in1k",
        "timm/ViT-B-16-SigLIP",
        "hf-hub:lab/tiny",
        "ViT-B/32",
        "resnet50",
        "lab/tiny+resnet50",
        "../a ${b}/c",
        "2024",
    ],
)
def test_the_command_and_python_spell_names_alike(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "2024").mkdir()
    assert dict(composed([f"features={name}"]).features.items()) == features_config(name)


def test_several_backbones_are_split_into_their_own_configs(tmp_path):
    folder = tmp_path / "c++"
    folder.mkdir()
    config = features_config(["lab/tiny", folder, "gradients"])
    assert config["name"] == f"lab/tiny+{folder}+gradients"
    assert block_configs(config) == [features_config(name) for name in ("lab/tiny", folder, "gradients")]
    assert block_configs(features_config(folder)) == [features_config(folder)]
    blocks = block_configs(composed(["features=lab/tiny+gradients", "features.power=0.5"]).features)
    assert [(block["power"], block["batch_size"]) for block in blocks] == [(0.5, None), (0.5, 128)]
    for wrong in ("vgg19+", "vgg19+vgg19", {"name": "vgg19+alexnet", "crop": 64}):
        with pytest.raises(InputError, match=r"each side of a plus|left out with several"):
            features_config(wrong)
