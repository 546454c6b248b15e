"""Class vectors of the kind `clip`: where they come from, and whether they lie in the features' space."""

import logging
from dataclasses import replace
from pathlib import Path

import torch

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.formats.prose import holds_prose, prose_for
from synczsl.data.task import Task, TextSource, describe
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


def has_stored_vectors(semantic: Settings) -> bool:
    return semantic["path"] is not None and not holds_prose(Path(str(semantic["path"])).expanduser())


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
    one_of("semantic.same_space", semantic.get("same_space"), (None, False, True))
    one_of("semantic.use_prose", semantic.get("use_prose", True), (False, True))
    others = [kind for kind in semantic["sources"] if kind != "clip"]
    sources = describe(dataset, others) if others else {}
    is_stored, encoder = has_stored_vectors(semantic), None
    if not is_stored or is_clip_config(settings["features"]) or semantic.get("model"):
        backbone = Backbone.from_config(text_model_config(settings))
        encoder = TextEncoder(backbone, semantic.get("templates", DEFAULT_TEMPLATES))
    text = TextSource(
        encoder.to_dict() if encoder else None, is_stored, same_space=semantic.get("same_space")
    )
    if encoder is None or is_stored:
        return sources | {"clip": describe(dataset, ["word_vectors"], semantic["path"])["word_vectors"]}, text

    names = [own[0] for own in dataset.terms] if dataset.terms else dataset.classes
    file = Path(str(semantic["path"])).expanduser() if semantic["path"] else dataset.prose
    prose = prose_for(dataset.classes, file) if file and semantic.get("use_prose", True) else ()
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
