"""Cross-validation for scikit-learn in which the test classes are unseen."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from synczsl.data.task import by_label
from synczsl.errors import InputError
from synczsl.inputs.arrays import as_labels
from synczsl.runtime.validators import whole_number
from synczsl.tuning.cross_validation import classwise


class ClasswiseKFold(BaseCrossValidator):
    """Split whole classes into random folds, so that each fold's test classes are unseen.

    scikit-learn's default folds test on classes that were trained on, which a zero-shot classifier does not
    choose from. Use `cross_val_score(model, X, y, cv=ClasswiseKFold(), params={"descriptions": described})`.

    Parameters
    ----------
    n_splits : int
        The number of folds, at least 2. Each needs two classes.
    seed : int
        Determines which classes share a fold.
    """

    def __init__(self, n_splits: int = 5, *, seed: int = 0) -> None:
        self.n_splits, self.seed = n_splits, seed

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Return `n_splits`. X, y and groups are ignored."""
        return self.n_splits

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Give each fold's training and test samples, as two arrays of indices.

        Parameters
        ----------
        X : (n, D) features, or n photos
            Ignored.
        y : (n,) labels
            Required.
        groups : any
            Ignored.
        """
        folds, labels = whole_number("n_splits", self.n_splits, 2), as_labels(y, "y")
        classes = list(set(labels))
        if len(classes) < 2 * folds:
            raise InputError(
                f"n_splits={folds} needs {2 * folds} classes, two for each fold; y has {len(classes)}."
            )
        in_order = by_label(range(len(classes)), classes)
        numbers = {classes[place]: number for number, place in enumerate(in_order)}
        fold_of_row = classwise(np.array([numbers[label] for label in labels]), folds, self.seed)
        for fold in range(folds):
            yield np.flatnonzero(fold_of_row != fold), np.flatnonzero(fold_of_row == fold)
