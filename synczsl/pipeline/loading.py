"""A run's data set, task and features, as its settings name them."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from synczsl.backbones.backbone import (
    OPTIONS,
    Backbone,
    block_configs,
    config_has_text_tower,
    features_config,
    text_model_config,
)
from synczsl.compat.moved_modules import current_target
from synczsl.data.dataset import Dataset, Descriptions, FeatureRows, Images, blocks_of, is_prose, joined
from synczsl.data.findings import say_once
from synczsl.data.photos import Pictures
from synczsl.data.task import Task, TextSource
from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.features.cache import feature_cache
from synczsl.features.extract import extract
from synczsl.features.text_encoder import DEFAULT_TEMPLATES, TextEncoder, checked_templates
from synczsl.inputs.discover import joined_files
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.screening import screened
from synczsl.io.containers import file_of
from synczsl.pipeline.make_task import make_task
from synczsl.runtime.configs import Settings, build, read_choice
from synczsl.runtime.progress import Report, silent
from synczsl.runtime.validators import one_of
from synczsl.semantics.kinds import describe, described_in

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Features:
    """The features of a data set's N rows, with the backbones and the images that gave them, if any did."""

    name: str
    rows: FeatureRows
    backbones: Sequence[Backbone] = ()
    images: Images | None = None


def with_located_paths(settings: Settings) -> Settings:
    """`settings`, with each named file that is inside the user's folder given by its path there."""
    if not _is_folder(settings) or not isinstance(settings["dataset"].get("path"), str | int | float):
        return settings
    folder, located = Path(str(settings["dataset"]["path"])).expanduser(), dict(settings)
    for group, key in (("semantic", "path"), ("semantic", "templates"), ("features", "path")):
        name = settings[group].get(key)
        if not isinstance(name, str | int | float | Path) or (key == "templates" and "{" in str(name)):
            continue
        named = joined_files(Path(str(name)), folder) if group == "features" else [Path(str(name))]
        found = [_located(path, folder) for path in named]
        if found != named:
            located[group] = located[group] | {key: "+".join(map(str, found))}
    return located


def _located(path: Path, folder: Path) -> Path:
    """A file in the working folder comes first, since that is where these keys have always looked."""
    file = file_of(path)
    return folder / path if (folder / file).exists() and not file.expanduser().exists() else path


def build_dataset(settings: Settings) -> Dataset:
    """A user's folder may hold both features and photos; the choice of features picks the rows."""
    _templates(settings)  # A mistyped one fails before anything is downloaded.
    config, features = settings["dataset"], settings["features"]["name"]
    if not _is_folder(settings):
        return build("dataset", config)
    config = config | {"described_in": settings["semantic"]["path"], "names_suffice": uses_clip(settings)}
    config["variable"] = settings["semantic"].get("variable")
    if features == "file":
        paths = joined_files(Path(str(settings["features"]["path"])).expanduser())
        config["feature_file"] = [path.absolute() for path in paths]
    dataset = build("dataset", config | {"use_images": features not in ("auto", "file")})
    if features == "auto" and len(dataset.labels) and not (dataset.stored_features or dataset.images):
        return build("dataset", config | {"use_images": True})
    return dataset


def _is_folder(settings: Settings) -> bool:
    return current_target(settings["dataset"]["_target_"]) == f"{load_folder.__module__}.load_folder"


def uses_clip(settings: Settings) -> bool:
    return "clip" in settings["semantic"].get("sources", ())


def load_task(dataset: Dataset, settings: Settings, device: torch.device, report: Report = silent) -> Task:
    """Read and encode the descriptions that `settings` name, and split the data set as they say."""
    semantic = settings["semantic"]
    standardize = semantic.get("standardize", False)  # Released configs lack these keys.
    use_prose = semantic.get("use_prose", True)
    one_of("semantic.standardize", standardize, (False, True))
    one_of("semantic.same_space", semantic.get("same_space"), (None, False, True))
    one_of("semantic.use_prose", use_prose, (False, True))
    path = described_in(dataset, semantic["sources"], semantic["path"], semantic.get("variable"))
    descriptions = describe(dataset, semantic["sources"], path, use_prose)
    descriptions, text = with_text_vectors(dataset, descriptions, settings, device, report)
    task = make_task(
        dataset,
        descriptions,
        generalized=settings["generalized"],
        seed=settings["seed"],
        seen_count=settings["classes"]["seen"],
        unseen_count=settings["classes"]["unseen"],
    )
    return replace(task, text=text, standardize=standardize)


