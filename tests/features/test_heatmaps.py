"""Evidence and heat maps on drawings where each attribute has its own place."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import timm
import torch
from PIL import Image, ImageDraw
from torch import nn
from torchvision import models

from synczsl import ZeroShotClassifier
from synczsl.features import heatmaps
from tests.cli.commands import refusal, synczsl

SIDE = 96
PLACES = [(x, y) for y in (18, 48, 78) for x in (18, 48, 78) if (x, y) != (48, 48)]
COLOURS = ["red", "lime", "blue", "yellow", "magenta", "cyan", "white", "orange"]
PAIRS = [list(combinations(range(8), 2))[number] for number in np.random.default_rng(0).permutation(28)]
TABLE = pd.DataFrame([np.isin(range(8), pair) * 1.0 for pair in PAIRS], columns=COLOURS)
SEEN = 22


def drawing(label, random):
    picture = Image.fromarray(random.integers(100, 116, (SIDE, SIDE, 3), dtype=np.uint8))
    for attribute in PAIRS[label]:
        centre = PLACES[attribute] + random.integers(-2, 3, 2)
        ImageDraw.Draw(picture).ellipse([*(centre - 9), *(centre + 9)], COLOURS[attribute])
    return picture


def drawings(labels, count):
    labels, random = np.repeat(labels, count), np.random.default_rng(count)
    return [drawing(label, random) for label in labels], labels


class Tokens(nn.Module):
    """A one-block vision transformer that reads its class token."""

    def __init__(self):
        super().__init__()
        with torch.random.fork_rng():
            torch.manual_seed(0)
            self.network = timm.models.VisionTransformer(
                SIDE, 12, num_classes=0, embed_dim=48, depth=1, num_heads=2
            )

    def forward(self, pixels):
        return self.network(pixels)


def convolutions():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(
            nn.Conv2d(3, 32, 4, 4), nn.ReLU(inplace=True), nn.Conv2d(32, 64, 3, 3), nn.ReLU(True)
        )


def no_layers():
    return nn.Sequential(nn.Flatten(), nn.AvgPool1d(8))


def trained(method, features):
    features = {"resize": SIDE, "crop": SIDE, "mean": 0.42, "std": 0.25} | features
    model = ZeroShotClassifier(
        method, features=features, lam=1e-3 if "sync" in method else None, sigma=1, folds=2
    )
    return model.fit(*drawings(range(SEEN), 4), TABLE)


def module(name):
    return {"name": "module", "_target_": f"{__name__}.{name}", "weights": "builtin"}


@pytest.mark.parametrize(
    ("method", "features"),
    [
        ("sync", {"name": "gradients"}),
        ("sync_plus", module("convolutions")),
        ("exemplar", module("Tokens")),
    ],
)
@pytest.mark.slow
def test_the_first_attribute_tells_the_classes_apart_and_the_map_peaks_on_the_drawing(method, features):
    photos, labels = drawings(range(SEEN, 28), 5)
    explanations = trained(method, features).explain(photos)
    telling, on_drawing = [], []
    for label, each in zip(labels, explanations, strict=True):
        first = next(iter(each.evidence))
        telling.append(TABLE[first][each.label] != TABLE[first][each.runner_up])
        row, column = np.unravel_index(each.heatmap.argmax(), (SIDE, SIDE))
        on_drawing.append(
            any(np.hypot(column - PLACES[at][0], row - PLACES[at][1]) < 14 for at in PAIRS[label])
        )
    assert min(np.mean(telling), np.mean(on_drawing)) >= 0.9
    assert explanations[0].evidence != explanations[1].evidence


@pytest.mark.slow
def test_the_map_covers_the_whole_photo_and_is_dark_outside_the_crop():
    wide = Image.new("RGB", (3 * 512, 512), (108, 108, 108))
    wide.paste(drawings([SEEN], 1)[0][0].resize((512, 512)), (512, 0))
    model = trained("exemplar", module("convolutions"))
    (heatmap,) = (each.heatmap for each in model.explain([wide]))
    assert (heatmap.shape, heatmap.min(), heatmap.max()) == ((85, 256), 0, 1)
    assert not heatmap[:, :85].any()
    assert not heatmap[:, 171:].any()
    assert model.explain([wide], heatmaps=False)[0].heatmap is None


class Wrapped(nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network.eval()

    def forward(self, pixels):
        return self.network(pixels)


@pytest.mark.parametrize(
    ("build", "name"),
    [
        (lambda: models.resnet18(), "layer4"),
        (lambda: models.VisionTransformer(64, 16, 2, 2, 8, 8), "encoder.layers.encoder_layer_1.ln_1"),
        (lambda: timm.create_model("test_vit", img_size=64, depth=2, reg_tokens=2), "blocks.1.attn.qkv"),
        (no_layers, None),
    ],
)
def test_the_layer_is_the_last_whose_grid_reaches_the_features(build, name):
    network = build()
    for parameter in network.parameters():  # torchvision starts its transformer's head at zero.
        nn.init.normal_(parameter, std=0.2)
    layer = heatmaps._last_grid_layer(Wrapped(network), torch.rand(1, 3, 64, 64))
    assert (layer and layer.module) is (name and network.get_submodule(name))


@pytest.mark.slow
def test_the_command_puts_heat_maps_on_the_page_alone(tmp_path):
    trained("exemplar", {"name": "gradients"}).save(tmp_path)
    drawings([SEEN], 1)[0][0].save(tmp_path / "photo.png")
    for flags, expected in (([], '"heatmap":null'), (["--heatmaps"], '"heatmap":"iVBOR')):
        synczsl("predict", tmp_path, tmp_path / "photo.png", "--out", tmp_path / "page.html", *flags)
        assert expected in (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "--out FILE.html" in refusal("predict", tmp_path, tmp_path / "photo.png", "--heatmaps")


def test_a_lone_token_does_not_outshine_an_object():
    tokens = torch.zeros(14, 14)
    tokens[2, 11], tokens[7:10, 3:6] = 50, 1
    (heat,) = heatmaps._activation_map(tokens.reshape(1, -1, 1), torch.ones(1, 196, 1))
    assert heat[:10, 18:].max() == 0
    assert heat[15:19, 7:11].min() > 0.9
