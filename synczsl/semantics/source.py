"""What a kind of description must do, and what a model remembers of each source that it was trained with."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from synczsl.data.dataset import Dataset, Descriptions
from synczsl.data.findings import name_unused
from synczsl.data.names import count_known, find_names
from synczsl.data.task import select_descriptions


@dataclass(frozen=True)
class Source:
    """One source of descriptions, `width` numbers a class. Model files store these fields by name."""

    kind: str
    width: int
    columns: Sequence[str] = ()
    threshold: float | None = None  # if binarised: values count as 1 above it
    idf: Sequence[float] = field(default_factory=list)  # for text, whose columns are words
    encoder: dict[str, Any] | None = None  # for clip: the text encoder that describes new classes, if known
    by_script: bool = False  # for text: how `words_of` splits it
    mean: Sequence[float] = field(default_factory=list)  # if standardised: of each column, over seen classes
    deviation: Sequence[float] = field(default_factory=list)
    # For clip: how many zeros go before and after, where other backbones' features stand.
    padding: Sequence[int] = field(default_factory=list)

    @property
    def embedded_width(self) -> int:
        """Standardised values gain a constant, √width, so that a unit vector still shows their length."""
        has_constant = bool(self.mean) and self.threshold is None
        return self.width + 1 if has_constant else self.width + sum(self.padding)


class ClassFiles(NamedTuple):
    """The files that describe classes to a trained model.

    `classes` is a table of attributes. For a model of prose alone it is a table of texts, and for one of
    word vectors alone it may be a list of names. For a text model alone it is names, texts or vectors.
    """

    classes: Path
    word_vectors: Path | None = None
    prose: Path | None = None


class Kind(ABC):
    """One kind of description: how its files are read, and how what they hold becomes numbers.

    Training calls `read`, then `fit`. Prediction calls `read_classes` and `read_new`, then `encode`.
    """

    has_own_file = True  # False if `semantic.path` goes to it only where no other kind wants a file
    class_file = "classes"  # the field of `ClassFiles` that holds it
    is_binary = False  # whether its values are cut at their mean
    can_be_standardized = True
    vector_name = ""  # what a reader is shown for all of its columns, if they mean nothing one by one

    def default_file(self, dataset: Dataset) -> Path | None:
        """The file to read, unless `semantic.path` names another."""
        return None

    @abstractmethod
    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        """The data set's classes, as `file` describes them, or as the data set itself does."""

    @abstractmethod
    def fit(self, given: Descriptions, seen_count: int, where: str) -> Descriptions:
        """`given` as numbers (C, A). Only its first `seen_count` classes decide the columns and weights.

        `where` names the descriptions in a message.
        """

    @abstractmethod
    def read_classes(self, files: ClassFiles, known: Sequence[str], source: Source) -> Descriptions:
        """The classes in `files.classes`, with what that file says of them. `known` are the model's."""

    def read_new(self, files: ClassFiles, classes: Descriptions, source: Source) -> Descriptions:
        """This kind's descriptions of `classes`, which `read_classes` gave."""
        return classes

    @abstractmethod
    def encode(self, given: Descriptions, source: Source, seen: np.ndarray, where: str) -> np.ndarray:
        """`given` as numbers (C, A), in the columns that `fit` chose. `seen` (S, A) are the seen classes'."""

    def column_names(self, source: Source) -> list[str]:
        """The A columns, as a reader is shown them."""
        if self.vector_name:
            return [self.vector_name] * source.embedded_width
        return list(source.columns)


def select_from_file(
    descriptions: Descriptions, classes: Sequence[str], file: Path, ids: Sequence[str] = ()
) -> Descriptions:
    """As `select_descriptions`, and the file's other rows are named. It may give the classes' `ids`."""
    if count_known(ids, descriptions.classes) > count_known(classes, descriptions.classes):
        return replace(select_from_file(descriptions, ids, file), classes=list(classes))
    selected = select_descriptions(descriptions, classes, str(file))
    used = set(find_names(classes, descriptions.classes, str(file)).values())
    name_unused(file, "row", (name for row, name in enumerate(descriptions.classes) if row not in used))
    return selected
