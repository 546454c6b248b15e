"""What a column's heading says that it holds. Each function takes the heading as it is written."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from synczsl.data.names import is_file_name, name_key, split_camel_case
from synczsl.io.cell_grid import Cell, counts_up, is_value, text_of

CLASS_HEADINGS = frozenset(
    {"class", "classes", "class name", "classname", "name", "label", "labels", "category", "species"}
)
INDEX_HEADINGS = frozenset({"", "#", "id", "index", "idx", "unnamed: 0", "class id", "image id"})
LABEL_HEADINGS = CLASS_HEADINGS | {
    *("y", "target", "targets", "class id", "class index", "class idx", "class names", "label id"),
    *("label name", "category id", "category name", "allclasses names"),
}
TEST_NAMES = re.compile(r"test(ing)?(.(un)?seen)?|eval(uation)?|unseen", re.IGNORECASE)
SPLIT_NAMES = re.compile(rf"train(ing|val)?|val(id(ation)?)?|dev|seen|{TEST_NAMES.pattern}", re.IGNORECASE)
SHORTEST_RUN = 4  # of numbered headings
_ROW_NUMBERS = re.compile(r"|#|index|idx|unnamed: .*")
_IDS = re.compile(r"(.* |image|sample|class|row|file|photo|wn)?id|file( ?name)?|(file ?)?path|image( name)?")
_ID = re.compile(r"[A-Za-z]{0,2}\d+")
_PARTS = frozenset({"split", "fold", "is train", "is training", "is test", "is valid"})
_SPLITS = re.compile(r"(.* )?(split|subset|partition)( .*)?|(data ?)?set|usage|phase|train test")
_FLAG = re.compile(
    r"(?:is|in|for)? ?(train|test|val|eval)(?:ing|id|idation)? ?(?:set|split|flag|mask|image|img|sample)?"
)
_SPLIT_WORD = re.compile(r"\b(train(ing|val)?|test(ing)?|hold ?out|held ?out)\b")


def heads_labels(heading: str) -> bool:
    return name_key(heading) in LABEL_HEADINGS


def heads_row_numbers(heading: str) -> bool:
    """As pandas and R write them."""
    return bool(_ROW_NUMBERS.fullmatch(name_key(heading)))


def heads_ids(heading: str) -> bool:
    """Such as `sample_id` or `filename`."""
    return bool(_IDS.fullmatch(name_key(heading)))


def heads_splits(heading: str) -> bool:
    return bool(_SPLITS.fullmatch(name_key(heading)))


def heads_boxes(heading: str) -> bool:
    """Such as `bbox`: a list of numbers, but no features."""
    return "box" in heading.lower()


def flagged_split(heading: str) -> str:
    """`test` for `is_test`, and likewise `train` and `val`; or else ""."""
    found = _FLAG.fullmatch(name_key(heading))
    return found[1].replace("eval", "test") if found else ""


def split_named_by(name: str) -> str:
    """`train`, for a file or a folder named train, train_labels or train2017; or else ""."""
    if SPLIT_NAMES.fullmatch(name):
        return name
    spaced = re.sub(r"(set|images|data)\b", " ", split_camel_case(name).lower())  # TrainSet, testimages
    spaced = re.sub("h[oe]ld.?out", "test", spaced)
    words = set(filter(SPLIT_NAMES.fullmatch, re.findall(r"[^\W\d_]+", spaced)))
    decisive = {word for word in words if word.startswith(("train", "test", "eval"))} or words  # test-dev
    return decisive.pop() if len(decisive) == 1 else ""


def folder_splits(names: Iterable[str]) -> dict[str, str]:
    """By name, for folders at one level. A name like `camera_test` counts only where another says train."""
    splits = {name: split_named_by(name) for name in set(names)}
    has_train = any(split.lower().startswith("train") for split in splits.values())
    return {name: split for name, split in splits.items() if has_train or split == name}


def splits_of(files: Sequence[Path], *roots: Path) -> dict[Path, str]:
    """What each file's name says; or else its folder's, unless that holds one of the data's `roots`."""
    inner = [file for file in files if not any(root.is_relative_to(file.parent) for root in roots)]
    by_folder = folder_splits(file.parent.name for file in inner)
    return {file: split_named_by(file.stem) or by_folder.get(file.parent.name, "") for file in files}


def hints_at_splits(heading: str) -> bool:
    """Such as `split`, `isTest` or `train_idx`."""
    return heads_splits(heading) or bool(flagged_split(heading) or _SPLIT_WORD.search(name_key(heading)))


def heads_bookkeeping(heading: str) -> bool:
    """Whether its numbers, if it has any, measure nothing. `y` may be a label or a coordinate."""
    is_usual = heads_labels(heading) or heads_row_numbers(heading) or heads_ids(heading)
    return name_key(heading) not in ("", "y") and (is_usual or name_key(heading) in _PARTS)


def outside_runs(headings: Sequence[str]) -> list[int]:
    """The places of the headings outside the long numbered runs, such as `f0`, `f1`, …"""
    stems = [re.sub(r"\d+$", "#", heading) for heading in headings]
    counts = Counter(stems)
    shortest = max(SHORTEST_RUN, max(counts.values()) / 4)
    return [at for at, stem in enumerate(stems) if counts[stem] < shortest or heads_boxes(stem)]


def is_key(cell: str) -> bool:
    """Whether `cell` is an id or a file's name, and so no heading."""
    return bool(_ID.fullmatch(cell)) or is_file_name(cell)


def is_pandas_header(cells: Sequence[Cell]) -> bool:
    """Column numbers, after a blank corner above the index or beside a column such as `label`; or many."""
    numbers = list(filter(is_value, cells))
    usual = [cell == "" or heads_bookkeeping(text_of(cell)) for cell in cells if not is_value(cell)]
    return bool(numbers and usual) and counts_up(numbers) and (any(usual) or len(numbers) >= 2 * SHORTEST_RUN)
