"""Parquet tables, through the optional pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np

from synczsl.errors import InputError
from synczsl.io.cell_grid import Cell, Column, Expect, Grid, NumberTable, numbered, text_of
from synczsl.io.guards import check_memory, reading

_KIND = "a Parquet file"
_UNNAMED_INDEX = "__index_level_0__"


def parse(path: Path, expect: Expect) -> Grid:
    columns, _ = _arrays(path)
    cells = [map(_cell, array.tolist()) for array in columns.values()]
    return Grid(path, numbered(zip(*cells, strict=True)), list(columns))


def parse_numbers(path: Path) -> NumberTable:
    """Where one column holds a vector on each row, those are the values, and they have no headings."""
    columns, index = _arrays(path)
    vectors = [name for name, array in columns.items() if isinstance(array[0], np.ndarray)]
    scalars = [name for name, array in columns.items() if array.dtype.kind in "biuf" and name not in index]
    numeric = vectors or scalars
    if len(vectors) > 1 or not numeric:
        raise InputError(f"{path} must have columns of numbers, or one column of vectors.")
    texts = {name: array.tolist() for name, array in columns.items() if name not in numeric}
    others = [Column(name, [text_of(_cell(value)) for value in values]) for name, values in texts.items()]
    with reading(path, f"{_KIND} whose vectors are numbers, all of one length"):
        if vectors:
            return NumberTable(None, np.stack(list(columns[vectors[0]])).astype(np.float64), others, [])
        values = np.column_stack([columns[name] for name in numeric]).astype(np.float64)
    return NumberTable(numeric, values, others, list(columns))


def _arrays(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns, and the names of those that were a data frame's index."""
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path} needs pyarrow. In the project's folder: pip install '.[parquet]'") from None
    with reading(path, _KIND), parquet.ParquetFile(path) as file:
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        check_memory(path, 24 * values)  # Arrow's copy, NumPy's, and the matrix
        table = file.read()
        if not table.num_rows:
            raise InputError(f"{path} has no rows.")
        if len(set(table.column_names)) < table.num_columns:
            raise InputError(f"{path} has two columns of one name. Rename one.")
        columns = {name: table[name].to_numpy() for name in table.column_names}
        levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
        for level in levels:  # Of an evenly spaced index, pandas stores only the ends and the step.
            if isinstance(level, dict) and level["name"] is not None:
                numbers = range(level["start"], level["stop"], level["step"])
                if len(numbers) == table.num_rows:
                    columns.setdefault(str(level["name"]), np.array(numbers))
        index = [name for name in columns if name in levels or name not in table.column_names]
    if _UNNAMED_INDEX in columns and "index" not in columns:
        columns = {"index" if name == _UNNAMED_INDEX else name: array for name, array in columns.items()}
        index.append("index")
    return columns, index


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return "" if np.isnan(value) else value
    return "" if value is None else text_of(value)
