"""How a reader names what it leaves unused: a file, a column, a variable or a value."""

import logging
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from synczsl.data.names import listed

log = logging.getLogger(__name__)

MOST_NAMED = 30
_said: ContextVar[set[str] | None] = ContextVar("said", default=None)
_is_muted: ContextVar[bool] = ContextVar("is_muted", default=False)


def name_unused(where: object, kind: str, names: Iterable[str], advice: str = "") -> None:
    """Say that the `names`, each a `kind` such as "column", are not used. With no names, say nothing.

    This is a note. Give `advice`, which names the key to set, where they could change the result: then it
    is a warning.
    """
    names = list(dict.fromkeys(names))
    if names:
        what = f"{kind}s {listed(names, MOST_NAMED)} are" if names[1:] else f"{kind} {listed(names)} is"
        say_once(f"{where}: the {what} not used. {advice}".strip(), warn=bool(advice))


def say_once(message: str, warn: bool = False) -> None:
    """Log `message`, unless it has been said within `each_once`. A file may be read several times."""
    if _is_muted.get():
        return
    said = _said.get()
    if said is None or message not in said:
        log.log(logging.WARNING if warn else logging.INFO, "%s", message)
    if said is not None:
        said.add(message)


@contextmanager
def muted() -> Iterator[None]:
    """For a first look at a file that is read in earnest later."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


@contextmanager
def each_once() -> Iterator[None]:
    """The span of one command or one run."""
    token = _said.set(set())
    try:
        yield
    finally:
        _said.reset(token)
