from pathlib import Path

import numpy as np
import torch
import yaml
from PIL import Image
from torch import nn

from synczsl.backbones.backbone import Backbone

CPU = torch.device("cpu")
CONFIGS = Path(__file__).parents[2] / "configs" / "features"
TINY = "tests.features.helpers.Tiny"


def backbone(choice, **overrides):
    """In float32 unless `overrides` say otherwise, so that tests agree on every processor."""
    config = yaml.safe_load((CONFIGS / f"{choice}.yaml").read_text())
    return Backbone.from_config(config | {"precision": "float32"} | overrides)


def tiny_backbone(folder, **overrides):
    """A `Tiny` with saved weights, as a backbone and as itself."""
    network = Tiny().eval()
    torch.save(network.state_dict(), folder / "tiny.pt")
    config = {"_target_": TINY, "weights": str(folder / "tiny.pt"), "resize": 16, "crop": 16}
    return backbone("module", **config | overrides), network


class Tiny(nn.Module):
    def __init__(self, width=5, seed=None):
        super().__init__()
        self.body = nn.Sequential(nn.Conv2d(3, width, 3), nn.BatchNorm2d(width), nn.Dropout())
        if seed is not None:
            for parameter in self.parameters():
                nn.init.normal_(parameter, generator=torch.Generator().manual_seed(seed))

    def forward(self, pixels):
        return self.body(pixels).amax(dim=(2, 3))

    def tokens(self, pixels):
        return self.body(pixels).flatten(2).mT

    def flat(self, pixels):
        return self.body(pixels).view(len(pixels), -1)

    def pair(self, pixels):
        return pixels, pixels

    def infinite(self, pixels):
        return self(pixels) / 0

    def crash(self, pixels):
        return pixels @ torch.ones(7)

    @classmethod
    def from_hub(cls, name):
        raise AssertionError("a method's name must not reach this")


class Noise:
    """Seeded pictures that remember which of them were opened."""

    def __init__(self, count, seed=0, size=(16, 16)):
        self.count, self.seed, self.size, self.opened = count, seed, size, []

    def __len__(self):
        return self.count

    def open(self, row):
        self.opened.append(row)
        rng = np.random.default_rng([self.seed, row])
        return Image.fromarray(rng.integers(0, 256, (*self.size, 3), dtype=np.uint8))

    def fingerprint(self):
        return f"noise {self.count} {self.seed} {self.size}"

    def normalised(self):
        """As an ImageNet network expects them."""
        pixels = np.stack([self.open(row) for row in range(self.count)]) / 255
        pixels = (pixels - [0.485, 0.456, 0.406]) / [0.229, 0.224, 0.225]
        return torch.tensor(pixels, dtype=torch.float32).permute(0, 3, 1, 2)
