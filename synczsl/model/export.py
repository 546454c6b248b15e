"""A model as one ONNX file or `torch.export` program, which runs with no synczsl."""

import importlib.util
import json
import logging
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from synczsl.backbones.backbone import Backbone
from synczsl.errors import InputError, brief
from synczsl.features.encoder import Encoder
from synczsl.model.classifier import Candidates, Model, unit_rows
from synczsl.model.ood import OODDetector
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)

SUFFIXES = (".onnx", ".pt2")
METADATA_KEY = "synczsl.json"
FORMAT_VERSION = 1


class ExportedModel(nn.Module):
    """Pixels or features to scores; and, if the model is calibrated, to probabilities and OOD flags."""

    means: Tensor
    threshold: Tensor

    def __init__(self, model: Model, candidates: Candidates, encoders: Sequence[nn.Module]) -> None:
        super().__init__()
        self.encoders, self.classifier = nn.ModuleList(encoders), model.classifier_for(candidates).float()
        self.inverse_temperature = model.inverse_temperature
        self.outputs = ["scores"]
        if model.inverse_temperature and model.ood_detector:
            self.outputs += ["probabilities", "unfamiliar"]
            self.register_buffer("means", model.ood_detector.means)
            self.register_buffer("threshold", model.ood_detector.threshold)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        blocks = [encoder(given) for encoder, given in zip(self.encoders, inputs, strict=True)]
        features = torch.cat(blocks, dim=1) if len(blocks) > 1 else blocks[0]
        scores = self.classifier(features)
        if self.inverse_temperature is None:
            return (scores,)
        detector = OODDetector(self.means, self.threshold)
        unfamiliar = detector.is_ood(unit_rows(features, self.classifier.blocks))
        return scores, (self.inverse_temperature * scores).softmax(1), unfamiliar


def check_destination(path: Path) -> None:
    if path.suffix.lower() not in SUFFIXES or path.is_dir():
        raise InputError(f"{path}: name a file that ends in {' or '.join(SUFFIXES)}.")
    if path.suffix.lower() == ".onnx" and importlib.util.find_spec("onnxscript") is None:
        raise InputError("Writing ONNX needs an extra. In the project's folder: pip install -e '.[onnx]'")


def export(
    model: Model,
    candidates: Candidates,
    path: Path,
    backbones: Sequence[Backbone],
    trusted_target: str | None,
) -> dict[str, Any]:
    """Write a model as one file.

    Parameters
    ----------
    model : Model
        What is exported.
    candidates : Candidates
        The C classes of its output, (batch, C).
    path : Path
        Its suffix, .onnx or .pt2, chooses the format.
    backbones : list of Backbone
        Each takes an input of pixels (batch, 3, height, width). With none, the input is features (batch, D).
    trusted_target : str or None
        The backbone's own code, if the user has agreed to run it.

    Returns
    -------
    dict
        The facts that are stored in the file: the classes, the input, its preprocessing and the outputs.
    """
    check_destination(path)
    encoders = [Encoder(backbone, trusted_target) for backbone in backbones]
    module = ExportedModel(model, candidates, encoders or [nn.Identity()]).cpu().eval().requires_grad_(False)
    inputs: list[dict[str, Any]] = [
        {"name": f"pixels_{number}" if number > 1 else "pixels", "shape": ["batch", 3, *backbone.input_size]}
        for number, backbone in enumerate(backbones, 1)
    ] or [{"name": "features", "shape": ["batch", model.feature_width]}]
    steps = [_preprocessing(backbone) for backbone in backbones]
    facts: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "classes": candidates.labels,
        "input": inputs[0],
        "preprocessing": steps[0] if steps else None,
        "outputs": module.outputs,
    }
    if len(backbones) > 1:  # Each frames a photo in its own way.
        facts["inputs"] = [given | {"preprocessing": each} for given, each in zip(inputs, steps, strict=True)]
    # A batch of one would be taken for a constant.
    examples = tuple(torch.ones(2, *given["shape"][1:], device="cpu") for given in inputs)
    shapes = (tuple({0: torch.export.Dim.DYNAMIC} for _ in inputs),)
    with _staged(path) as staged, _quietly():
        try:
            program = torch.export.export(module, examples, dynamic_shapes=shapes)
            _write(program, facts, staged)
        except OSError:
            raise
        except Exception as error:  # The backbone may be anyone's code.
            cause = brief(error.__cause__ or error, 300)
            way_out = " The classifier alone can be exported, from features." if backbones else ""
            raise InputError(f"{path}: PyTorch cannot export this model ({cause}).{way_out}") from error
    return facts


@contextmanager
def _staged(path: Path) -> Iterator[Path]:
    """Yield `path`'s own name in a hidden folder, whose files move beside `path` if the block succeeds.

    Both formats record the name that they are written under, and ONNX puts large weights in a second file.
    """
    with atomic_path(path) as partial:
        try:
            with tempfile.TemporaryDirectory(prefix=".partial-", dir=path.parent) as folder:
                yield Path(folder, path.name)
                Path(folder, path.name).replace(partial)
                for weights in Path(folder).iterdir():
                    with atomic_path(path.with_name(weights.name)) as partial_weights:
                        weights.replace(partial_weights)
                        path.unlink(missing_ok=True)  # An earlier export must never run on these weights.
                    log.warning("%s keeps its weights in %s. Keep the two in one folder.", path, weights.name)
        except OSError as error:
            if ".partial-" in str(error.filename):
                error.filename = str(path)
            raise


def _write(program: torch.export.ExportedProgram, facts: dict[str, Any], path: Path) -> None:
    """Without the exporters' stack traces, which hold this machine's paths."""
    if path.suffix.lower() == ".pt2":
        for part in program.graph_module.modules():
            if isinstance(part, torch.fx.GraphModule):
                for node in part.graph.nodes:
                    node.meta.pop("stack_trace", None)
        torch.export.save(program, path, extra_files={METADATA_KEY: json.dumps(facts)})
        return
    inputs = [given["name"] for given in facts.get("inputs", [facts["input"]])]
    names = {"input_names": inputs, "output_names": facts["outputs"]}
    shapes = (tuple({0: "batch"} for _ in inputs),)
    converted = torch.onnx.export(program, dynamo=True, dynamic_shapes=shapes, verbose=False, **names)
    assert converted is not None
    graphs: list[Any] = [converted.model.graph, *converted.model.functions.values()]
    for graph in graphs:
        for operation in graph.all_nodes():
            operation.metadata_props.clear()
    converted.model.metadata_props[METADATA_KEY] = json.dumps(facts)
    converted.save(path, external_data=False)


def _preprocessing(backbone: Backbone) -> dict[str, Any]:
    """What the caller does to a photo. The mean and the standard deviation are inside the graph."""
    steps: dict[str, Any] = {
        "colours": "RGB, as float32 from 0 to 1",
        "resize": backbone.resize,
        "resized_sides": "both" if backbone.squash else "longer" if backbone.pad else "shorter",
        "interpolation": backbone.interpolation,
        "crop": backbone.crop,
    }
    if backbone.crop_width:
        steps |= {"resize_width": backbone.resize_width, "crop_width": backbone.crop_width}
    if backbone.pad or backbone.resize < backbone.crop:
        steps["padding"] = list(backbone.padding_colour)
    return steps


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters log their own progress, and warn of their own internals."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
