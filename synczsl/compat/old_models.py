"""Model files of earlier format versions, whose plain headers are translated to the present version's.

Each version only added to the one before, so tensors need no translation: a part that is absent is None.
"""

from typing import Any

# The fields that each format version added, with the values that stand for them in an earlier file.
ADDED_IN: dict[int, dict[str, Any]] = {
    2: {
        "sorts_classes": False,
        "sharpness": None,
        "recipes": [[8, 32], [1, 8], [[5, 60], 3, 0], [[5, 60], 0.3, 0]],
    },
    3: {"chosen": None},
}


def with_current_fields(header: dict[str, Any]) -> dict[str, Any]:
    """A model's `header`, with every field that came after its `format_version`, which is left as it is."""
    header = {"feature_names": [], **header}  # Version 2 may or may not have them.
    for version, fields in ADDED_IN.items():
        if header["format_version"] < version:
            header |= fields
    return header
