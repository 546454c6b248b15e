"""Features with their labels, which are inside their file or beside it."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from synczsl.data.columns import NamedRows
from synczsl.data.formats.cells import counts_up
from synczsl.data.formats.features import open_features
from synczsl.data.formats.listing import Listing, holds_splits, key_column, listing_in, read_listing
from synczsl.data.formats.shards import labels_of_shards
from synczsl.data.names import is_file_name, listed
from synczsl.data.user_files.examples import Examples, places_among
from synczsl.errors import InputError

log = logging.getLogger(__name__)


def of_features(
    path: Path, label_file: Path | None, known: Sequence[str], width: int | None = None
) -> Examples | None:
    """Nothing, if the rows have no labels. `width` is that of a model which they are for."""
    labels = read_listing(label_file, known) if label_file else None
    if path.is_dir() and (of_shards := labels_of_shards(path, known, labels)):
        return Examples(of_shards, features=partial(open_features, path))
    if labels is None:
        return _labelled_inside(open_features(path, width=width), known, path)
    if labels.keys and not counts_up(labels.keys):
        labels = _in_order_of(open_features(path, width=width), labels, path)
    features = cache(partial(open_features, path, len(labels.names), width))
    with suppress(InputError):  # Whoever needs the features will meet the fault.
        labels = _in_order_of(features(), labels, path) if labels.keys and counts_up(labels.keys) else labels
        splits = (each.cells for each in features().beside if holds_splits(each, known))
        labels = replace(labels, splits=labels.splits or next(splits, ()))
        _warn_of_other_labels(features(), labels, path)
    return Examples(labels, features=features)


def _labelled_inside(features: NamedRows, known: Sequence[str], path: Path) -> Examples | None:
    """The only list that repeats itself needs no heading, as in a saved pair (X, y)."""
    repeating = [each for each in features.beside if len(set(each.cells)) < len(each.cells)]
    labels = listing_in(features.beside, known, path)
    if labels is None and len(repeating) == 1:
        labels = listing_in(repeating, known, path, must_be_marked=False)
    return Examples(labels, features=lambda: features) if labels else None


def _in_order_of(features: NamedRows, labels: Listing, path: Path) -> Listing:
    """Where both name their rows, by file or by id, the names pair them."""
    keys = key_column(features.beside)
    places = places_among(keys.cells, labels.keys) if keys else []
    found = [place for place in places if place is not None]
    if keys and len(found) == len(places):
        return labels.at(found)
    # Row numbers may count from 0 in one file and from 1 in the other, or stand beside file names.
    are_names = keys is not None and not (counts_up(keys.cells) or counts_up(labels.keys))
    if keys and are_names and (found or is_file_name(keys.cells[0])):
        missing = [cell for cell, place in zip(keys.cells, places, strict=True) if place is None]
        raise InputError(f"{labels.path} has no label for the rows {listed(missing, 4)} of {path}.")
    if not counts_up(labels.keys):
        log.warning("%s does not name its rows as %s does, so they are paired in order.", path, labels.path)
    return labels


def _warn_of_other_labels(features: NamedRows, labels: Listing, path: Path) -> None:
    inner = listing_in(features.beside, list(set(labels.names)), path)
    pairs = set(zip(inner.names, labels.names, strict=True)) if inner else set()
    if inner and len(pairs) > min(len(set(inner.names)), len(set(labels.names))):
        log.warning(
            "%s has labels of its own, which disagree with %s. The latter are used.", path, labels.path
        )
