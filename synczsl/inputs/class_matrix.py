"""Class descriptions from any table or container, either way round, named inside or by lists beside them."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.findings import say_once
from synczsl.data.names import count_known, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import PER_IMAGE, Matrix, read_attribute_table
from synczsl.inputs.lists import Listing
from synczsl.io.containers import Container, is_container, split_variable
from synczsl.io.headings import heads_labels
from synczsl.io.npy import check_real, finite_float32
from synczsl.io.text import code_page_of_texts, decoded

log = logging.getLogger(__name__)

_MATRIX_NAMES = ("attributes", "att", "descriptions", "vectors", "embeddings")
_NAMES_VECTORS = re.compile("w2v|word|glove|fasttext|bert|clip|text|sent|vec|emb", re.IGNORECASE)
_NAMES_COLUMNS = re.compile("att|predicate|column", re.IGNORECASE)


def read_matrix(
    path: Path, class_list: Listing | None = None, expected: Sequence[str] = (), *, as_vectors: bool = False
) -> Matrix:
    """`path` may be FILE:VARIABLE. `expected` are the columns of a trained model.

    `as_vectors` says that vectors of words or texts are wanted, and not attributes.
    """
    file, variable = split_variable(path)
    if is_container(file):
        return _read_container(file, variable, as_vectors)
    return read_attribute_table(path, [*class_list.names, *class_list.keys] if class_list else (), expected)


def as_descriptions(
    matrix: Matrix,
    known: Sequence[str] = (),
    classes: Sequence[str] = (),
    columns: Sequence[str] = (),
    expected: Sequence[str] = (),
) -> Descriptions:
    """One row for each class. Columns with no names are named 1, 2, …

    `known` are class names from elsewhere, which show the way round and the code page. `classes` and
    `columns` are lists that name what the file itself does not. `expected` are a trained model's columns.
    """
    matrix = _with_classes_in_rows(matrix, [*known, *classes], classes)
    width = matrix.values.shape[1]
    texts = [*matrix.columns, *(value for own in matrix.categories.values() for value in own)]
    page = code_page_of_texts(matrix.path, matrix.rows, [*known, *classes, *columns], texts, expected)
    names = decoded(matrix.rows, page) or list(classes)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{matrix.path}: the class {listed(repeated)} is named twice.")
    if not matrix.columns and len(columns) not in (0, width):
        log.warning("%s has %d attributes, so the list of %d is left out.", matrix.path, width, len(columns))
    listed_columns = list(columns) if len(set(columns)) == len(columns) == width else []
    numbers = [str(number) for number in range(1, width + 1)]
    headings = decoded(matrix.columns, page) or listed_columns or numbers
    categories = {decoded([name], page)[0]: decoded(own, page) for name, own in matrix.categories.items()}
    return Descriptions(names, matrix.values, headings, categories=categories, file=matrix.path)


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


def _read_container(path: Path, variable: str | None, as_vectors: bool) -> Matrix:
    container = Container(path)
    entries = list(container.entries.values())
    is_by_class = len(entries) > 2 and all(x.is_vector and x.shape == entries[0].shape for x in entries)
    if is_by_class and variable is None:
        values = np.stack([container.read(name).ravel() for name in container.entries])  # {class: vector}
        return Matrix(path, _finite(values, path), list(container.entries))
    name = _chosen(container, as_vectors) if variable is None else container.named(variable)
    check_real(container.entries[name].dtype, path)
    matrix, lists = _with_names(container, _finite(container.read(name), path))
    if others := [other for other in container.entries if other != name and other not in lists]:
        has_choice = variable is None and len(_matrices(container)) > 1
        read = f"{path}: the {'vectors' if as_vectors else 'attributes'} are read from {name!r}"
        advice = " To read another, name it with semantic.variable, or as FILE:VARIABLE." * has_choice
        is_doubtful = has_choice and as_vectors and not vector_variables([name])
        say_once(f"{read}, and not from {listed(others, 30)}.{advice}", warn=is_doubtful)
    return matrix


def _matrices(container: Container) -> list[str]:
    numeric = {name: entry for name, entry in container.entries.items() if entry.dtype.kind in "biuf"}
    return [name for name, entry in numeric.items() if len(entry.shape) > 1 and not entry.is_vector]


def vector_variables(names: Iterable[str]) -> list[str]:
    """Those of `names` that plainly stand for vectors of words or texts, such as `att_w2v`."""
    return [name for name in names if _NAMES_VECTORS.search(name)]


def _chosen(container: Container, as_vectors: bool) -> str:
    """The matrix that is named for what is wanted, or else the only one."""
    names = list(container.entries)
    numeric = [name for name in names if container.entries[name].dtype.kind in "biuf"]
    matrices = _matrices(container)
    if as_vectors and vector_variables(matrices):
        names = matrices = vector_variables(matrices)
    usual = [name for wanted in _MATRIX_NAMES for name in names if name.lower() == wanted]
    found = usual[:1] or matrices or (numeric if len(names) > 1 else names)
    if len(found) == 1:
        return found[0]
    if not matrices:
        raise InputError(f"{container.path} holds no full matrix of numbers; save one named 'attributes'.")
    raise InputError(
        f"{container.path} holds several matrices ({listed(matrices)}). Name the right one with "
        f"semantic.variable, or as {container.path.name}:{matrices[0]}."
    )


def _with_names(container: Container, values: np.ndarray) -> tuple[Matrix, list[str]]:
    """The matrix, named by the lists of its lengths, and the variables that those are."""
    path = container.path
    lists = [each for each in container.vectors() if len(each.cells) in values.shape]
    headed = [each for each in lists if heads_labels(each.heading) or name_key(each.heading) == "names"]
    texts = [each for each in lists if container.entries[each.heading].dtype.kind == "U"]
    unmarked = [each for each in texts if not _NAMES_COLUMNS.search(each.heading)]
    if not (named := [*(each for each in headed if each in texts), *headed, *unmarked]):
        if not texts or len(set(values.shape)) == 1:
            return Matrix(path, values), []
        heading, cells = texts[0]
        return Matrix(path, values if len(cells) == values.shape[1] else values.T, (), cells), [heading]
    matrix = _with_classes_in_rows(Matrix(path, values), (), named[0].cells)
    width = matrix.values.shape[1]
    heading, cells = next((x for x in texts if x != named[0] and len(x.cells) == width), ("", ()))
    return replace(matrix, rows=named[0].cells, columns=cells), [named[0].heading, heading]


def _finite(values: np.ndarray, path: Path) -> np.ndarray:
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"{path} has shape {values.shape}; descriptions must be a matrix of numbers.")
    finite_float32(values, path)
    return values.astype(np.float64)
