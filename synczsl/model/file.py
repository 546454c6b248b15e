"""model.safetensors: tensors, and a JSON header that names no code.

This is the present format version. compat/old_files.py translates the headers of earlier ones.
"""

import json
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load, save
from torch import Tensor

from synczsl.compat.old_files import with_current_fields
from synczsl.errors import InputError
from synczsl.model.classifier import Model
from synczsl.model.ood import OODDetector
from synczsl.model.prototypes import PrototypeSpace, PrototypeUpdates, UpdateSettings
from synczsl.model.scorer import Scorer
from synczsl.model.text_classifier import SeenClassifiers
from synczsl.runtime.checkpoint import nested, part
from synczsl.runtime.files import MODEL, atomic_path
from synczsl.semantics.kinds import KINDS
from synczsl.semantics.source import Source
from synczsl.semantics.space import SemanticSpace, squared_distances

FORMAT_VERSION = 4
# The header's keys that hold the `Model` field of the same name.
PLAIN_FIELDS = ("classes", "feature_width", "hyperparameters", "seen_offset", "backbone", "method", "chosen")
# The prefixes of a model's optional tensors, each with the `Model` field that holds them, and its type.
PARTS: dict[str, tuple[str, Any]] = {
    "familiarity": ("ood_detector", OODDetector),
    "class_space": ("prototype_space", PrototypeSpace),
    "lessons": ("updates", PrototypeUpdates),
}


def save_model(model: Model, path: Path) -> None:
    """Write a model atomically, in the present format version.

    Parameters
    ----------
    model : Model
        On any device.
    path : Path
        The file, which is replaced if it exists.
    """
    with atomic_path(path) as partial:
        partial.write_bytes(model_bytes(model))


def model_bytes(model: Model) -> bytes:
    """The content of the model's file."""
    header = {name: getattr(model, name) for name in PLAIN_FIELDS}
    header |= {
        "sorts_classes": model.sorts_classes,
        "sharpness": model.inverse_temperature,
        "recipes": model.update_settings,
        "blocks": list(model.blocks),
        "format_version": FORMAT_VERSION,
        "scorer": model.scorer.kind,
        "feature_names": list(model.feature_names),
        "sources": [asdict(source) for source in model.space.sources],
    }
    tensors = model.scorer.stored() | {"descriptions": model.descriptions, "seen": model.seen}
    tensors["seen_order"] = torch.tensor(model.seen_order, dtype=torch.int64, device="cpu")
    tensors["digests"] = torch.from_numpy(model.digests)
    for stored, (name, _) in PARTS.items():
        if tensors_of_part := getattr(model, name):
            tensors |= nested(stored, tensors_of_part._asdict())
    for name, tensor in tensors.items():  # safetensors takes only contiguous tensors that share no memory.
        tensors[name] = tensor.cpu().clone(memory_format=torch.contiguous_format)
    return save(tensors, {"synczsl": json.dumps(header)})


def load_model(path: Path, device: torch.device) -> Model:
    """Open a model of any format version up to the present one.

    Parameters
    ----------
    path : Path
        The file, or the run's folder that holds it.
    device : torch.device
        Where its tensors go.

    Returns
    -------
    Model
        It has scored one sample, so its parts agree.

    Raises
    ------
    InputError
        If the file is absent, damaged or of a later version.
    """
    path = model_path(path)
    with _reading(str(path)), safe_open(path, "pt") as file:
        header = _header(file.metadata(), str(path))
        tensors = {name: file.get_tensor(name).to(device, copy=True) for name in file.keys()}  # noqa: SIM118
        return _checked(_assemble(header, tensors))


def model_from_bytes(content: bytes, device: torch.device) -> Model:
    """The inverse of `model_bytes`."""
    with _reading("The pickled model"):
        length = int.from_bytes(content[:8], "little")  # of safetensors' own header, which comes next
        header = _header(json.loads(content[8 : 8 + length])["__metadata__"], "The pickled model")
        tensors = {name: tensor.to(device, copy=True) for name, tensor in load(content).items()}
        return _checked(_assemble(header, tensors))


def model_path(path: Path) -> Path:
    """The model's file, given that or the run's folder."""
    path = path / MODEL if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"{path} does not exist; name a finished run's folder or its {MODEL}.")
    return path


def format_version(path: Path) -> int:
    """The version that the file was written in."""
    with _reading(str(path)), safe_open(model_path(path), "pt") as file:
        return _header(file.metadata(), str(path))["format_version"]


