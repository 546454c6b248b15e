"""Letting scikit-learn's searches reach the keys of an argument that is a mapping."""

from collections.abc import Mapping
from typing import Any, Self

from sklearn.base import BaseEstimator

NESTED = ("options", "features")


class NestedParams(BaseEstimator):
    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """With `deep`, also each key of `options` and `features`, as `options__shrinkage`."""
        params = super().get_params(deep)
        for name in NESTED if deep else ():
            if isinstance(params[name], Mapping):
                params |= {f"{name}__{key}": value for key, value in params[name].items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Also takes one key of `options` or `features`, as `options__shrinkage=1`."""
        nested = {
            key: params.pop(key) for key in list(params) if key.startswith(tuple(f"{x}__" for x in NESTED))
        }
        super().set_params(**params)
        for full_key, value in nested.items():
            name, _, key = full_key.partition("__")
            before = getattr(self, name) or {}
            setattr(
                self, name, ({"name": before} if isinstance(before, str) else dict(before)) | {key: value}
            )
        return self
