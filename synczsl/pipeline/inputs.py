"""A run's data set and features, as its settings name them."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from synczsl.data.dataset import Dataset, FeatureRows, Images
from synczsl.data.datasets.folder import load_folder
from synczsl.data.for_clip import holds_vectors
from synczsl.data.formats.features import open_features
from synczsl.data.formats.variables import file_of
from synczsl.data.screening import screened
from synczsl.data.task import Task, describe, described_in, make_task
from synczsl.data.unused import say_once
from synczsl.errors import InputError
from synczsl.features.backbone import OPTIONS, Backbone
from synczsl.features.cache import feature_cache
from synczsl.features.extract import extract
from synczsl.moved import current_target
from synczsl.pipeline.text import describe_with_clip, text_model_config, uses_clip
from synczsl.runtime.configs import Settings, build, read_choice
from synczsl.runtime.progress import Report, silent
from synczsl.runtime.validators import one_of

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Features:
    name: str
    rows: FeatureRows
    backbone: Backbone | None = None
    images: Images | None = None


def with_located_paths(settings: Settings) -> Settings:
    """`settings`, with each named file that is inside the user's folder given by its path there."""
    if not _is_folder(settings) or not isinstance(settings["dataset"].get("path"), str | int | float):
        return settings
    folder, located = Path(str(settings["dataset"]["path"])).expanduser(), dict(settings)
    for group in ("semantic", "features"):
        name = settings[group].get("path")
        # A file in the working folder comes first, since that is where these keys have always looked.
        file = file_of(Path(str(name)))
        if name is not None and not file.expanduser().exists() and (folder / file).exists():
            located[group] = settings[group] | {"path": str(folder / str(name))}
    return located


def build_dataset(settings: Settings) -> Dataset:
    """A user's folder may hold both features and photos; the choice of features picks the rows."""
    config, features = settings["dataset"], settings["features"]["name"]
    if not _is_folder(settings):
        return build("dataset", config)
    config = config | {"described_in": settings["semantic"]["path"], "names_suffice": uses_clip(settings)}
    config["variable"] = settings["semantic"].get("variable")
    if features == "file":
        config["feature_file"] = Path(str(settings["features"]["path"])).expanduser().absolute()
    dataset = build("dataset", config | {"use_images": features not in ("auto", "file")})
    if features == "auto" and len(dataset.labels) and not (dataset.stored_features or dataset.images):
        return build("dataset", config | {"use_images": True})
    return dataset


def _is_folder(settings: Settings) -> bool:
    return current_target(settings["dataset"]["_target_"]) == f"{load_folder.__module__}.load_folder"


def load_task(
    dataset: Dataset,
    settings: Settings,
    generalized: bool,
    seed: int,
    device: torch.device,
    report: Report = silent,
) -> Task:
    semantic, text = settings["semantic"], None
    standardize = semantic.get("standardize", False)  # Released configs lack the key.
    one_of("semantic.standardize", standardize, (False, True))
    path = described_in(dataset, semantic["sources"], semantic["path"], semantic.get("variable"))
    if uses_clip(settings):
        settings = settings | {"semantic": semantic | {"path": path}}
        descriptions, text = describe_with_clip(dataset, settings, device, report)
    else:
        descriptions = describe(dataset, semantic["sources"], path)
    counts = {"seen_count": settings["classes"]["seen"], "unseen_count": settings["classes"]["unseen"]}
    task = make_task(dataset, descriptions, generalized=generalized, seed=seed, **counts)
    return replace(task, text=text, standardize=standardize)


def load_features(
    dataset: Dataset, task: Task, settings: Settings, device: torch.device, report: Report
) -> Features:
    config = settings["features"]
    if config["name"] == "file":
        path = Path(str(config["path"])).expanduser()
        paired = dataset.stored_features if _is_folder(settings) else None  # with its labels, by the loader
        rows = paired() if paired else open_features(path, len(dataset.labels))
        return Features(path.name, screened(rows, task, str(path)))
    if config["name"] == "auto":
        defaults = read_choice("features", "auto")
        options = {key: config.get(key) for key in OPTIONS if config.get(key) != defaults[key]}
        if dataset.stored_features:
            for key in (key for key, value in options.items() if value is not None):
                log.warning("features.%s has no effect on stored features. Name a backbone to use it.", key)
            return Features("stored", screened(dataset.stored_features(), task, f"{dataset.name}'s features"))
        encodes_text = uses_clip(settings) and not holds_vectors(settings["semantic"]["path"])
        config = text_model_config(settings) if encodes_text else read_choice("features", dataset.backbone)
        config = config | options
        if not (len(dataset.labels) or encodes_text):
            return Features("stored", _no_features(task))
    if not len(dataset.labels):
        backbone = Backbone.from_config(config)
        return Features(backbone.name, _no_features(task), backbone)
    if dataset.images is None:
        raise InputError(
            f"{dataset.name} has no images to extract {config['name']} features from. Put features.npy in "
            "its folder and leave features unset, or name a file with features=file features.path=FILE."
        )
    return extracted_features(dataset.images(), config, device, report)


def name_unused_descriptions(dataset: Dataset, task: Task, settings: Settings) -> None:
    """A user's folder may describe its classes in more ways than `semantic` takes."""
    if not _is_folder(settings) or "clip" in task.descriptions:
        return
    path = settings["semantic"]["path"]
    named = path and file_of(Path(str(path)).expanduser()).resolve()
    for kind, file in (("text", dataset.prose), ("word_vectors", dataset.word_vectors)):
        if file and not (file.resolve() == named if named else kind in task.descriptions):
            say_once(f"{file} is not used; semantic={kind} would describe the classes by it.")
    if dataset.attributes and "attributes" not in task.descriptions:
        say_once(f"{dataset.name}'s attributes are not used; semantic=attributes would take them.")


def _no_features(task: Task) -> np.ndarray:
    """For a task of class names alone."""
    return np.zeros((0, task.descriptions["clip"].values.shape[1]), dtype=np.float32)


def extracted_features(images: Images, config: Settings, device: torch.device, report: Report) -> Features:
    """The features of `images`, by the backbone of the user's own `features` config, through the cache."""
    backbone = Backbone.from_config(config)
    extracted = extract(
        images,
        backbone,
        device,
        feature_cache(),
        trusted_target=backbone.target,
        batch_size=config["batch_size"],
        workers=config["workers"],
        report=report,
    )
    return Features(backbone.target or backbone.name, extracted, backbone, images)
