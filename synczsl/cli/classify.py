"""What `synczsl predict` does: inputs to features, features to ranked classes, and those to text."""

import json
import logging
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from synczsl.cli.opened import OpenedModel
from synczsl.data.names import listed
from synczsl.data.photos import all_faults
from synczsl.errors import InputError
from synczsl.model.adapt import adapt, check_batch
from synczsl.model.classifier import Label
from synczsl.model.verdicts import Verdicts, judge
from synczsl.reporting import page
from synczsl.reporting.tables import render, show
from synczsl.runtime.files import write_text

log = logging.getLogger(__name__)


@torch.no_grad()
def classify(options: Namespace) -> None:
    opened = OpenedModel(options)
    model, candidates = opened.model, opened.candidates()
    batches = list(opened.batches(options.inputs))
    names = [name for batch in batches for name in batch.names]
    is_page = options.format == "html"
    if is_page:
        page.check_size(len(names))
    if options.details or is_page:
        model.checked_confidence()
    if options.adapt:
        check_batch(len(names), model, len(candidates.labels))

    read = [opened.readable(batch) for batch in batches]
    faults = [fault for _, own in read for fault in own]
    batches = [batch for batch, _ in read if batch.names]
    if not batches:
        raise InputError(all_faults(faults))
    names = [name for batch in batches for name in batch.names]
    features = [opened.features(batch) for batch in batches]
    if options.adapt:
        rows = np.concatenate([own[np.arange(own.shape[0])] for own in features])
        candidates = adapt(model, candidates, torch.as_tensor(rows, device=opened.device), even=options.even)
        log.info("These predictions are transductive: each depends on all %d inputs.", len(names))
    classifier, top = model.classifier_for(candidates), max(options.top, 2) if is_page else options.top
    verdicts = Verdicts.joined([judge(model, classifier, own, top) for own in features])

    if is_page:
        photos: list[Path | None] = []
        for batch in batches:
            photos += batch.photos or [None] * len(batch.names)
        text = page.prediction_page(model, candidates, names, photos, verdicts)
    else:
        text = _formatted(_records(names, candidates.labels, verdicts, options.details), options.format)
    if options.out:
        write_text(options.out, text)
        show(f"Wrote the predictions for {len(names):,} inputs to {options.out}.\n")
    else:
        show(text)
    if verdicts.unfamiliar.any() and not (options.details or is_page):
        strangers = [names[row] for row in np.flatnonzero(verdicts.unfamiliar)]
        log.warning("Unlike anything in training: %s. --details marks them.", listed(strangers, 3))
    if faults:
        raise InputError(f"The other inputs were classified, but {all_faults(faults)}")


def _records(
    names: Sequence[str], labels: Sequence[Label], verdicts: Verdicts, details: bool
) -> list[dict[str, Any]]:
    records = []
    for name, places, scores, probabilities, unfamiliar in zip(names, *verdicts, strict=True):
        top = [{"class": labels[at], "score": _rounded(x)} for at, x in zip(places, scores, strict=True)]
        record: dict[str, Any] = {"input": name, "top": top}
        if details:
            record["unfamiliar"] = bool(unfamiliar)
            for guess, probability in zip(top, probabilities, strict=True):
                guess["probability"] = _rounded(probability)
        records.append(record)
    return records


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _formatted(records: list[dict[str, Any]], style: str) -> str:
    if style == "json":
        return json.dumps(records, indent=2, ensure_ascii=False) + "\n"
    rows = []
    for record in records:
        marks = [str(record["unfamiliar"]).lower()] if "unfamiliar" in record else []
        rows += [
            [record["input"], rank, *guess.values(), *marks] for rank, guess in enumerate(record["top"], 1)
        ]
    header = ["input", "rank", "class", "score", "probability", "unfamiliar"][: len(rows[0])]
    return render(header, rows, "csv" if style == "csv" else "text")
