"""Class vectors of the kind `clip`: where they come from, and whether they lie in the features' space."""

import logging
from dataclasses import replace

import torch

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.for_clip import describe_for_clip
from synczsl.data.task import Task, TextSource
from synczsl.data.tfidf import is_prose
from synczsl.features.backbone import Backbone
from synczsl.features.choice import features_config
from synczsl.features.text_encoder import DEFAULT_TEMPLATES, TextEncoder
from synczsl.runtime.configs import Settings
from synczsl.runtime.progress import Report
from synczsl.runtime.validators import one_of

log = logging.getLogger(__name__)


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
