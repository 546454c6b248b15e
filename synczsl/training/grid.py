"""Hyper-parameters: None searches the default grid, a number fixes them, a list is searched."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from synczsl.runtime.validators import number

Setting = float | Sequence[float] | None
Hyperparameters = dict[str, float]


@dataclass(frozen=True)
class Axis:
    """The `values` to try for the config key `key`, whose last part is the hyper-parameter's name."""

    key: str
    values: tuple[float, ...]
    start: float  # used until this axis is searched, and preferred in a tie
    widens: bool = False  # whether values past its ends may be tried
    ends: tuple[float, ...] = ()  # natural limits: a best value there raises no warning
    is_path: bool = False  # whether later values cost more, so that the search stops once past the peak

    @property
    def name(self) -> str:
        return self.key.rpartition(".")[2]

    def pinned(self) -> "Axis":
        """The same hyper-parameter, left at its start."""
        return replace(self, values=(self.start,), widens=False, is_path=False)

    def ending_at(self, *ends: float) -> "Axis":
        """The same, with more natural limits."""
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
    """Make the values to search for one hyper-parameter.

    Parameters
    ----------
    key : str
        Its config key, such as "method.ridge". The last part is its name in `hyper`.
    setting : float, list of float or None
        What the user gave: None searches `default`, a number is fixed, and a list is searched.
    default : list of float
        The default grid.
    start : float, optional
        The value used until this axis is searched; by default the middle one.
    within : (float, float), optional
        Its limits. With none it is a positive scale, and the search may go past the ends of
        `default`.
    is_path : bool
        Whether later values cost more, so that the search stops once past the peak.

    Returns
    -------
    Axis
        For a `Stage`.
    """
    if setting is None:
        values = tuple(default)
    else:
        given = list(setting) if isinstance(setting, list | tuple | np.ndarray) else [setting]
        # An empty list is passed on whole, so that it is refused as no number.
        checked = {number(key, value, within) for value in given or [setting]}
        values = tuple(sorted(checked, reverse=is_path))
    start = start if start in values else values[len(values) // 2]
    is_default = setting is None
    widens = is_default and within is None
    return Axis(key, values, start, widens, ends=within or (), is_path=is_path and is_default)


def powers(base: float, first: int, last: int, step: int = 1) -> list[float]:
    """base^first, …, base^last, in either direction."""
    sign = 1 if last >= first else -1
    return [float(base) ** exponent for exponent in range(first, last + sign, sign * step)]
