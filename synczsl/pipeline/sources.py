"""A run's data set and features, as its settings name them."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from synczsl.backbones.backbone import OPTIONS, Backbone
from synczsl.backbones.choice import features_config
from synczsl.compat.moved_modules import current_target
from synczsl.data.dataset import Dataset, Descriptions, FeatureRows, Images, is_prose
from synczsl.data.findings import say_once
from synczsl.data.task import Task, TextSource
from synczsl.datasets.folder import load_folder
from synczsl.errors import InputError
from synczsl.features.cache import feature_cache
from synczsl.features.extract import extract
from synczsl.features.text_encoder import DEFAULT_TEMPLATES, TextEncoder
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.screening import screened
from synczsl.io.containers import file_of
from synczsl.runtime.configs import Settings, build, read_choice
from synczsl.runtime.progress import Report, silent
from synczsl.runtime.validators import one_of
from synczsl.semantics.kinds import describe, describe_for_clip, described_in, holds_vectors
from synczsl.semantics.make import make_task

log = logging.getLogger(__name__)


# MERGED:
# Class vectors of the kind `clip`: where they come from, and whether they lie in the features' space.


def uses_clip(settings: Settings) -> bool:
    return "clip" in settings["semantic"].get("sources", ())


def is_clip_config(features: Settings) -> bool:
    return features.get("library") == "open_clip"


def text_model_config(settings: Settings) -> Settings:
    """The `features` config of the CLIP model that encodes the texts."""
    named = {"name": settings["semantic"].get("model"), "weights": settings["semantic"].get("weights")}
    if named := {key: value for key, value in named.items() if value is not None}:
        return features_config({"library": "open_clip", **named})
    return settings["features"] if is_clip_config(settings["features"]) else features_config("clip")


def describe_with_clip(
    dataset: Dataset, settings: Settings, device: torch.device, report: Report
) -> tuple[dict[str, Descriptions], TextSource]:
    """The data set's descriptions, with the text vectors last, and where those came from."""
    semantic = settings["semantic"]
    same_space, use_prose = semantic.get("same_space"), semantic.get("use_prose", True)
    one_of("semantic.same_space", same_space, (None, False, True))
    one_of("semantic.use_prose", use_prose, (False, True))
    sources = describe_for_clip(dataset, semantic["sources"], semantic["path"], use_prose)
    is_stored = not is_prose(sources["clip"])
    names_a_model = is_clip_config(settings["features"]) or semantic.get("model") or semantic.get("weights")
    if is_stored and not names_a_model:
        return sources, TextSource(same_space=same_space)

    backbone = Backbone.from_config(text_model_config(settings))
    encoder = TextEncoder(backbone, semantic.get("templates", DEFAULT_TEMPLATES))
    text = TextSource(encoder.to_dict(), is_stored, same_space=same_space)
    if is_stored:
        return sources, text
    names = [synonyms[0] for synonyms in dataset.terms] if dataset.terms else dataset.classes
    prose = [own for (own,) in sources["clip"].values]
    vectors = encoder.encode(names, prose, device=device, report=report)
    sources["clip"] = Descriptions(dataset.classes, vectors.values)
    return sources, replace(text, logit_scale=vectors.logit_scale)


def with_settled_space(task: Task, backbone: Backbone | None, width: int) -> Task:
    """`task`, knowing whether its text vectors lie in the space of `width` features from `backbone`."""
    if task.text is None:
        return task
    reason = _why_apart(task.text, task.descriptions["clip"].values.shape[1], backbone, width)
    if reason:
        log.warning("The text vectors are plain descriptions, and no classifiers: %s", reason)
    return replace(task, text=replace(task.text, same_space=not reason))


def _why_apart(text: TextSource, text_width: int, backbone: Backbone | None, width: int) -> str:
    """Empty if the vectors lie in the features' space. Equal widths prove nothing."""
    if text_width != width:
        return f"they have {text_width:,} dimensions, and the features {width:,}."
    if text.same_space is not None:
        return "" if text.same_space else "semantic.same_space=false says so."
    way_out = "If one model made both, add semantic.same_space=true."
    if backbone is None:
        return "" if text.is_stored else f"nothing says which model made the stored features. {way_out}"
    if text.encoder and TextEncoder.from_dict(text.encoder).backbone.is_same_network(backbone):
        return ""
    return f"the backbone {backbone.target or backbone.name} is not their CLIP model. {way_out}"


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
