"""The one callback through which long work tells how far it is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Progress:
    """`step` of `total` units of `stage` are done; `values` are scalars worth plotting.

    `total` is None if it is unknown, and may change from one report to the next if it is an estimate.
    """

    stage: str
    step: int
    total: int | None = None
    values: Mapping[str, float] = field(default_factory=dict)


Report = Callable[[Progress], None]


def silent(progress: Progress) -> None:
    """The report that does nothing."""
