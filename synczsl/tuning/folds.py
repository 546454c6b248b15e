"""Ways to split the seen classes' samples for validation (supplement A). Each depends on the seed alone."""

import numpy as np

from synczsl.errors import InputError

SCHEMES = ("classwise", "samplewise")


def classwise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each sample's fold, (N,), such that no two folds share a class: validation then is zero-shot too."""
    return np.random.default_rng(seed).permutation(labels.max() + 1)[labels] % folds


def samplewise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each sample's fold, (N,), with every class split evenly over the folds."""
    shuffled = np.random.default_rng(seed).permutation(len(labels))
    by_class = shuffled[np.argsort(labels[shuffled], kind="stable")]
    return np.argsort(by_class) % folds


def spare_samplewise(labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """As `samplewise`, but a class's only sample has the fold −1, and is never held out."""
    return np.where(np.bincount(labels)[labels] > 1, samplewise(labels, folds, seed), -1)


def assign_folds(scheme: str, labels: np.ndarray, folds: int, seed: int) -> np.ndarray:
    check_folds(scheme, labels, folds)
    return (classwise if scheme == "classwise" else samplewise)(labels, folds, seed)


def check_folds(scheme: str, labels: np.ndarray, folds: int) -> None:
    sizes = np.bincount(labels)
    if scheme == "classwise" and len(sizes) < 2 * folds:
        fix = f"Set tune.folds={len(sizes) // 2}" if len(sizes) >= 4 else "Use tune=samplewise"
        raise InputError(
            f"{len(sizes)} seen classes are too few for {folds} class-wise folds of two classes or more. "
            f"{fix}, or add classes."
        )
    if scheme == "samplewise" and (sizes.min() < 2 or len(labels) < folds):
        raise InputError(
            f"{folds} sample-wise folds need {folds} rows, and two of every seen class; there are "
            f"{len(labels)}, and {sizes.min()} in the smallest class. Add rows, or use tune=classwise."
        )
