"""Ranked classes as a table, CSV or JSON, a block of inputs at a time."""

import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from synczsl.data.dataset import Label
from synczsl.data.names import listed
from synczsl.inputs.batches import RowNames, ids_of
from synczsl.model.classifier import Block, TopK
from synczsl.reporting.tables import csv_cell, render, rounded

log = logging.getLogger(__name__)

MOST_NAMED = 3
HEADER = ("input", "rank", "class", "score", "probability", "unfamiliar")


def formatted(
    blocks: Iterable[Block], labels: Sequence[Label], style: str, details: bool, with_ids: bool = False
) -> Iterator[str]:
    """Pieces of text that make up the whole output.

    Parameters
    ----------
    blocks : iterable of Block
        Each has the names of N inputs, and their `TopK` of shape (N, K).
    labels : sequence
        The candidate classes, which `TopK.places` indexes.
    style : {"table", "csv", "json"}
        A table's columns are aligned within each block.
    details : bool
        Add each class's probability, and whether the input is unfamiliar.
    with_ids : bool
        Add what each input's own file calls it, which is blank where it has no id.
    """
    header = list(HEADER if details else HEADER[:4])
    if with_ids:
        header.append("id")
    for number, (names, top_k) in enumerate(blocks):
        is_first = number == 0
        ids = (ids_of(names) or [""] * len(names)) if with_ids else ()
        if style == "csv":
            lines = _csv_lines(names, ids, labels, top_k, details)
            yield render(header, [], "csv") + lines if is_first else lines
        elif style == "json":
            records = json.dumps(_records(names, ids, labels, top_k, details), indent=2, ensure_ascii=False)
            yield ("[" if is_first else ",") + records.removeprefix("[").removesuffix("\n]")
        else:
            table = render(header, _rows(_records(names, ids, labels, top_k, details)), "text")
            yield table if is_first else table.partition("\n")[2]
    if style == "json":
        yield "\n]\n"


def _records(
    names: Sequence[str], ids: Sequence[str], labels: Sequence[Label], top_k: TopK, details: bool
) -> list[dict[str, Any]]:
    records = []
    for name, places, scores, probabilities, unfamiliar in zip(names, *top_k, strict=True):
        top = [{"class": labels[at], "score": rounded(x, 6)} for at, x in zip(places, scores, strict=True)]
        record: dict[str, Any] = {"input": name, "top": top}
        if details:
            record["unfamiliar"] = bool(unfamiliar)
            for guess, probability in zip(top, probabilities, strict=True):
                guess["probability"] = rounded(probability, 6)
        records.append(record)
    for record, row_id in zip(records, ids, strict=False):
        record["id"] = row_id
    return records


def _rows(records: list[dict[str, Any]]) -> list[list[Any]]:
    rows = []
    for record in records:
        marks = [str(record["unfamiliar"]).lower()] if "unfamiliar" in record else []
        if "id" in record:
            marks.append(record["id"])
        for rank, guess in enumerate(record["top"], 1):
            rows.append([record["input"], rank, *guess.values(), *marks])
    return rows


def _csv_lines(
    names: Sequence[str], ids: Sequence[str], labels: Sequence[Label], top_k: TopK, details: bool
) -> str:
    """Each name and class is escaped once, and NumPy lays the pieces out, for millions of lines."""
    inputs, top = top_k.places.shape
    columns: list[Any] = [
        np.array(_name_cells(names), dtype=object)[:, None],
        np.array([f",{rank}," for rank in range(1, top + 1)], dtype=object),
        np.array([f"{csv_cell(label)}," for label in labels], dtype=object)[top_k.places],
        _number_cells(top_k.scores),
    ]
    if details:
        marks = np.array([",false", ",true"], dtype=object)[top_k.unfamiliar.astype(int)]
        columns += [",", _number_cells(top_k.probabilities), marks[:, None]]
    if ids:
        cells = [f",{csv_cell(name)}" if name else "," for name in ids]
        columns.append(np.array(cells, dtype=object)[:, None])
    pieces = np.empty((inputs, top, len(columns) + 1), dtype=object)
    for place, column in enumerate([*columns, "\n"]):
        pieces[:, :, place] = column
    return "".join(pieces.ravel().tolist())


def _name_cells(names: Sequence[str]) -> list[str]:
    if not isinstance(names, RowNames):
        return [csv_cell(name) for name in names]
    before, _, after = csv_cell(f"{names.file}:").rpartition(":")
    return [f"{before}:{number}{after}" for number in names.numbers]


def _number_cells(values: np.ndarray) -> np.ndarray:
    """As `str(rounded(value, 6))`, which differs from the format %.6g only in writing out whole numbers."""
    flat = values.ravel()
    cells = ("%.6g " * len(flat) % tuple(flat.tolist())).split()
    for place in np.flatnonzero(np.abs(flat - flat.round()) <= 1e-5 * np.abs(flat)):
        cells[place] = str(float(cells[place]))
    return np.array(cells, dtype=object).reshape(values.shape)


def naming_unfamiliar(blocks: Iterable[Block]) -> Iterator[Block]:
    """Pass `blocks` on, and after the last one warn of the inputs that were out of distribution."""
    first: list[str] = []
    count = 0
    for names, top_k in blocks:
        rows = np.flatnonzero(top_k.unfamiliar).tolist()
        first += [names[row] for row in rows[: MOST_NAMED - len(first)]]
        count += len(rows)
        yield names, top_k
    if count:
        more = f" and {count - len(first):,} more" if count > len(first) else ""
        log.warning("Unlike anything in training: %s%s. --details marks them.", listed(first), more)
