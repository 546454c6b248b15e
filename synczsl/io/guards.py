"""What every reader checks: that a file is there, is not too large, and is not damaged."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from synczsl.errors import InputError, brief
from synczsl.runtime.memory import free_memory

MB = 2**20
MAX_TABLE_BYTES = 64 * MB  # of a table that is parsed cell by cell
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".7z", ".rar")
MAX_LINE_BYTES = 8 * MB  # 300,000 numbers at full length
MAX_LINE_CELLS = 300_000


class TooLargeError(InputError):
    """A file is too large to read, which says nothing of whether it is the right one."""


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


def near_top(folder: Path, suffix: str, stem: str = "[!.]*") -> list[Path]:
    """The visible, readable files with this suffix, in `folder` and up to two levels below it."""
    patterns = (f"{stem}.*", f"[!.]*/{stem}.*", f"[!.]*/[!.]*/{stem}.*")
    files = (file for pattern in patterns for file in folder.glob(pattern) if file.suffix.lower() == suffix)
    return sorted(file for file in files if file.is_file() and os.access(file, os.R_OK))


def refuse_archive(path: Path, then: str = ", and name that folder in its place") -> None:
    """`then` ends the advice to unpack it."""
    if path.name.lower().endswith(ARCHIVE_SUFFIXES) and path.is_file():
        raise InputError(f"{path} is an archive, which is not read. Unpack it into a folder{then}.")


def check_size(path: Path, size: int, limit: int, fix: str) -> None:
    if size > limit:
        raise TooLargeError(f"{path} holds {size / MB:,.0f} MB, over the limit of {limit // MB:,} MB; {fix}.")


def check_lines(path: Path) -> None:
    """Refuse an overlong line before any is parsed. In Latin-1 each byte is a character."""
    with path.open(encoding="latin-1") as stream:
        while line := stream.readline(MAX_LINE_BYTES + 2):
            has_many_cells = len(line) > MAX_LINE_CELLS and max(map(line.count, ",;\t| ")) > MAX_LINE_CELLS
            if has_many_cells or len(line) > MAX_LINE_BYTES + 1:
                limit = f"{MAX_LINE_BYTES // MB} MB or {MAX_LINE_CELLS:,} cells"
                raise TooLargeError(f"{path} has a line over the limit of {limit}; split it.")


def check_memory(path: Path, needed: int) -> None:
    available = free_memory()
    if needed > available:
        need = f"needs {needed / MB:,.0f} MB of memory, and {available / MB:,.0f} MB are free"
        raise InputError(f"{path} is read whole, which {need}. Save the features as .npy, which is streamed.")
