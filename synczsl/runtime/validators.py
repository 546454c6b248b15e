"""Checks of a setting's value. Each raises an InputError that names the setting's `key`."""

from collections.abc import Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path

from synczsl.errors import InputError


def number(key: str, value: object, within: tuple[float, float] | None = None) -> float:
    """`value`, if it is positive or else `within` the limits."""
    if isinstance(value, Real) and not isinstance(value, bool):
        least, most = within or (1e-30, 1e30)
        with suppress(OverflowError):
            if least <= float(value) <= most:
                return float(value)
    if within:
        raise InputError(f"{key} must be a number from {within[0]:g} to {within[1]:g}, not {value!r}.")
    raise InputError(f"{key} must be a positive number (1e-30 to 1e30), not {value!r}.")


def whole_number(key: str, value: object, least: int, most: int | None = None) -> int:
    """`value`, if it is an integer from `least` to `most`, or with no `most` one that int64 holds."""
    largest = 2**63 - 1 if most is None else most
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= largest:
        return int(value)
    limits = f"of at least {least}" if most is None else f"from {least} to {most}"
    raise InputError(f"{key} must be a whole number {limits}, not {value!r}.")


def one_of(key: str, value: object, choices: Sequence[object]) -> None:
    """Refuse a `value` that is none of `choices`. The type must match too, so 1 is not True."""
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(f"{key} must be one of {', '.join(map(str, choices))}, not {value!r}.")


def as_path(value: object, key: str) -> Path:
    """The setting `key` as a path. A folder named with digits alone arrives as a number."""
    if isinstance(value, bool) or not isinstance(value, Path | str | int) or value == "":
        raise InputError(f"{key}={value} must be a path.")
    return Path(str(value)).expanduser()
