"""A run's data set and features, as its settings name them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import OmegaConf

from synczsl.cli.configs import CONFIGS
from synczsl.cli.settings import Settings, build, cache_folder
from synczsl.data.dataset import Dataset, FeatureRows, Images
from synczsl.data.datasets.folder import load_folder
from synczsl.data.formats.features import open_features
from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.features.extract import extract
from synczsl.moved import current_target
from synczsl.runtime.progress import Report


@dataclass(frozen=True)
class Features:
    name: str
    rows: FeatureRows
    backbone: Backbone | None = None
    images: Images | None = None


def load_dataset(settings: Settings) -> Dataset:
    """A user's folder may hold both features and photos; the choice of features picks the rows."""
    config, features = settings["dataset"], settings["features"]["name"]
    if current_target(config["_target_"]) != f"{load_folder.__module__}.load_folder":
        return build("dataset", config)
    dataset = build("dataset", config | {"use_images": features not in ("auto", "file")})
    if features == "file" and dataset.images:
        raise InputError(f"features=file needs labels.txt in {config['path']}.")
    if features == "auto" and not (dataset.stored_features or dataset.images):
        return build("dataset", config | {"use_images": True})
    return dataset


def load_features(dataset: Dataset, settings: Settings, device: torch.device, report: Report) -> Features:
    config: Any = settings["features"]
    if config["name"] == "file":
        path = Path(str(config["path"])).expanduser()
        return Features(path.name, open_features(path, len(dataset.labels)))
    if config["name"] == "auto":
        if dataset.stored_features:
            return Features("stored", dataset.stored_features())
        config = OmegaConf.to_container(OmegaConf.load(CONFIGS / "features" / f"{dataset.backbone}.yaml"))
    if dataset.images is None:
        raise InputError(
            f"{dataset.name} has no images to extract {config['name']} features from. Put features.npy in "
            "its folder and leave features unset, or name a file with features=file features.path=FILE."
        )
    backbone, images = Backbone.from_config(config), dataset.images()
    rows = extract(
        images,
        backbone,
        device,
        cache_folder() / "features",
        trusted_target=backbone.target,
        batch_size=config["batch_size"],
        workers=config["workers"],
        report=report,
    )
    return Features(backbone.target or backbone.name, rows, backbone, images)
