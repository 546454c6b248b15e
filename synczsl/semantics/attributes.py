"""Warnings of what scaling each class's attributes to unit length would lose."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from synczsl.data.dataset import Descriptions, category_columns, category_stem, needs_encoding
from synczsl.data.findings import name_unused, say_once
from synczsl.data.names import listed, loose_key
from synczsl.data.task import Task
from synczsl.errors import InputError

# MERGED:
# Attributes as plain numbers: a column for each category, and the seen classes' mean for an unknown cell.

MANY_UNKNOWN = 0.2  # as a share of the cells


def fit_traits(given: Descriptions, seen_count: int, where: str) -> Descriptions:
    """The numbers for `given`, whose first classes are the seen ones. Only those decide columns and means."""
    if not needs_encoding(given):
        return given
    seen = given.values[: seen_count or None]  # CLIP needs no seen class.
    columns = []
    for heading, own in zip(given.columns, seen.T, strict=True):
        known = own[~np.isnan(own)]
        if heading in given.categories:
            categories = sorted({loose_key(given.categories[heading][int(place)]) for place in known})
            columns += [f"{category_stem(heading)}={value}" for value in categories]
        elif len(known):
            columns.append(heading)
    if not columns:
        raise InputError(f"{where}: no attribute is known for any seen class.")
    if len(set(columns)) < len(columns):
        repeated = sorted({name for name in columns if columns.count(name) > 1})
        raise InputError(f"{where}: {listed(repeated)} is both a column and a category. Keep one.")
    empty = [name for name, own in zip(given.columns, seen.T, strict=True) if np.isnan(own).all()]
    name_unused(where, "column", empty, "No seen class has a value there.")
    if found := [name for name in given.categories if name not in empty]:
        made = listed((column for name in found for column in category_columns(name, columns)), 30)
        say_once(f"{where}: the categories under {listed(found, 30)} become the columns {made}.")

    encoded = with_category_columns(given, columns, where)
    values = encoded.values[:, [encoded.columns.index(name) for name in columns]]
    return filled(Descriptions(given.classes, values, columns), values[: seen_count or None], where)


def with_category_columns(given: Descriptions, columns: Sequence[str], where: str) -> Descriptions:
    """`given` with its categories one-hot, in a model's `columns`. Unknown cells stay NaN."""
    if not given.categories:
        return given
    encoded: list[tuple[str, np.ndarray]] = []
    for heading, own in zip(given.columns, given.values.T, strict=True):
        if heading not in given.categories:
            encoded.append((heading, own))
        elif wanted := category_columns(heading, columns):
            cells = ["" if np.isnan(place) else given.categories[heading][int(place)] for place in own]
            encoded += zip(
                wanted, _one_hot(cells, list(wanted.values()), f"{where}, column {heading!r}").T, strict=True
            )
        else:
            name_unused(where, "column", [heading])
    if not encoded:
        raise InputError(f"{where} lacks the columns {listed(columns)}, which the model was trained with.")
    names, parts = zip(*encoded, strict=True)
    return Descriptions(given.classes, np.column_stack(parts), list(names))


def _one_hot(cells: Sequence[str], categories: Sequence[str], where: str) -> np.ndarray:
    """(cells, categories), with a row of NaN for a blank cell."""
    advice = f"The seen classes have only {listed(categories)}; any other counts as none of these."
    name_unused(where, "value", (x for x in cells if x and loose_key(x) not in categories), advice)
    rows = [[loose_key(cell) == category if cell else np.nan for category in categories] for cell in cells]
    return np.array(rows, dtype=np.float64)


def filled(given: Descriptions, seen: np.ndarray, where: str) -> Descriptions:
    """`given` with the mean of `seen` (S, width) in each unknown cell."""
    unknown = np.isnan(given.values)
    if not unknown.any():
        return given
    # Rounded, the mean is the same before the seen classes' own cells are filled and after.
    means = np.nanmean(seen, axis=0).astype(np.float32)
    stems = [name.partition("=")[0] for name in given.columns]
    cells = list(dict.fromkeys(f"{given.classes[row]}: {stems[at]}" for row, at in np.argwhere(unknown)))
    are_many = bool(unknown.mean() > MANY_UNKNOWN)
    advice = " If a blank means that a class lacks the attribute, write 0." * are_many
    say_once(f"{where}: an unknown cell takes the seen classes' mean ({listed(cells)}).{advice}", are_many)
    return replace(given, values=np.where(unknown, means, given.values))


FEWEST_CLASSES = 6  # Fewer vary together by chance.
SIZE_SHARE = 0.6
_ADVICE = "Add semantic.standardize=true (in Python, standardize=True)"


def warn_of_scales(task: Task) -> None:
    """Only the seen classes are looked at."""
    for kind in () if task.standardize or not task.seen_count else ("attributes", "binary"):
        if source := task.descriptions.get(kind):
            seen = source.values[: task.seen_count].astype(np.float64)
            lengths = np.square(seen).sum(axis=1, keepdims=True)
            shares = (np.square(seen) / lengths.clip(min=1e-300)).mean(axis=0)  # of a row's squared length
            if len(source.columns) > 2 and shares.max() > 0.9:
                name = listed([source.columns[shares.argmax()]])
                fault = f"The attribute {name} is on a far larger scale than the others, and drowns them."
                say_once(f"{fault} {_ADVICE}, or rescale it.", warn=True)
            elif kind == "attributes" and _measures_size(seen, shares):
                say_once(
                    "The attributes rise and fall together, as measurements of size do. Each class's row is "
                    f"scaled to length one, so a large and a small class of one shape look alike. {_ADVICE}.",
                    warn=True,
                )


def _measures_size(seen: np.ndarray, shares: np.ndarray) -> bool:
    """Whether positive columns make up the rows, and a common factor explains most of their variance."""
    is_measured = (seen > 0).all(axis=0) & (np.ptp(seen, axis=0) > 0)
    if len(seen) < FEWEST_CLASSES or shares[is_measured].sum() < 0.9:
        return False
    logs = np.log(seen[:, is_measured])
    standard = (logs - logs.mean(axis=0)) / logs.std(axis=0).clip(min=1e-300)
    return bool(standard.mean(axis=1).var() > SIZE_SHARE)