def with_text_vectors(
    dataset: Dataset,
    descriptions: dict[str, Descriptions],
    settings: Settings,
    device: torch.device,
    report: Report,
) -> tuple[dict[str, Descriptions], TextSource | None]:
    """`descriptions`, with any names and prose encoded by the text model; and where its vectors came from."""
    if "clip" not in descriptions:
        return descriptions, None
    semantic = settings["semantic"]
    text = TextSource(is_stored=not is_prose(descriptions["clip"]), same_space=semantic.get("same_space"))
    templates = _templates(settings)
    names_a_model = _with_text_tower(settings) or semantic.get("model") or semantic.get("weights")
    if text.is_stored and not names_a_model:
        return descriptions, text
    backbone = Backbone.from_config(_text_model_config(settings))
    encoder = TextEncoder(backbone, templates)
    text = replace(text, encoder=encoder.to_dict())
    if text.is_stored:
        return descriptions, text
    names = [synonyms[0] for synonyms in dataset.terms] if dataset.terms else dataset.classes
    vectors = encoder.encode(names, descriptions["clip"].values[:, 0].tolist(), device=device, report=report)
    encoded = descriptions | {"clip": Descriptions(dataset.classes, vectors.values)}
    return encoded, replace(text, logit_scale=vectors.logit_scale)


def _templates(settings: Settings) -> Sequence[str]:
    return checked_templates(settings["semantic"].get("templates", DEFAULT_TEMPLATES))


def _text_model_config(settings: Settings) -> Settings:
    """The `features` config of the model that encodes the texts."""
    name, weights = settings["semantic"].get("model"), settings["semantic"].get("weights")
    if name is not None or weights is not None:
        return text_model_config(name, weights)
    return _with_text_tower(settings) or features_config("clip")


def _with_text_tower(settings: Settings) -> Settings | None:
    """The config of the first backbone that can encode texts."""
    return next(filter(config_has_text_tower, block_configs(settings["features"])), None)


def load_features(
    dataset: Dataset, task: Task, settings: Settings, device: torch.device, report: Report
) -> Features:
    """The features (N, D) of all of a data set's rows: stored ones, or a backbone's, through the cache."""
    config = settings["features"]
    if config["name"] == "file":
        path = Path(str(config["path"])).expanduser()
        paired = dataset.stored_features if _is_folder(settings) else None  # with its labels, by the loader
        rows = paired() if paired else open_features(path, len(dataset.labels))
        name = "+".join(file.name for file in joined_files(path))
        return Features(name, screened(rows, task, str(path)))
    if config["name"] == "auto":
        defaults = read_choice("features", "auto")
        options = {key: config.get(key) for key in OPTIONS if config.get(key) != defaults[key]}
        if dataset.stored_features:
            for key in (key for key, value in options.items() if value is not None):
                log.warning("features.%s has no effect on stored features. Name a backbone to use it.", key)
            return Features("stored", screened(dataset.stored_features(), task, f"{dataset.name}'s features"))
        if task.text and not task.text.is_stored:
            config = _text_model_config(settings) | options
        elif len(dataset.labels):
            config = read_choice("features", dataset.backbone) | options
        else:
            return Features("stored", _no_features(task))
    if len(dataset.labels) and dataset.images is None:
        raise InputError(
            f"{dataset.name} has no images to extract {config['name']} features from. Put features.npy in "
            "its folder and leave features unset, or name a file with features=file features.path=FILE."
        )
    backbones = named_backbones(config)
    name = "+".join(backbone.label for backbone in backbones)
    target, batch_size, workers = target_of(backbones), config["batch_size"], config["workers"]
    run = partial(extract, trusted_target=target, batch_size=batch_size, workers=workers, report=report)
    if len(dataset.labels) and dataset.images:
        images = dataset.images()
        extracted = run(images, backbones, device, feature_cache())
        return Features(name, extracted, backbones, images)
    if len(backbones) == 1:
        return Features(name, _no_features(task), backbones)
    blank = Pictures([Image.new("RGB", (64, 64))])  # It shows the widths.
    of_a_blank = run(blank, backbones, device, None, report=silent)
    return Features(name, joined([block[np.arange(0)] for block in blocks_of(of_a_blank)]), backbones)


def named_backbones(config: Settings) -> list[Backbone]:
    """Those of a `features` config: one for each block."""
    return [Backbone.from_config(block) for block in block_configs(config)]


def target_of(backbones: Sequence[Backbone]) -> str | None:
    """The code that one of them runs. It is trusted if the user's own config names them."""
    return next((backbone.target for backbone in backbones if backbone.target), None)


def _no_features(task: Task) -> np.ndarray:
    """For a task of class names alone."""
    return np.zeros((0, task.descriptions["clip"].values.shape[1]), dtype=np.float32)


def name_unused_descriptions(dataset: Dataset, task: Task, settings: Settings) -> None:
    """A user's folder may describe its classes in more ways than `semantic` takes."""
    if not _is_folder(settings) or "clip" in task.descriptions:
        return
    path = settings["semantic"]["path"]
    named = file_of(Path(str(path)).expanduser()).resolve() if path else None
    for kind, file in (("text", dataset.prose), ("word_vectors", dataset.word_vectors)):
        if file is None:
            continue
        is_used = file.resolve() == named if named else kind in task.descriptions
        if not is_used:
            say_once(f"{file} is not used; semantic={kind} would describe the classes by it.")
    if dataset.attributes and "attributes" not in task.descriptions:
        say_once(f"{dataset.name}'s attributes are not used; semantic=attributes would take them.")