@contextmanager
def _reading(where: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (SafetensorError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise InputError(f"{where} is damaged, or is not a synczsl model: {error!r}.") from error


def _header(metadata: dict[str, str] | None, where: str) -> dict[str, Any]:
    header = json.loads((metadata or {})["synczsl"])
    version = header["format_version"]
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{where} has format version {version}; upgrade synczsl to open it.")
    if header["scorer"] not in Scorer.kinds:
        raise InputError(
            f"{where} holds a {header['scorer']!r} scorer; import the module that defines it first."
        )
    return with_current_fields(header)


def _assemble(header: dict[str, Any], tensors: dict[str, Tensor]) -> Model:
    scorer = Scorer.restored(header["scorer"], tensors)
    space = SemanticSpace([Source(**source) for source in header["sources"]])
    fields = {name: header[name] for name in PLAIN_FIELDS}
    fields["blocks"] = [int(width) for width in header["blocks"]]
    fields["sorts_classes"] = header["sorts_classes"]
    fields["inverse_temperature"] = header["sharpness"]
    fields["update_settings"] = UpdateSettings.from_plain(header["recipes"])
    fields["feature_names"] = [str(name) for name in header["feature_names"]]
    for stored, (name, kind) in PARTS.items():
        if tensors_of_part := part(tensors, stored):
            fields[name] = kind(**tensors_of_part)
    if "digests" in tensors:
        fields["digests"] = tensors["digests"].cpu().numpy().reshape(-1, 2)
    elif header["method"] != "cosine":  # It learned from samples before format version 4.
        fields["digests"] = np.zeros((1, 2), dtype=np.int64)
    model = Model(scorer, space, descriptions=tensors["descriptions"], seen=tensors["seen"], **fields)
    order = tensors["seen_order"].tolist() if "seen_order" in tensors else _found_seen_order(model)
    return replace(model, seen_order=order)


def _found_seen_order(model: Model) -> list[int]:
    """Before format version 4, only its embedding says whose each learned classifier is."""
    if not isinstance(model.scorer, SeenClassifiers):
        return []
    embeddings = model.space.embed(model.descriptions[model.seen])  # `teach` may have replaced some.
    costs = squared_distances(model.scorer.seen_embeddings, embeddings).cpu().numpy()
    costs -= 1e-13 * np.indices(costs.shape).prod(0)  # Equal descriptions kept their order in training.
    _, nearest = scipy.optimize.linear_sum_assignment(costs)
    return model.seen.nonzero()[nearest, 0].tolist()


def _checked(model: Model) -> Model:
    """Score one sample now, so that a file whose parts disagree fails here and by name."""
    if not len(model.classes) == len(model.descriptions) == len(model.seen):
        raise ValueError("its classes and descriptions differ in number")
    if not set(model.chosen or ()) <= set(range(len(model.classes))):
        raise ValueError("its candidates are not among its classes")
    if model.seen_order and sorted(model.seen_order) != model.seen.nonzero()[:, 0].tolist():
        raise ValueError("its learned classifiers are not those of its seen classes")
    if len(model.feature_names) not in (0, model.feature_width):
        raise ValueError("its features and their names differ in number")
    if model.seen.dtype != torch.bool or not model.descriptions.isfinite().all():
        raise ValueError("its table of classes has impossible values")
    if any(source.kind not in KINDS for source in model.space.sources):
        raise ValueError("it has an unknown kind of description")
    if any({len(x.mean), len(x.deviation)} not in ({0}, {x.width}) for x in model.space.sources):
        raise ValueError("its attributes and their statistics differ in number")
    if model.inverse_temperature is not None and not 0 < model.inverse_temperature < math.inf:
        raise ValueError("its inverse temperature is impossible")
    if model.updates and any(len(tensor) != len(model.classes) for tensor in model.updates):
        raise ValueError("its classes and updates differ in number")
    row = model.descriptions.new_ones(1, model.feature_width, dtype=torch.float32)
    if not model.classifier_for(model.own([0]))(row).isfinite().all():
        raise ValueError("its scores are not finite")
    if model.ood_detector:
        model.ood_detector.is_ood(row)
    space = model.prototype_space
    if space and not (space.whiten(row) @ space.span.T).isfinite().all():
        raise ValueError("its prototype space is not finite")
    return model
