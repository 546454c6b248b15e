"""What every data set's loader returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

import numpy as np
from PIL.Image import Image

from synczsl.data.names import loose_key, name_key


class FeatureRows(Protocol):
    """An (N, D) matrix that may live on disk. A NumPy array is one."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        """The finite values of `rows`, in the order asked for: (len(rows), D)."""


class JoinedRows:
    """Several backbones' features of the same N samples, side by side. Each is a block of the columns."""

    def __init__(self, blocks: Sequence[FeatureRows]) -> None:
        self.blocks = list(blocks)
        self.shape = (blocks[0].shape[0], sum(block.shape[1] for block in blocks))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return np.hstack([block[rows] for block in self.blocks])


def joined(blocks: Sequence[FeatureRows]) -> FeatureRows:
    """The `blocks` side by side; a single one as it is."""
    return JoinedRows(blocks) if len(blocks) > 1 else blocks[0]


def blocks_of(features: FeatureRows) -> list[FeatureRows]:
    """The inverse of `joined`."""
    return features.blocks if isinstance(features, JoinedRows) else [features]


def block_widths(features: FeatureRows) -> list[int]:
    return [block.shape[1] for block in blocks_of(features)]


class Images(Protocol):
    """One picture per row."""

    def __len__(self) -> int: ...

    def open(self, row: int) -> Image:
        """The picture, upright, cropped to its box if it has one, in RGB."""

    def fingerprint(self) -> str:
        """A digest that changes whenever a picture, a box or their order does."""


@dataclass(frozen=True)
class Descriptions:
    """One source of class descriptions.

    Attributes
    ----------
    classes : list of str
        The C classes' names.
    values : (C, A) ndarray
        A row for each class.
    columns : list of str
        The A attributes' names. Word vectors have none.
    """

    classes: Sequence[str]
    values: np.ndarray
    columns: Sequence[str] = ()
    idf: Sequence[float] = ()  # for prose, whose columns are words: each one's weight
    # Until `traits` encodes them, an unknown value is NaN, and a category its place in its column's list.
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    file: Path | None = None  # where `semantic.variable` looks, unless `semantic.path` names another


@dataclass(frozen=True)
class Dataset:
    """What a data set's loader returns: N labelled samples of C classes, some of them unseen.

    Give `stored_features` or `images`. Each is called only when needed, since it may download. Unseen
    classes may have no samples.

    Attributes
    ----------
    name : str
        Shown in results.
    classes : list of str
        The C classes' names.
    labels : (N,) int64 ndarray
        Each sample's index in `classes`.
    unseen : (U,) int64 ndarray
        The indices of the classes that are held out.
    attributes : Descriptions, optional
        In the order of `classes`.
    stored_features : callable, optional
        Returns the (N, D) features.
    images : callable, optional
        Returns an object with `len`, `open(row)` for a PIL image, and `fingerprint()` for the cache.
    """

    name: str
    classes: Sequence[str]
    labels: np.ndarray
    unseen: np.ndarray

    attributes: Descriptions | None = None
    word_vectors: Path | None = None  # used unless `semantic.path` names another file
    terms: Sequence[Sequence[str]] | None = None  # each class's synonyms; by default its name
    drop_undescribed: bool = False  # whether a class with no word vector is dropped, or an error

    stored_features: Callable[[], FeatureRows] | None = None
    images: Callable[[], Images] | None = None
    backbone: str = "googlenet"  # the `features` choice that suits the images

    # A published split of the seen classes' rows. Without one, all of them train.
    train_rows: np.ndarray | None = None
    test_seen_rows: np.ndarray | None = None

    hierarchy: Sequence[tuple[str, str]] = ()  # (parent, child) edges; classes are nodes, by name
    scenarios: Mapping[str, Sequence[str]] = field(default_factory=dict)  # nested sets of unseen classes
    prose: Path | None = None  # a table of each class's text, used unless `semantic.path` names another
    ids: Sequence[str] = ()  # what else each class is called, in files that do not use its name
    test_rows: np.ndarray | None = None  # the published ones of unseen classes; by default all of theirs
    passed_over: Sequence[str] = ()  # the files that have no part, for a message that one is missing


def as_prose(classes: Sequence[str], texts: Sequence[str] | None = None) -> Descriptions:
    """Texts as one column, which is selected and ordered like any descriptions until it becomes vectors.

    With no `texts`, each is "": the classes have only their names.
    """
    texts = [""] * len(classes) if texts is None else texts
    return Descriptions(classes, np.array(texts, dtype=object)[:, None])


def is_prose(descriptions: Descriptions) -> bool:
    return descriptions.values.dtype == object


def needs_encoding(given: Descriptions) -> bool:
    return bool(given.categories) or (given.values.dtype.kind == "f" and bool(np.isnan(given.values).any()))


def category_columns(heading: str, columns: Sequence[str]) -> dict[str, str]:
    """{column: category} for those of the `columns` that came from `heading`, as `habitat=marsh` did."""
    key, parts = name_key(category_stem(heading)), (column.partition("=") for column in columns)
    return {
        f"{stem}={value}": loose_key(value) for stem, mark, value in parts if mark and name_key(stem) == key
    }


def category_stem(heading: str) -> str:
    return heading.replace("=", ":")


Label = str | int
