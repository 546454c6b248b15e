"""What `synczsl predict` does: inputs to features, features to ranked classes, and those to text."""

import json
import logging
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import closing
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch

import synczsl.methods  # noqa: F401  (defines the scorers that a model file may hold)
from synczsl.data.dataset import FeatureRows
from synczsl.data.formats.features import FEATURE_SUFFIXES, open_features
from synczsl.data.names import find_names
from synczsl.data.photos import PhotoFiles, find_photos
from synczsl.data.streaming import stream
from synczsl.errors import InputError
from synczsl.features.backbone import Backbone
from synczsl.features.extract import extract
from synczsl.model.classifier import Model, SynthesizedClassifier
from synczsl.model.file import load_model
from synczsl.model.new_classes import read_new_classes
from synczsl.reporting.progress_bars import ProgressBars
from synczsl.reporting.tables import render, show
from synczsl.runtime.devices import choose_device
from synczsl.runtime.files import write_text
from synczsl.solvers.rows import block_rows

log = logging.getLogger(__name__)

Prediction = dict[str, Any]


@torch.no_grad()
def classify(options: Namespace) -> None:
    device = choose_device(options.device)
    model = load_model(options.run, device)
    classes, classifier = _candidates(model, options)

    predictions: list[Prediction] = []
    for names, features in _features(model, options, device):
        size = block_rows(max(len(classes), model.feature_width), device)
        for rows, block in stream(features, np.arange(len(names)), size, device):
            top = classifier(block).topk(min(options.top, len(classes)))
            for row, places, scores in zip(rows, top.indices.tolist(), top.values.tolist(), strict=True):
                ranked = zip(places, scores, strict=True)
                best = [{"class": classes[place], "score": float(f"{score:.6g}")} for place, score in ranked]
                predictions.append({"input": names[row], "top": best})

    text = _formatted(predictions, options.format)
    if options.out:
        write_text(options.out, text)
        show(f"Wrote the predictions for {len(predictions):,} inputs to {options.out}.\n")
    else:
        show(text)


def _candidates(model: Model, options: Namespace) -> tuple[list[str | int], SynthesizedClassifier]:
    """The model's own classes; or those of --classes, which --among adds the model's own to."""
    places = model.candidates(None if options.among is None else options.among == "all")
    names: Sequence[str] = []
    descriptions, seen = model.descriptions[:0], model.seen[:0]
    if options.classes:
        names, descriptions, seen = read_new_classes(model, options.classes, options.word_vectors)
        described_anew = find_names(names, list(map(str, model.classes)), str(options.classes)).values()
        places = sorted(set(places) - set(described_anew)) if options.among else []
    classes = [*names, *(model.classes[place] for place in places)]
    if not classes:
        raise InputError(f"{options.run} has no unseen classes; describe some with --classes FILE.")
    if len(classes) == 1:
        log.warning("%r is the only class to choose from; --among all adds the others.", classes[0])
    return classes, model.classifier(
        torch.cat([descriptions, model.descriptions[places]]), torch.cat([seen, model.seen[places]])
    )


def _files(inputs: Sequence[Path]) -> Iterator[Path]:
    for path in inputs:
        if not path.exists():
            raise InputError(f"{path} does not exist.")
        photos = find_photos(path) if path.is_dir() else []
        if path.is_dir() and not photos and not any(path.glob("*.npy")):
            raise InputError(f"{path} holds no photos, and no .npy shards.")
        yield from photos or [path]


def _holds_features(path: Path) -> bool:
    return path.is_dir() or path.suffix.lower() in FEATURE_SUFFIXES


def _features(
    model: Model, options: Namespace, device: torch.device
) -> Iterator[tuple[list[str], FeatureRows]]:
    """Names and features, in the order of the inputs. A feature file's rows are named file:1, file:2, …"""
    for are_features, group in groupby(list(_files(options.inputs)), _holds_features):
        paths = list(group)
        if not are_features:
            yield [_name(path) for path in paths], _extracted(paths, model, options, device)
        for path in paths if are_features else ():
            features = _stored(path, model.feature_width)
            yield [f"{_name(path)}:{row}" for row in range(1, features.shape[0] + 1)], features


def _name(path: Path) -> str:
    """A file's name need not be valid text."""
    return str(path).encode(errors="backslashreplace").decode()


def _stored(path: Path, width: int) -> FeatureRows:
    features = open_features(path)
    if path.suffix.lower() == ".mat" and features.shape[0] == width:  # MATLAB's D × N, or too square to tell
        features = open_features(path, features.shape[1])
    if features.shape[1] != width:
        raise InputError(f"{path} has rows of {features.shape[1]:,} features, but the model takes {width:,}.")
    return features


def _extracted(photos: list[Path], model: Model, options: Namespace, device: torch.device) -> FeatureRows:
    if model.backbone is None:
        raise InputError(
            f"{photos[0]} cannot be classified: the model was trained on stored features and knows no "
            f"backbone. Give it features made in the same way, in a {', '.join(FEATURE_SUFFIXES)} file."
        )
    backbone = Backbone.from_dict(model.backbone)
    backbone = backbone.with_weights(options.weights) if options.weights else backbone
    with closing(ProgressBars()) as bars:
        return extract(
            PhotoFiles(photos), backbone, device, None, trusted_target=options.backbone, report=bars.report
        )


def _formatted(predictions: list[Prediction], style: str) -> str:
    if style == "json":
        return json.dumps(predictions, indent=2, ensure_ascii=False) + "\n"
    rows = [
        [prediction["input"], rank, guess["class"], guess["score"]]
        for prediction in predictions
        for rank, guess in enumerate(prediction["top"], 1)
    ]
    return render(["input", "rank", "class", "score"], rows, "csv" if style == "csv" else "text")
