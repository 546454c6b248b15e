"""Parquet tables, through the optional pyarrow."""

from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.formats.cells import Column, text_of
from synczsl.data.formats.guards import check_memory, reading
from synczsl.errors import InputError

_KIND = "a Parquet file"


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet"


def read_parquet(path: Path) -> tuple[list[str] | None, np.ndarray, list[Column]]:
    """The headings and the (N, D) values of the columns of numbers, and the other columns.

    Where one column holds a vector on each row, those are the values, and they have no headings.
    """
    columns = _arrays(path)
    vectors = [name for name, own in columns.items() if isinstance(own[0], np.ndarray)]
    numeric = vectors or [name for name, own in columns.items() if own.dtype.kind in "biuf"]
    if len(vectors) > 1 or not numeric:
        raise InputError(f"{path} must have columns of numbers, or one column of vectors.")
    others = [_as_text(name, own) for name, own in columns.items() if name not in numeric]
    with reading(path, f"{_KIND} whose vectors are numbers, all of one length"):
        if vectors:
            return None, np.stack(list(columns[vectors[0]])).astype(np.float64), others
        return numeric, np.column_stack([columns[name] for name in numeric]).astype(np.float64), others


def read_parquet_lists(path: Path) -> list[Column]:
    return [_as_text(name, own) for name, own in _arrays(path).items()]


def _arrays(path: Path) -> dict[str, np.ndarray]:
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
        # pandas stores its index as a column of this name.
        names = ["index" if name.startswith("__index_level_") else name for name in table.column_names]
        return {name: column.to_numpy() for name, column in zip(names, table.columns, strict=True)}


def _as_text(name: str, values: np.ndarray) -> Column:
    def text(value: Any) -> str:
        return "" if value is None else text_of(value)

    return Column(name, [text(value) for value in values.tolist()])
