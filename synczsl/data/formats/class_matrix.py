"""Class descriptions from any table or container, either way round, named inside or by lists beside them."""

import logging
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.formats.attributes import PER_IMAGE, Matrix, read_attribute_table
from synczsl.data.formats.code_pages import code_page, decoded
from synczsl.data.formats.containers import Container, is_container
from synczsl.data.formats.headings import heads_labels
from synczsl.data.formats.listing import Listing
from synczsl.data.formats.npy import finite_float32
from synczsl.data.names import count_known, listed, name_key
from synczsl.errors import InputError

log = logging.getLogger(__name__)

_MATRIX_NAMES = ("attributes", "att", "descriptions", "vectors", "embeddings")
_NAMES_COLUMNS = re.compile("att|predicate|column", re.IGNORECASE)


def read_matrix(path: Path, class_list: Listing | None = None) -> Matrix:
    if is_container(path):
        return _read_container(path)
    return read_attribute_table(path, [*class_list.names, *class_list.keys] if class_list else ())


def as_descriptions(
    matrix: Matrix, known: Sequence[str] = (), classes: Sequence[str] = (), columns: Sequence[str] = ()
) -> Descriptions:
    """One row for each class. Columns with no names are named 1, 2, …

    `known` are class names from elsewhere, which show the way round and the code page. `classes` and
    `columns` are lists that name what the file itself does not.
    """
    matrix = _with_classes_in_rows(matrix, [*known, *classes], classes)
    width = matrix.values.shape[1]
    page = code_page(matrix.path, matrix.rows, [*known, *classes, *columns], matrix.columns)
    names = decoded(matrix.rows, page) or list(classes)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{matrix.path}: the class {listed(repeated)} is named twice.")
    if not matrix.columns and len(columns) not in (0, width):
        log.warning("%s has %d attributes, so the list of %d is left out.", matrix.path, width, len(columns))
    listed_columns = list(columns) if len(set(columns)) == len(columns) == width else []
    numbers = [str(number) for number in range(1, width + 1)]
    return Descriptions(names, matrix.values, decoded(matrix.columns, page) or listed_columns or numbers)


def _with_classes_in_rows(matrix: Matrix, known: Sequence[str], classes: Sequence[str]) -> Matrix:
    height, width = matrix.values.shape
    in_columns = count_known(matrix.columns, known)
    if in_columns > count_known(matrix.rows, known) and (
        not matrix.rows or 2 * in_columns > min(width, len(set(known)))
    ):
        log.info("%s has a column for each class.", matrix.path)
        return matrix.turned()
    if matrix.rows:
        return matrix
    if len(classes) not in (height, width):
        raise InputError(_unnamed(matrix, classes))
    if height == width and not matrix.columns and not np.array_equal(matrix.values, matrix.values.T):
        raise InputError(
            f"{matrix.path} is square, so its classes could be rows or columns. "
            "Save it as a table whose first column names the classes."
        )
    return matrix if len(classes) == height else matrix.turned()


def _unnamed(matrix: Matrix, classes: Sequence[str]) -> str:
    (height, width), first = matrix.values.shape, matrix.values[:, 0]
    if 3 <= width <= 6 and np.all(np.diff(first) >= 0) and 2 < len(set(first)) <= height // 2:
        return f"{matrix.path} has several rows for each number in its first column. {PER_IMAGE}"
    if classes:
        return (
            f"{matrix.path} is {height:,} × {width:,}, but {len(classes):,} classes are listed. {PER_IMAGE}"
        )
    return (
        f"{matrix.path} holds {height:,} × {width:,} values, and no class names. Put the names in its first "
        f"column, or list them in order in classes.txt beside it. {PER_IMAGE}"
    )


def _read_container(path: Path) -> Matrix:
    container = Container(path)
    entries = list(container.entries.values())
    if len(entries) > 2 and all(each.is_vector and each.shape == entries[0].shape for each in entries):
        values = np.stack([container.read(name).ravel() for name in container.entries])  # {class: vector}
        return Matrix(path, _finite(values, path), list(container.entries))
    values = _finite(container.matrix(_MATRIX_NAMES), path)
    lists = [each for each in container.vectors() if len(each.cells) in values.shape]
    headed = [each for each in lists if heads_labels(each.heading) or name_key(each.heading) == "names"]
    texts = [each for each in lists if container.entries[each.heading].dtype.kind == "U"]
    unmarked = [each for each in texts if not _NAMES_COLUMNS.search(each.heading)]
    if not (named := [*(each for each in headed if each in texts), *headed, *unmarked]):
        if not texts or len(set(values.shape)) == 1:
            return Matrix(path, values)
        return Matrix(
            path, values if len(texts[0].cells) == values.shape[1] else values.T, (), texts[0].cells
        )
    matrix = _with_classes_in_rows(Matrix(path, values), (), named[0].cells)
    width = matrix.values.shape[1]
    columns = next((each.cells for each in texts if each != named[0] and len(each.cells) == width), ())
    return replace(matrix, rows=named[0].cells, columns=columns)


def _finite(values: np.ndarray, path: Path) -> np.ndarray:
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"{path} has shape {values.shape}; descriptions must be a matrix of numbers.")
    finite_float32(values, path)
    return values.astype(np.float64)
