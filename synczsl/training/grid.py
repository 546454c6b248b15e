"""Hyper-parameters: left alone they are searched by default, a number fixes them, a list is searched."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from synczsl.errors import InputError

Setting = float | Sequence[float] | None
Hyperparameters = dict[str, float]


@dataclass(frozen=True)
class Axis:
    """The `values` to try for the config key `key`, whose last part is the hyper-parameter's name."""

    key: str
    values: tuple[float, ...]
    start: float  # used until this axis is searched, and preferred in a tie
    widens: bool = False  # whether values past its ends may be tried
    ends: tuple[float, ...] = ()  # natural limits, where a winner is no cause for doubt
    is_path: bool = False  # whether later values cost more, so that the search stops once past the peak

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    def ending_at(self, *ends: float) -> "Axis":
        return replace(self, ends=(*self.ends, *ends))


def axis(
    key: str,
    setting: Setting,
    default: Iterable[float],
    *,
    start: float | None = None,
    within: tuple[float, float] | None = None,
    is_path: bool = False,
) -> Axis:
    """A positive scale with a geometric `default` grid, or else a value `within` closed limits."""
    if setting is None:
        values = tuple(default)
    else:
        given = list(setting) if isinstance(setting, list | tuple | np.ndarray) else [setting]
        checked = {number(key, value, within) for value in given or [setting]}
        values = tuple(sorted(checked, reverse=is_path))
    start = start if start in values else values[len(values) // 2]
    return Axis(
        key, values, start, setting is None and within is None, within or (), is_path and setting is None
    )


def powers(base: float, first: int, last: int, step: int = 1) -> list[float]:
    """base^first, …, base^last, in either direction."""
    sign = 1 if last >= first else -1
    return [float(base) ** exponent for exponent in range(first, last + sign, sign * step)]


def number(key: str, value: object, within: tuple[float, float] | None = None) -> float:
    """`value`, if it is positive or else `within` the limits."""
    if isinstance(value, Real) and not isinstance(value, bool):
        least, most = within or (1e-30, 1e30)
        with suppress(OverflowError):
            if least <= float(value) <= most:
                return float(value)
    expected = (
        f"a number from {within[0]:g} to {within[1]:g}" if within else "a positive number (1e-30 to 1e30)"
    )
    raise InputError(f"{key} must be {expected}, not {value!r}.")


def whole_number(key: str, value: object, least: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not least <= int(value) < 2**63:
        raise InputError(f"{key} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def one_of(key: str, value: object, choices: Sequence[object]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(f"{key} must be one of {', '.join(map(str, choices))}, not {value!r}.")
