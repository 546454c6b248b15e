"""A data frame of attributes with categories or unknown cells, read as the same table in a file would be."""

from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.formats.cells import Cell, Row
from synczsl.data.formats.table import Table
from synczsl.data.formats.trait_columns import Traits, read_traits
from synczsl.data.traits import category_columns


def holds_traits(frame: Any, expected: Sequence[str]) -> bool:
    """Whether a pandas `frame` has more than plain numbers, or categories of the `expected` columns."""
    if not (hasattr(frame, "isna") and hasattr(frame, "columns") and frame.size):
        return False
    has_categories = any(category_columns(str(column), expected) for column in frame.columns)
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    return has_categories or not is_numeric or bool(frame.isna().any(axis=None))


def frame_traits(frame: Any, expected: Sequence[str]) -> Traits:
    columns = [str(column) for column in frame.columns]
    cells = np.where(frame.isna(), "NA", frame.to_numpy(dtype=object))
    rows = [Row(number, list(map(_cell, own))) for number, own in enumerate(cells, 1)]
    return read_traits(
        Table(Path("descriptions"), ",", columns, rows, range(len(columns))), columns, expected
    )


def _cell(value: object) -> Cell:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number else " ".join(str(value).split())  # type: ignore[arg-type]
