"""Caching work that depends on a training set alone, so that later hyper-parameters reuse it."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def memoized(function: F) -> F:
    """Cache a pure `function(owner, *hashables)` in its owner, so that the results go when the owner does."""
    return _cached(function, keeps_all=True)


def last_memoized(function: F) -> F:
    """As `memoized`, for results so large that only the latest is kept."""
    return _cached(function, keeps_all=False)


def _cached(function: F, keeps_all: bool) -> F:
    @wraps(function)
    def look_up(owner: object, *arguments: object) -> Any:
        results_by_function = vars(owner).setdefault("_memoized", {})
        results = results_by_function.setdefault(function, {})
        if arguments not in results:
            if not keeps_all:
                results.clear()
            results[arguments] = function(owner, *arguments)
        return results[arguments]

    return cast(F, look_up)
