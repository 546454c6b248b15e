"""What `synczsl predict` does: inputs to features, features to ranked classes, and those to text."""

import logging
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch

from synczsl.cli.opened import Batch, OpenedModel
from synczsl.data.names import listed
from synczsl.data.photos import all_faults
from synczsl.errors import InputError
from synczsl.model.classifier import Candidates, Model
from synczsl.model.top_k import TopK, top_k_blocks
from synczsl.model.transductive import adapt, check_batch
from synczsl.reporting import page
from synczsl.reporting.predictions import Block, formatted
from synczsl.reporting.tables import show
from synczsl.runtime.files import atomic_path

log = logging.getLogger(__name__)

MOST_LINES = 50_000  # that are formatted at once
STRANGERS_NAMED = 3


@torch.no_grad()
def classify(options: Namespace) -> None:
    opened = OpenedModel(options)
    model, candidates = opened.model, opened.candidates()
    batches, is_page = list(opened.batches(options.inputs)), options.format == "html"
    count = sum(len(batch.names) for batch in batches)
    if is_page:
        page.check_size(count)
    if options.details or is_page:
        model.checked_calibration()
    if options.adapt:
        check_batch(count, model, len(candidates.labels))

    read = [opened.readable(batch) for batch in batches]
    batches, faults = [batch for batch, _ in read if batch.names], [fault for _, own in read for fault in own]
    if not batches:
        raise InputError(all_faults(faults))
    if options.adapt:
        rows = np.concatenate([opened.features(batch)[np.arange(len(batch.names))] for batch in batches])
        candidates = adapt(model, candidates, torch.as_tensor(rows, device=opened.device), even=options.even)
        log.info("These predictions are transductive: each depends on all %d inputs.", len(rows))

    blocks = _judged(opened, candidates, batches, max(options.top, 2) if is_page else options.top)
    if is_page:
        pieces: Iterable[str] = [_page(model, candidates, batches, list(blocks))]
    else:
        blocks = blocks if options.details else _warning_of_strangers(blocks)
        pieces = formatted(blocks, candidates.labels, options.format, options.details)
    _write(pieces, options.out)
    if options.out:
        show(f"Wrote the predictions for {count - len(faults):,} inputs to {options.out}.\n")
    if faults:
        raise InputError(f"The other inputs were classified, but {all_faults(faults)}")


def _judged(
    opened: OpenedModel, candidates: Candidates, batches: Sequence[Batch], top: int
) -> Iterator[Block]:
    classifier = opened.model.classifier_for(candidates)
    most_rows = MOST_LINES // min(top, len(candidates.labels)) + 1
    for batch in batches:
        done = 0
        for top_k in top_k_blocks(opened.model, classifier, opened.features(batch), top, most_rows):
            yield batch.names[done : done + len(top_k.places)], top_k
            done += len(top_k.places)


def _warning_of_strangers(blocks: Iterable[Block]) -> Iterator[Block]:
    """The same blocks; after the last, a warning names the unfamiliar inputs."""
    first: list[str] = []
    count = 0
    for names, top_k in blocks:
        rows = np.flatnonzero(top_k.unfamiliar).tolist()
        first += [names[row] for row in rows[: STRANGERS_NAMED - len(first)]]
        count += len(rows)
        yield names, top_k
    if count:
        more = f" and {count - len(first):,} more" * (count > len(first))
        log.warning("Unlike anything in training: %s%s. --details marks them.", listed(first), more)


def _page(model: Model, candidates: Candidates, batches: Sequence[Batch], blocks: Sequence[Block]) -> str:
    photos: list[Path | None] = []
    for batch in batches:
        photos += batch.photos or [None] * len(batch.names)
    names = [name for own, _ in blocks for name in own]
    return page.prediction_page(model, candidates, names, photos, TopK.joined([own for _, own in blocks]))


def _write(pieces: Iterable[str], out: Path | None) -> None:
    if out is None:
        for piece in pieces:
            show(piece)
        return
    with atomic_path(out) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)
