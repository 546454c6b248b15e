import pytest
import torch
from torchvision import models

from synczsl.backbones import torchvision as torchvision_adapter
from synczsl.backbones.weights import file_digest
from tests.cli.commands import write_folder


@pytest.fixture(scope="session")
def data(tmp_path_factory):
    return tmp_path_factory.mktemp("data") / "animals"


@pytest.fixture(scope="session")
def small(data):
    """The overrides that choose a small folder of features."""
    return write_folder(data)


@pytest.fixture(scope="session")
def googlenet_file(tmp_path_factory):
    torch.manual_seed(0)
    network = models.googlenet(init_weights=False, aux_logits=False)
    for layer in network.modules():
        if isinstance(layer, torch.nn.Conv2d):
            torch.nn.init.kaiming_normal_(layer.weight)
    path = tmp_path_factory.mktemp("weights") / "googlenet.pth"
    torch.save(network.state_dict(), path)
    return path


@pytest.fixture
def googlenet(googlenet_file, monkeypatch):
    """Random weights stand in for the published ones, which would be a download."""
    digest = file_digest(googlenet_file)[:8]
    monkeypatch.setattr(torchvision_adapter, "published_digest", lambda *_: digest)
    monkeypatch.setattr(torchvision_adapter, "_fetch", lambda *_: googlenet_file)
