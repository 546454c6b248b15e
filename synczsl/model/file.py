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
from synczsl.model.classifier import Model
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import PrototypeSpace
from synczsl.model.scorer import Scorer
from synczsl.model.semantic import KINDS, SemanticSpace, Source
from synczsl.model.updates import PrototypeUpdates, UpdateSettings
from synczsl.runtime.checkpoint import nested, part
from synczsl.runtime.files import atomic_path
from synczsl.runtime.run_files import MODEL

FORMAT_VERSION = 2
PLAIN_FIELDS = ("classes", "feature_width", "hyperparameters", "seen_offset", "backbone", "method")
# Version 1 has none of these. Each stored name stands with the `Model` field that holds it.
LATER_FIELDS = {
    "sorts_classes": "sorts_classes",
    "sharpness": "inverse_temperature",
    "recipes": "update_settings",
}
PARTS: dict[str, tuple[str, Any]] = {
    "familiarity": ("ood_detector", OODDetector),
    "class_space": ("prototype_space", PrototypeSpace),
    "lessons": ("updates", PrototypeUpdates),
}


def save_model(model: Model, path: Path) -> None:
    header = {name: getattr(model, name) for name in PLAIN_FIELDS}
    header |= {stored: getattr(model, name) for stored, name in LATER_FIELDS.items()}
    header |= {
        "format_version": FORMAT_VERSION,
        "scorer": model.scorer.kind,
        "feature_names": list(model.feature_names),
        "sources": [asdict(source) for source in model.space.sources],
    }
    tensors = model.scorer.stored() | {"descriptions": model.descriptions, "seen": model.seen}
    for stored, (name, _) in PARTS.items():
        if (tensors_of_part := getattr(model, name)) is not None:
            tensors |= nested(stored, tensors_of_part._asdict())
    own = {
        name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()
    }
    with atomic_path(path) as partial:
        partial.write_bytes(save(own, {"synczsl": json.dumps(header)}))


def load_model(path: Path, device: torch.device) -> Model:
    """`path` is the file, or the run's folder that holds it."""
    path = path / MODEL if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist; name a finished run's folder or its {MODEL}.")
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
        fields |= {name: header[stored] for stored, name in LATER_FIELDS.items()}
        fields["feature_names"] = [str(name) for name in header.get("feature_names", ())]
        fields["update_settings"] = UpdateSettings.from_plain(header["recipes"])
        fields |= {
            name: kind(**own) for stored, (name, kind) in PARTS.items() if (own := part(tensors, stored))
        }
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
    if model.inverse_temperature is not None and not 0 < model.inverse_temperature < math.inf:
        raise ValueError("its inverse temperature is impossible")
    if model.updates and any(len(tensor) != len(model.classes) for tensor in model.updates):
        raise ValueError("its classes and updates differ in number")
    row = model.descriptions.new_ones(1, model.feature_width, dtype=torch.float32)
    if not model.classifier_among([0])(row).isfinite().all():
        raise ValueError("its scores are not finite")
    if model.ood_detector:
        model.ood_detector.is_ood(row)
    if (
        model.prototype_space
        and not (model.prototype_space.whiten(row) @ model.prototype_space.span.T).isfinite().all()
    ):
        raise ValueError("its prototype space is not finite")
    return model
