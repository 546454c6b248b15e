"""Which classes are held out: a published list, or one part of a seeded partition."""

from collections.abc import Sequence

import numpy as np

from synczsl.data.names import match_one_to_one
from synczsl.errors import InputError


def choose_split(split: object, names: Sequence[str] = (), rotations: int = 0) -> str | int:
    """`dataset.split` as one of `names` or as a number below `rotations`."""
    choices: list[str | int] = [*names, *range(rotations)]
    for choice in choices:
        if str(split) == str(choice):
            return choice
    raise InputError(f"dataset.split={split} must be one of {', '.join(map(str, choices))}.")


def rotating_split(classes: int, part: int, parts: int, seed: int) -> np.ndarray:
    """Part `part` of a random partition of the classes. Under one seed, each class is held out once."""
    if isinstance(seed, bool) or not isinstance(seed, int) or seed < 0:
        raise InputError(f"dataset.seed={seed} must be a whole number, 0 or more.")
    if classes < parts:
        raise InputError(f"dataset.split={part}: {classes} classes are too few for {parts} splits.")
    order = np.random.default_rng(seed).permutation(classes)
    return np.sort(np.array_split(order, parts)[part])


def listed_split(names: Sequence[str], classes: Sequence[str], where: str) -> np.ndarray:
    """The sorted indices into `classes` of `names`, which come from the file or setting `where`."""
    if not isinstance(names, list | tuple) or not names:
        raise InputError(f"{where} must list the unseen classes by name.")
    unseen = match_one_to_one([str(name) for name in names], classes, where)
    if len(unseen) == len(classes):
        raise InputError(f"{where} lists every class, which leaves none to train on.")
    return np.sort(unseen)
