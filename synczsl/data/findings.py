"""What is found while input is read: notes, warnings and problems.

A reader logs with `say_once`, `warn_once` or `name_unused`, and raises a problem as an `InputError`.
`train` shows the log and stops at the first problem. `check` takes the same steps, and lists all `Findings`.
"""

import logging
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, TypeVar, cast

from synczsl.data.names import listed
from synczsl.errors import InputError

log = logging.getLogger(__name__)

T = TypeVar("T")

MOST_NAMED = 30
_done: ContextVar["dict[Hashable, Attempt[Any]] | None"] = ContextVar("done", default=None)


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
    """Log `message`, unless it has been said within `each_once`."""
    once(message, lambda: log.log(logging.WARNING if warn else logging.INFO, "%s", message))


def warn_once(message: str) -> None:
    say_once(message, warn=True)


def once(key: Hashable, step: Callable[[], T]) -> T:
    """What `step` gives or raises. Within `each_once`, only the first step with this `key` is taken."""
    done = _done.get()
    if done is None:
        return step()
    if key not in done:
        done[key] = Attempt(step)
    return cast(T, done[key].get())


@contextmanager
def each_once() -> Iterator[None]:
    """The span of one command or one run."""
    token = _done.set({})
    try:
        yield
    finally:
        _done.reset(token)


class Attempt(Generic[T]):
    """What a step gave: its `value`, or else its `fault`. This is where readers' errors are caught.

    A fault is kept so that the other files can still be read, and the faulty one is not read again.
    """

    def __init__(self, step: Callable[[], T]) -> None:
        self.value: T | None = None
        self.fault: InputError | None = None
        try:
            self.value = step()
        except InputError as error:
            self.fault = error

    def get(self) -> T:
        """The value, for whoever cannot do without it. The fault is raised."""
        if self.fault:
            raise self.fault
        return cast(T, self.value)


class Findings(logging.Handler):
    """Each message once, in order, with its kind: "Note", "Warning" or "Problem".

    The `facts` are what was understood, each as a topic and its text.
    """

    def __init__(self) -> None:
        super().__init__()
        self.kinds: dict[str, str] = {}
        self.facts: list[list[str]] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.kinds.setdefault(record.getMessage(), "Warning" if record.levelno >= logging.WARNING else "Note")

    def add_problem(self, message: str) -> None:
        self.kinds[message] = "Problem"

    def run(self, step: Callable[[], object]) -> None:
        """Take a `step`, and list its fault. A step that needs a failed one fails in the same words."""
        if fault := Attempt(step).fault:
            self.add_problem(str(fault))

    def of_kind(self, kind: str) -> list[str]:
        return [message for message in self.kinds if self.kinds[message] == kind]

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Within this, what the package logs is listed here and not shown."""
        logger = logging.getLogger("synczsl")
        level = logger.level
        logger.addHandler(self)
        logger.setLevel(logging.INFO)
        logger.propagate = False
        try:
            with each_once():
                yield
        finally:
            logger.removeHandler(self)
            logger.setLevel(level)
            logger.propagate = True
