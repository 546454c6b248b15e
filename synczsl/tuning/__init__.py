"""Choosing hyper-parameters on seen classes alone: folds, cross-validation and the search."""
