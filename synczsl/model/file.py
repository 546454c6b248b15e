"""model.safetensors: tensors, and a JSON header that names no code."""

import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from synczsl.errors import InputError
from synczsl.model.class_space import ClassSpace
from synczsl.model.classifier import Model
from synczsl.model.familiarity import Familiarity
from synczsl.model.lessons import Lessons, Recipes
from synczsl.model.scorer import Scorer
from synczsl.model.semantic import KINDS, SemanticSpace, Source
from synczsl.runtime.checkpoint import nested, part
from synczsl.runtime.files import atomic_path

FILE_NAME = "model.safetensors"
FORMAT_VERSION = 2
PLAIN_FIELDS = ("classes", "feature_width", "hyperparameters", "seen_offset", "backbone", "method")
# Version 1 has none of these.
LATER_FIELDS = ("sorts_classes", "sharpness", "recipes")
PARTS: dict[str, Any] = {"familiarity": Familiarity, "class_space": ClassSpace, "lessons": Lessons}


def save_model(model: Model, path: Path) -> None:
    header = {name: getattr(model, name) for name in PLAIN_FIELDS + LATER_FIELDS} | {
        "format_version": FORMAT_VERSION,
        "scorer": model.scorer.kind,
        "feature_names": list(model.feature_names),
        "sources": [asdict(source) for source in model.space.sources],
    }
    tensors = model.scorer.stored() | {"descriptions": model.descriptions, "seen": model.seen}
    for name in PARTS:
        if (tensors_of_part := getattr(model, name)) is not None:
            tensors |= nested(name, tensors_of_part._asdict())
    own = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()
    }
    with atomic_path(path) as partial:
        partial.write_bytes(save(own, {"synczsl": json.dumps(header)}))


def load_model(path: Path, device: torch.device) -> Model:
    """`path` is the file, or the run's folder that holds it."""
    path = path / FILE_NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist; name a finished run's folder or its {FILE_NAME}.")
    try:
        with safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})["synczsl"])
            tensors = {name: file.get_tensor(name).to(device, copy=True) for name in file.keys()}  # noqa: SIM118
        if (version := header["format_version"]) not in (1, FORMAT_VERSION):
            raise InputError(f"{path} has format version {version}; upgrade synczsl to open it.")
        if header["scorer"] not in Scorer.kinds:
            raise InputError(
                f"{path} holds a {header['scorer']!r} scorer; import the module that defines it first."
            )
        return _checked(_assemble(header, tensors))
    except InputError:
        raise
    except (SafetensorError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged, or is not a synczsl model: {error!r}.") from error


def _assemble(header: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    scorer = Scorer.restored(header["scorer"], tensors)
    space = SemanticSpace([Source(**source) for source in header["sources"]])
    fields = {name: header[name] for name in PLAIN_FIELDS}
    if header["format_version"] > 1:
        fields |= {name: header[name] for name in LATER_FIELDS}
        fields["feature_names"] = [str(name) for name in header.get("feature_names", ())]
        fields["recipes"] = Recipes.from_plain(header["recipes"])
        fields |= {name: kind(**own) for name, kind in PARTS.items() if (own := part(tensors, name))}
    return Model(scorer, space, descriptions=tensors["descriptions"], seen=tensors["seen"], **fields)


def _checked(model: Model) -> Model:
    """Score one row now, so that a file whose parts disagree fails here and by name."""
    if not len(model.classes) == len(model.descriptions) == len(model.seen):
        raise ValueError("its classes and descriptions differ in number")
    if len(model.feature_names) not in (0, model.feature_width):
        raise ValueError("its features and their names differ in number")
    if model.seen.dtype != torch.bool or not model.descriptions.isfinite().all():
        raise ValueError("its table of classes has impossible values")
    if any(source.kind not in KINDS for source in model.space.sources):
        raise ValueError("it has an unknown kind of description")
    if model.sharpness is not None and not 0 < model.sharpness < math.inf:
        raise ValueError("its sharpness is impossible")
    if model.lessons and any(len(tensor) != len(model.classes) for tensor in model.lessons):
        raise ValueError("its classes and lessons differ in number")
    row = model.descriptions.new_ones(1, model.feature_width, dtype=torch.float32)
    if not model.classifier_among([0])(row).isfinite().all():
        raise ValueError("its scores are not finite")
    if model.familiarity:
        model.familiarity.is_unfamiliar(row)
    if model.class_space and not (model.class_space.whiten(row) @ model.class_space.span.T).isfinite().all():
        raise ValueError("its class space is not finite")
    return model
