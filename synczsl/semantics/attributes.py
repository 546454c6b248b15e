"""Attributes: a table of numbers or categories, with a row for each class.

A category becomes a column of zeros and ones, and an unknown cell takes the seen classes' mean.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from synczsl.data.dataset import (
    Dataset,
    Descriptions,
    category_columns,
    category_stem,
    is_prose,
    needs_encoding,
)
from synczsl.data.findings import name_unused, say_once, warn_once
from synczsl.data.names import find_names, has_names, listed, loose_key, match_one_to_one
from synczsl.data.task import Task
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_matrix
from synczsl.inputs.class_files import read_descriptions
from synczsl.semantics.source import ClassFiles, Kind, Source, select_from_file

log = logging.getLogger(__name__)

MANY_UNKNOWN = 0.2  # as a share of the cells
FEWEST_CLASSES = 6  # Fewer vary together by chance.
SIZE_SHARE = 0.6
FAR = 20  # times the size of the other values
CODE_RATIO, DOUBTFUL_RATIO = 10, 3  # of positive nines to the other values; a price may well be 999
_NINES = [10**digits - step for digits in range(3, 10) for step in (1, 0.1, 0.01)]  # 999, 999.9, 999.99, …
UNKNOWN_CODES = [*_NINES, *(-code for code in _NINES), -99, -99.9, -99.99]
_ADVICE = "Add semantic.standardize=true (in Python, standardize=True)"


class Numbers(Kind):
    """Any kind that is given as a table of numbers. Named columns are matched by name, others by position."""

    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        if file is None:
            raise undescribed(dataset, "attributes (attributes.csv, in a folder)")
        described = read_descriptions(file, [*dataset.classes, *dataset.ids])
        return select_from_file(described, dataset.classes, file, dataset.ids)

    def fit(self, given: Descriptions, seen_count: int, where: str) -> Descriptions:
        return fit_traits(given, seen_count, str(given.file or where))

    def read_classes(self, files: ClassFiles, known: Sequence[str], source: Source) -> Descriptions:
        return read_descriptions(files.classes, known, source.columns)

    def encode(self, given: Descriptions, source: Source, seen: np.ndarray, where: str) -> np.ndarray:
        if is_prose(given):
            raise InputError(f"{where} must be numbers for this model.")
        if source.columns and given.columns:
            given = with_category_columns(given, source.columns, where)
            given = align_columns(given, source.columns, where)
            given = filled(given, seen, where)
        elif given.categories:
            raise InputError(
                f"{where} has words under {listed(given.categories)}, and the model takes numbers."
            )
        return as_matrix(given.values, where, np.float64, source.width)


class Attributes(Numbers):
    has_own_file = False

    def read(self, dataset: Dataset, file: Path | None) -> Descriptions:
        if file is None and dataset.attributes:
            return dataset.attributes
        return super().read(dataset, file)

    def fit(self, given: Descriptions, seen_count: int, where: str) -> Descriptions:
        seen = given.values[: seen_count or None]
        given = without_codes(given, np.where(_is_code(seen), 0, seen), str(given.file or where))
        return super().fit(given, seen_count, where)

    def encode(self, given: Descriptions, source: Source, seen: np.ndarray, where: str) -> np.ndarray:
        values = super().encode(given, source, seen, where)
        given = Descriptions(given.classes, values, self.column_names(source))
        return filled(without_codes(given, seen, where), seen, where).values

    def column_names(self, source: Source) -> list[str]:
        columns = source.columns or [str(number + 1) for number in range(source.width)]
        return [f"attribute {name}" if name.isdecimal() else name for name in columns]


class BinaryAttributes(Attributes):
    is_binary = True


def undescribed(dataset: Dataset, missing: str) -> InputError:
    """The error for a data set that lacks the kind of description which is asked for."""
    return InputError(
        f"{dataset.name} has no {missing}. "
        "Name a file of attributes, vectors or texts with semantic.path=FILE, or use the names alone, with "
        "semantic=clip."
    )


def _is_code(values: np.ndarray) -> np.ndarray:
    return np.isin(values.astype(np.float64).round(2), UNKNOWN_CODES)


def without_codes(given: Descriptions, seen: np.ndarray, where: str) -> Descriptions:
    """`given` with NaN for each code such as -999 that lies well outside its column of `seen` (S, A).

    Any other value that is far unlike its neighbours is only named.
    """
    lowest, highest = np.nanmin(seen, axis=0, initial=0), np.nanmax(seen, axis=0, initial=0)
    are_nines = _is_code(given.values)
    is_code = are_nines & ((given.values < 2 * lowest) | (given.values > CODE_RATIO * highest))
    values = np.where(is_code, np.nan, given.values)
    is_far = _is_far(np.nan_to_num(np.vstack([values, seen])))[: len(values)]
    is_far |= are_nines & (values > DOUBTFUL_RATIO * highest)
    for cells, verdict, advice in (
        (is_code, "is taken as unknown", " If it is a real value, change its last digit."),
        (is_far, "is far unlike the other values", ""),
    ):
        for row, at in np.argwhere(cells)[:1]:
            cell = f"{listed([given.classes[row]])} has {given.values[row, at]:g}"
            under = f"under {listed(given.columns[at : at + 1])}, which {verdict} ({cells.sum():,} in all)"
            warn_once(f"{where}: {cell} {under}. Write NA where a value is unknown.{advice}")
    return replace(given, values=values)


def _is_far(values: np.ndarray) -> np.ndarray:
    """Where a value lies beyond a wide gap in the upper half of its column, or is a lone code such as -1."""
    sizes = np.abs(values)
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 0
    upper_half = np.sort(sizes, axis=0)[(len(sizes) - 1) // 2 :]
    below, above = upper_half[:-1], upper_half[1:]
    is_gap = (below > 0) & (above > FAR * np.maximum(below, usual))
    is_far = sizes >= np.where(is_gap, above, np.inf).min(axis=0, initial=np.inf)
    has_one_negative = len(np.unique(values[values < 0])) == 1 and (values % 1).any()
    return is_far | (has_one_negative & (np.isin(values, (-1, -9)) | (values <= -values.max())))


def fit_traits(given: Descriptions, seen_count: int, where: str) -> Descriptions:
    """The numbers for `given`, whose first classes are the seen ones. Only those decide columns and means."""
    if not needs_encoding(given):
        return given
    seen = given.values[: seen_count or None]  # CLIP needs no seen class.
    columns = []
    for heading, column in zip(given.columns, seen.T, strict=True):
        known = column[~np.isnan(column)]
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
    empty = [name for name, column in zip(given.columns, seen.T, strict=True) if np.isnan(column).all()]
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
    for heading, column in zip(given.columns, given.values.T, strict=True):
        if heading not in given.categories:
            encoded.append((heading, column))
        elif wanted := category_columns(heading, columns):
            cells = ["" if np.isnan(place) else given.categories[heading][int(place)] for place in column]
            one_hot = _one_hot(cells, list(wanted.values()), f"{where}, column {heading!r}")
            encoded += zip(wanted, one_hot.T, strict=True)
        else:
            name_unused(where, "column", [heading])
    if not encoded:
        raise InputError(f"{where} lacks the columns {listed(columns)}, which the model was trained with.")
    names, parts = zip(*encoded, strict=True)
    return Descriptions(given.classes, np.column_stack(parts), list(names))


def _one_hot(cells: Sequence[str], categories: Sequence[str], where: str) -> np.ndarray:
    """(cells, categories), with a row of NaN for a blank cell."""
    advice = f"The seen classes have only {listed(categories)}; any other counts as none of these."
    advice += " That is fine unless it is misspelt."
    name_unused(where, "value", (x for x in cells if x and loose_key(x) not in categories), advice)
    rows = [[loose_key(cell) == category if cell else np.nan for category in categories] for cell in cells]
    return np.array(rows, dtype=np.float64)


def filled(given: Descriptions, seen: np.ndarray, where: str) -> Descriptions:
    """`given` with the mean of `seen` (S, width) in each unknown cell."""
    unknown = np.isnan(given.values)
    if not unknown.any():
        return given
    if blank := [name for name, row in zip(given.classes, unknown, strict=True) if row.all()]:
        raise InputError(f"{where}: no attribute of {listed(blank)} is known. Fill the row in, or remove it.")
    # Rounded, the mean is the same before the seen classes' own cells are filled and after.
    means = np.nanmean(seen, axis=0).astype(np.float32)
    stems = [name.partition("=")[0] for name in given.columns]
    cells = list(dict.fromkeys(f"{given.classes[row]}: {stems[at]}" for row, at in np.argwhere(unknown)))
    are_many = bool(unknown.mean() > MANY_UNKNOWN)
    advice = " If a blank means that a class lacks the attribute, write 0." if are_many else ""
    say_once(f"{where}: an unknown cell takes the seen classes' mean ({listed(cells)}).{advice}", are_many)
    return replace(given, values=np.where(unknown, means, given.values))


def align_columns(descriptions: Descriptions, columns: Sequence[str], where: str) -> Descriptions:
    """The attributes `columns`, in their order and spelling. Others are left out."""
    found = find_names(columns, descriptions.columns, where)
    missing = [name for name in columns if name not in found]
    if missing and not has_names(columns) and len(columns) == len(descriptions.columns):
        log.info("%s: the model's attributes have no names, so the columns are taken in order.", where)
        return replace(descriptions, columns=list(columns))
    if missing:
        raise InputError(
            f"{where} lacks the columns {listed(missing)}, and has {listed(descriptions.columns, 4)}. "
            "Its header must name every attribute that the model was trained with."
        )
    order = match_one_to_one(columns, descriptions.columns, where, "column")
    if extra := [descriptions.columns[i] for i in np.setdiff1d(range(len(descriptions.columns)), order)]:
        if all(name.isdecimal() for name in descriptions.columns):  # Which one is extra is anyone's guess.
            raise InputError(
                f"{where} has {len(descriptions.columns)} unnamed attributes; the model has {len(columns)}."
            )
        log.info("%s: the model does not use the columns %s.", where, listed(extra))
    return Descriptions(descriptions.classes, descriptions.values[:, order], list(columns))


def warn_of_scales(task: Task) -> None:
    """Warn of what scaling each class's attributes to unit length would lose. Only seen classes count."""
    if task.standardize or not task.seen_count:
        return
    for kind, source in task.descriptions.items():
        if kind not in ("attributes", "binary"):
            continue
        seen = source.values[: task.seen_count].astype(np.float64)
        lengths = np.square(seen).sum(axis=1, keepdims=True)
        by_row = np.square(seen) / lengths.clip(min=1e-300)  # each value's share of its row's squared length
        shares = by_row.mean(axis=0)
        if len(source.columns) > 2 and np.median(by_row, axis=0).max() > 0.9:
            name = listed([source.columns[shares.argmax()]])
            fault = f"The attribute {name} is on a far larger scale than the others, and drowns them."
            warn_once(f"{fault} {_ADVICE}, rescale it, or remove it if it is an id.")
        elif kind == "attributes" and _measures_size(seen, shares):
            warn_once(
                "The attributes rise and fall together, as measurements of size do. Each class's row is "
                f"scaled to length one, so a large and a small class of one shape look alike. {_ADVICE}."
            )


def _measures_size(seen: np.ndarray, shares: np.ndarray) -> bool:
    """Whether positive columns make up the rows, and a common factor explains most of their variance."""
    is_measured = (seen > 0).all(axis=0) & (np.ptp(seen, axis=0) > 0)
    if len(seen) < FEWEST_CLASSES or shares[is_measured].sum() < 0.9:
        return False
    logs = np.log(seen[:, is_measured])
    standard = (logs - logs.mean(axis=0)) / logs.std(axis=0).clip(min=1e-300)
    return bool(standard.mean(axis=1).var() > SIZE_SHARE)
