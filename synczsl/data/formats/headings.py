"""What a column's heading says that it holds. Each function takes the heading as it is written."""

import re

from synczsl.data.names import name_key

CLASS_HEADINGS = frozenset(
    {"class", "classes", "class name", "classname", "name", "label", "labels", "category", "species"}
)
INDEX_HEADINGS = frozenset({"", "#", "id", "index", "idx", "unnamed: 0", "class id", "image id"})
LABEL_HEADINGS = CLASS_HEADINGS | {
    *("y", "target", "targets", "class id", "class index", "class idx", "class names", "label id"),
    *("label name", "category id", "category name", "allclasses names"),
}
_ROW_NUMBERS = re.compile(r"|#|index|idx|unnamed: .*")
_IDS = re.compile(r"(.* |image|sample|class|row|file|photo|wn)?id|file( ?name)?|(file ?)?path|image( name)?")
_PARTS = frozenset({"split", "fold", "is train", "is training", "is test", "is valid"})


def heads_labels(heading: str) -> bool:
    return name_key(heading) in LABEL_HEADINGS


def heads_row_numbers(heading: str) -> bool:
    """As pandas and R write them."""
    return bool(_ROW_NUMBERS.fullmatch(name_key(heading)))


def heads_ids(heading: str) -> bool:
    """Such as `sample_id` or `filename`."""
    return bool(_IDS.fullmatch(name_key(heading)))


def heads_bookkeeping(heading: str) -> bool:
    """Whether its numbers, if it has any, measure nothing. `y` may be a label or a coordinate."""
    is_usual = heads_labels(heading) or heads_row_numbers(heading) or heads_ids(heading)
    return name_key(heading) not in ("", "y") and (is_usual or name_key(heading) in _PARTS)
