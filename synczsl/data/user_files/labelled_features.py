"""Features with their labels, which are inside their file or beside it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from synczsl.data.columns import NamedRows
from synczsl.data.formats.cells import counts_up
from synczsl.data.formats.column_roles import (
    NOTHING_CHOSEN,
    Chosen,
    find_column,
    key_column,
    name_unused_columns,
)
from synczsl.data.formats.features import open_features
from synczsl.data.formats.listing import Listing, list_columns, listing_in, listing_of, splits_in
from synczsl.data.formats.shards import labels_of_shards
from synczsl.data.formats.splits import holds_splits
from synczsl.data.names import is_file_name, listed
from synczsl.data.unused import name_unused, say_once
from synczsl.data.user_files.examples import Examples, places_among
from synczsl.errors import InputError


def of_features(
    path: Path,
    label_file: Path | None,
    known: Sequence[str],
    width: int | None = None,
    chosen: Chosen = NOTHING_CHOSEN,
) -> Examples | None:
    """Nothing, if the rows have no labels. `width` is that of a model which they are for."""
    opened = cache(partial(open_features, path, width=width, aside=chosen.headings))
    labels, left = _in_label_file(label_file, known, chosen, may_be_inside=not path.is_dir())
    is_named = chosen.label_file or bool(chosen.label_column)
    if path.is_dir() and (of_shards := labels_of_shards(path, known, labels, is_named)):
        if left.headings:
            raise InputError(f"No table labels the shards in {path}, so none has {left.headings[0]!r}.")
        return Examples(of_shards, features=opened)
    if labels is None:
        return _labelled_inside(opened(), known, path, chosen)

    if labels.keys and not counts_up(labels.keys):
        labels = _in_order_of(opened(), labels, path)
    features = partial(opened, len(labels.names))
    try:
        beside = features().beside
    except InputError:  # Whoever needs the features will meet the fault.
        return Examples(labels, features=features)
    if labels.keys and counts_up(labels.keys):
        labels = _in_order_of(features(), labels, path)
    if left.split_column or not labels.splits:
        splits, beside = splits_in(beside, known, path, left)
        labels = replace(labels, splits=splits or labels.splits)
    keys = key_column(beside) if labels.keys else None
    others = [each for each in beside if each is not keys and each.cells != labels.splits]
    name_unused_columns(others, labels.names, known, path, chosen)
    return Examples(labels, features=features)


def _in_label_file(
    path: Path | None, known: Sequence[str], chosen: Chosen, may_be_inside: bool
) -> tuple[Listing | None, Chosen]:
    """Its labels, and the named columns that it lacks, which the feature file must then have."""
    if path is None:
        return None, chosen
    columns = list_columns(path, known, chosen)
    lacks_labels = chosen.label_column and not find_column(columns, chosen.label_column, path)
    if may_be_inside and lacks_labels and not chosen.label_file:
        return None, chosen
    if may_be_inside and not find_column(columns, chosen.split_column, path):
        labels = listing_of(columns, known, path, chosen._replace(split_column=None))
        return labels, Chosen(split_column=chosen.split_column)
    return listing_of(columns, known, path, chosen), NOTHING_CHOSEN


def _labelled_inside(
    features: NamedRows, known: Sequence[str], path: Path, chosen: Chosen
) -> Examples | None:
    """The only list that repeats itself needs no heading, as in a saved pair (X, y)."""
    labels = listing_in(features.beside, known, path, chosen)
    repeating = [
        x for x in features.beside if len(set(x.cells)) < len(x.cells) and not holds_splits(x, known)
    ]
    if labels is None and len(repeating) == 1:
        labels = listing_in(features.beside, known, path, chosen, must_be_marked=False)
    return Examples(labels, features=lambda: features) if labels else None


def _in_order_of(features: NamedRows, labels: Listing, path: Path) -> Listing:
    """Where both name their rows, by file or by id, the names pair them."""
    keys = key_column(features.beside)
    places = places_among(keys.cells, labels.keys) if keys else []
    found = [place for place in places if place is not None]
    if keys and len(found) == len(places):
        unpaired = sorted(set(range(len(labels.keys))).difference(found))
        name_unused(labels.path, "label", (labels.keys[place] for place in unpaired))
        return labels.at(found)
    # Row numbers may count from 0 in one file and from 1 in the other, or stand beside file names.
    are_names = keys is not None and not (counts_up(keys.cells) or counts_up(labels.keys))
    if keys and are_names and (found or is_file_name(keys.cells[0])):
        missing = [cell for cell, place in zip(keys.cells, places, strict=True) if place is None]
        raise InputError(f"{labels.path} has no label for the rows {listed(missing, 4)} of {path}.")
    if not counts_up(labels.keys):
        say_once(
            f"{path} does not name its rows as {labels.path} does, so they are paired in order.", warn=True
        )
    return labels
