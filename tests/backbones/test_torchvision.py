import hashlib
import re
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torch
from safetensors.torch import save_file
from torchvision import models

from synczsl.backbones import torchvision as torchvision_adapter
from synczsl.errors import InputError
from synczsl.features.extract import extract
from tests.features.helpers import CPU, Noise, backbone

IMAGES = Noise(2, size=(64, 64))


def run(name, weights, **overrides):
    spec = backbone("torchvision", name=name, weights=str(weights), resize=64, crop=64, **overrides)
    return extract(IMAGES, spec, CPU, None)


def stand_in(name, **options):
    """A model with random weights, whose batch statistics let the input reach its last layer."""
    torch.manual_seed(0)
    network = models.get_model(name, **options)
    for layer in network.modules():
        if isinstance(layer, torch.nn.BatchNorm2d):
            layer.momentum = 1.0
    with torch.no_grad():
        network(Noise(4, seed=1, size=(64, 64)).normalised())
    return network.eval()


def assert_input_of(head, network, features):
    captured = []
    head.register_forward_pre_hook(lambda _, inputs: captured.append(inputs[0]))
    with torch.no_grad():
        network(IMAGES.normalised())
    assert not np.allclose(*captured[0], atol=0.01)
    assert np.allclose(features, captured[0], atol=1e-3)


@pytest.mark.parametrize(
    ("name", "width"),
    {
        "alexnet": 4096,
        "convnext_tiny": 768,
        "efficientnet_b0": 1280,
        "googlenet": 1024,
        "inception_v3": 2048,
        "mobilenet_v3_small": 1024,
        "resnet101": 2048,
        "squeezenet1_1": 512,
        "swin_t": 768,
        "vgg19": 4096,
        "vit_b_32": 768,
    }.items(),
)
def test_a_model_without_its_head_gives_the_published_width(name, width):
    with torch.device("meta"):
        network, _ = torchvision_adapter.headless(name, 224, {})
        assert network.eval()(torch.empty(2, 3, 224, 224)).shape == (2, width)


def test_every_published_version_has_a_digest_and_usable_preprocessing():
    for name in models.list_models(models):
        for version in models.get_model_weights(name):
            assert version.url.endswith(
                f"-{backbone('torchvision', name=name, weights=version.name).digest}.pth"
            )


@pytest.mark.slow
def test_googlenet_from_a_file_transforms_its_input_as_torchvisions_does(tmp_path):
    network = stand_in("googlenet", transform_input=True, aux_logits=True, init_weights=False)
    torch.save(network.state_dict(), tmp_path / "googlenet.pth")
    features = run("googlenet", tmp_path / "googlenet.pth")
    assert_input_of(network.fc, network, features)
    plain = run("googlenet", tmp_path / "googlenet.pth", args={"transform_input": False})
    assert not np.allclose(plain, features, atol=0.01)


@pytest.mark.slow
def test_a_places_checkpoint_loads(tmp_path):
    network = stand_in("resnet18", num_classes=365)
    state = {f"module.{name}": value for name, value in network.state_dict().items() if "tracked" not in name}
    checkpoint = {"epoch": 90, "arch": "resnet18", "state_dict": state}
    torch.save(checkpoint, tmp_path / "places.pth.tar", _use_new_zipfile_serialization=False)
    assert_input_of(network.fc, network, run("resnet18", tmp_path / "places.pth.tar"))
    with pytest.raises(InputError, match=r"another network.*missing"):
        run("resnet34", tmp_path / "places.pth.tar")


@pytest.mark.slow
def test_densenets_old_names_load(tmp_path):
    network = stand_in("densenet121")
    old = {re.sub(r"(layer\d+\.[a-z]+)(\d)", r"\1.\2", key): x for key, x in network.state_dict().items()}
    torch.save(old, tmp_path / "old.pth")
    assert_input_of(network.classifier, network, run("densenet121", tmp_path / "old.pth"))


@pytest.mark.slow
def test_mnasnet_loads_from_a_file_that_states_no_layout_version(tmp_path):
    network = stand_in("mnasnet0_5")
    save_file(network.state_dict(), tmp_path / "a.safetensors")
    assert_input_of(network.classifier, network, run("mnasnet0_5", tmp_path / "a.safetensors"))


@pytest.fixture
def publish(tmp_path, monkeypatch):
    """Point SqueezeNet's first version at a loopback port, and return its file on the server."""
    monkeypatch.setenv("TORCH_HOME", str(tmp_path / "torch"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    file = tmp_path / "weights"
    torch.save(models.squeezenet1_1().state_dict(), file)
    file = file.rename(tmp_path / f"squeezenet-{hashlib.sha256(file.read_bytes()).hexdigest()[:8]}.pth")

    def at(port):
        version = models.SqueezeNet1_1_Weights.IMAGENET1K_V1.value
        monkeypatch.setattr(version, "url", f"http://127.0.0.1:{port}/{file.name}")
        return file

    return at


@pytest.fixture
def served(tmp_path, publish):
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield publish(server.server_port)
        server.shutdown()


def test_a_version_is_downloaded_once_and_checked_at_each_use(tmp_path, served):
    expected = run("squeezenet1_1", served)
    assert np.array_equal(run("squeezenet1_1", "IMAGENET1K_V1"), expected)
    served.unlink()
    assert np.array_equal(run("squeezenet1_1", "IMAGENET1K_V1"), expected)
    (tmp_path / "torch" / "hub" / "checkpoints" / served.name).write_bytes(b"<html>")
    with pytest.raises(InputError, match="damaged, since"):
        run("squeezenet1_1", "IMAGENET1K_V1")


def test_a_damaged_download_is_not_kept(tmp_path, served):
    served.write_bytes(served.read_bytes()[:1000])
    with pytest.raises(InputError, match="arrived damaged"):
        run("squeezenet1_1", "IMAGENET1K_V1")
    assert not any((tmp_path / "torch" / "hub" / "checkpoints").iterdir())


def test_a_silent_network_gives_the_file_to_fetch_and_its_place(publish, monkeypatch):
    monkeypatch.setattr("synczsl.runtime.files.SILENCE_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        name = publish(silent.getsockname()[1]).name
        advice = rf"Download http\S+{name} and save it as .*checkpoints.{name}"
        with pytest.raises(InputError, match=advice):
            run("squeezenet1_1", "IMAGENET1K_V1")
