import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from torchvision.transforms import functional

from synczsl.backbones.backbone import Backbone
from synczsl.backbones.gradients import GradientHistograms
from synczsl.data.photos import PhotoFiles
from synczsl.features.encoder import frame
from tests.features.helpers import Noise

SPEC = Backbone("gradients", resize=32, crop=28)


@given(height=st.integers(1, 120), width=st.integers(1, 120))
def test_a_photo_is_framed_as_torchvision_resizes_and_crops(height, width):
    picture = Noise(1, size=(height, width)).open(0)
    expected = np.array(functional.center_crop(functional.resize(picture, 32), 28), dtype=int)
    assert np.abs(frame(picture, SPEC) - expected).max() <= 1


def test_a_box_keeps_its_ends(tmp_path):
    pixels = np.zeros((30, 120, 3), np.uint8)
    pixels[:, :10] = pixels[:, -10:] = 255
    Image.fromarray(pixels).save(tmp_path / "bird.png")
    boxed = PhotoFiles([tmp_path / "bird.png"], np.array([[0, 0, 120, 30]])).open(0)
    assert (frame(boxed, SPEC)[:, [0, -1]] == 255).all()
    assert not frame(PhotoFiles([tmp_path / "bird.png"]).open(0), SPEC).any()


@pytest.mark.parametrize("direction", range(8))
def test_a_ramps_gradients_fall_in_its_direction(direction):
    down, across = np.mgrid[:48, :48]
    ramp = across * np.cos(direction * np.pi / 4) + down * np.sin(direction * np.pi / 4)
    features = GradientHistograms()(torch.tensor(ramp).expand(1, 3, 48, 48))
    assert features.view(8, 49)[direction].square().sum() > 0.95
    assert features.norm() == pytest.approx(1)


def test_a_blank_picture_has_no_gradients():
    assert torch.equal(GradientHistograms()(torch.ones(1, 3, 48, 48)), torch.zeros(1, 392))
