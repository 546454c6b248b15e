"""What every reader checks: that a file is there, is not too large, and is not damaged."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from synczsl.errors import InputError, brief
from synczsl.runtime.memory import free_memory

MB = 2**20
MAX_TABLE_BYTES = 64 * MB  # of a table that is parsed cell by cell


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any failure to read `path` as `kind` into an InputError."""
    try:
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}; expected {kind}.")
        if path.stat().st_size == 0:
            raise InputError(f"{path} is empty; expected {kind}.")
        yield
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: permission denied.") from error
    except Exception as error:  # Parsers of binary formats raise nearly anything on a damaged file.
        raise InputError(f"{path} is damaged, cut short, or not {kind} ({brief(error)}).") from error


def check_size(path: Path, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise InputError(f"{path} holds {size / MB:,.0f} MB, over the limit of {limit / MB:,.0f} MB; {fix}.")


def check_memory(path: Path, needed: int) -> None:
    available = free_memory()
    if needed > available:
        raise InputError(
            f"{path} is read whole, which needs {needed / MB:,.0f} MB of memory, and "
            f"{available / MB:,.0f} MB are free. Save the features as .npy, which is streamed."
        )
