"""Class descriptions from any table or container, either way round, named inside or by lists beside them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import Descriptions
from synczsl.data.findings import say_once, warn_once
from synczsl.data.names import count_known, listed, name_key
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import PER_IMAGE, Matrix, read_attribute_table
from synczsl.inputs.column_roles import Listing
from synczsl.io.cell_grid import Column
from synczsl.io.containers import Container, is_container, split_variable
from synczsl.io.headings import heads_labels
from synczsl.io.npy import check_real, finite_float32
from synczsl.io.text import code_page_of_texts, decoded

_MATRIX_NAMES = ("attributes", "att", "descriptions", "vectors", "embeddings")
_NAMES_VECTORS = re.compile("w2v|word|glove|fasttext|bert|clip|text|sent|vec|emb", re.IGNORECASE)
_NAMES_COLUMNS = re.compile("att|predicate|column", re.IGNORECASE)


def read_matrix(
    path: Path,
    class_list: Listing | None = None,
    expected: Sequence[str] = (),
    known: Sequence[str] = (),
    *,
    as_vectors: bool = False,
) -> Matrix:
    """`path` may be FILE:VARIABLE. `expected` are a trained model's columns, and `known` others' classes.

    `as_vectors` says that vectors of words or texts are wanted, and not attributes.
    """
    file, variable = split_variable(path)
    if is_container(file):
        return _read_container(Container(file), variable, as_vectors)
    listed_classes = [*class_list.names, *class_list.keys] if class_list else ()
    return read_attribute_table(path, listed_classes, expected, known)


def as_descriptions(
    matrix: Matrix,
    known: Sequence[str] = (),
    classes: Sequence[str] = (),
    columns: Sequence[str] = (),
    expected: Sequence[str] = (),
) -> Descriptions:
    """One row for each class. Columns with no names are named 1, 2, …

    Parameters
    ----------
    matrix
        As its file holds it: (classes, columns), or the other way round.
    known
        Class names from elsewhere, which show the way round and the code page.
    classes, columns
        Lists that name what the file itself does not.
    expected
        A trained model's columns.
    """
    matrix = _with_classes_in_rows(matrix, [*known, *classes], classes)
    width = matrix.values.shape[1]
    texts = [*matrix.columns, *(value for values in matrix.categories.values() for value in values)]
    page = code_page_of_texts(matrix.path, matrix.rows, [*known, *classes, *columns], texts, expected)
    names = decoded(matrix.rows, page) or list(classes)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        where = matrix.path if matrix.rows else f"The list of classes beside {matrix.path}"
        raise InputError(f"{where}: the class {listed(repeated)} is named twice.")
    if not matrix.columns and len(columns) not in (0, width):
        warn_once(f"{matrix.path} has {width} attributes, so the list of {len(columns)} is left out.")
    listed_columns = list(columns) if len(set(columns)) == len(columns) == width else []
    numbers = [str(number) for number in range(1, width + 1)]
    headings = decoded(matrix.columns, page) or listed_columns or numbers
    categories = {decoded([name], page)[0]: decoded(each, page) for name, each in matrix.categories.items()}
    return Descriptions(names, matrix.values, headings, categories=categories, file=matrix.path)


def _with_classes_in_rows(matrix: Matrix, known: Sequence[str], classes: Sequence[str]) -> Matrix:
    height, width = matrix.values.shape
    in_columns = count_known(matrix.columns, known)
    are_most = 2 * in_columns > min(width, len(set(known)))
    if in_columns > count_known(matrix.rows, known) and (are_most or not matrix.rows):
        say_once(f"{matrix.path} has a column for each class.")
        return matrix.turned()
    if matrix.rows:
        return matrix
    if len(classes) not in (height, width):
        raise InputError(_unnamed(matrix, classes))
    if height == width and not matrix.columns and not np.array_equal(matrix.values, matrix.values.T):
        advice = "Save it as a table whose first column names the classes."
        raise InputError(f"{matrix.path} is square, so its classes could be rows or columns. {advice}")
    return matrix if len(classes) == height else matrix.turned()


def _unnamed(matrix: Matrix, classes: Sequence[str]) -> str:
    (height, width), first = matrix.values.shape, matrix.values[:, 0]
    if 3 <= width <= 6 and np.all(np.diff(first) >= 0) and 2 < len(set(first)) <= height // 2:
        return f"{matrix.path} has several rows for each number in its first column. {PER_IMAGE}"
    shape = f"{height:,} × {width:,}"
    if classes:
        return f"{matrix.path} is {shape}, but {len(classes):,} classes are listed. {PER_IMAGE}"
    advice = "Put the names in its first column, or list them in order in classes.txt beside it."
    return f"{matrix.path} holds {shape} values, and no class names. {advice} {PER_IMAGE}"


def default_matrix(container: Container) -> Matrix | None:
    """What the file gives where no variable is named, unless that is in doubt. Nothing is said of it."""
    if _is_by_class(container):
        return _by_class(container)
    names = container.candidates(_MATRIX_NAMES)
    return _with_names(container, names[0])[0] if len(names) == 1 else None


def names_in(container: Container, variable: str | None) -> Sequence[str]:
    """The classes that the file names for its `variable`, or else for its attributes or its vectors."""
    if variable is None and (matrix := default_matrix(container)):
        return matrix.rows
    matrix, _ = _with_names(container, _chosen(container, variable, as_vectors=True))
    return matrix.rows


def _read_container(container: Container, variable: str | None, as_vectors: bool) -> Matrix:
    if variable is None and _is_by_class(container):
        return _by_class(container)
    name = _chosen(container, variable, as_vectors)
    matrix, lists = _with_names(container, name)
    if others := [other for other in container.entries if other != name and other not in lists]:
        has_choice = variable is None and len(container.matrices) > 1
        read = f"{container.path}: the {'vectors' if as_vectors else 'attributes'} are read from {name!r}"
        how = " To read another, name it with semantic.variable, or as FILE:VARIABLE." if has_choice else ""
        is_doubtful = has_choice and as_vectors and not vector_variables([name])
        say_once(f"{read}, and not from {listed(others, 30)}.{how}", warn=is_doubtful)
    return matrix


def _is_by_class(container: Container) -> bool:
    """Whether it is {class: vector}."""
    entries = list(container.entries.values())
    return len(entries) > 2 and all(entry.is_vector and entry.shape == entries[0].shape for entry in entries)


def _by_class(container: Container) -> Matrix:
    values = np.stack([container.read(name).ravel() for name in container.entries])
    return Matrix(container.path, _finite(values, container.path), list(container.entries))


def _chosen(container: Container, variable: str | None, as_vectors: bool) -> str:
    """The `variable`; or else the matrix that is named for what is wanted, or the only one."""
    among = vector_variables(container.matrices) if as_vectors else ()
    how = "Name the right one with semantic.variable, or as"
    return container.main_array(variable, _MATRIX_NAMES, among, how)


def vector_variables(names: Iterable[str]) -> list[str]:
    """Those of `names` that plainly stand for vectors of words or texts, such as `att_w2v`."""
    return [name for name in names if _NAMES_VECTORS.search(name)]


def _with_names(container: Container, name: str) -> tuple[Matrix, list[str]]:
    """The matrix `name`, named by the lists of its lengths, and the variables that those are."""
    path = container.path
    check_real(container.entries[name].dtype, path)
    values = _finite(container.read(name), path)
    lists = [each for each in container.vectors() if len(each.cells) in values.shape]
    headed = [each for each in lists if heads_labels(each.heading) or name_key(each.heading) == "names"]
    texts = [each for each in lists if container.entries[each.heading].dtype.kind == "U"]
    unmarked = [each for each in texts if not _NAMES_COLUMNS.search(each.heading)]
    classes = next(iter([*(each for each in headed if each in texts), *headed, *unmarked]), None)
    if classes is None:
        if not texts or len(set(values.shape)) == 1:
            return Matrix(path, values), []
        columns = texts[0]
        values = values if len(columns.cells) == values.shape[1] else values.T
        return Matrix(path, values, (), columns.cells), [columns.heading]
    matrix = _with_classes_in_rows(Matrix(path, values), (), classes.cells)
    width = matrix.values.shape[1]
    columns = next((each for each in texts if each != classes and len(each.cells) == width), Column("", ()))
    return replace(matrix, rows=classes.cells, columns=columns.cells), [classes.heading, columns.heading]


def _finite(values: np.ndarray, path: Path) -> np.ndarray:
    if values.ndim != 2 or not values.size or values.dtype.kind not in "biuf":
        raise InputError(f"{path} has shape {values.shape}; descriptions must be a matrix of numbers.")
    finite_float32(values, path)
    return values.astype(np.float64)
