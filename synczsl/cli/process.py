"""A command's dealings with its process: reading its arguments, exiting, and tuning the allocator."""

import argparse
import ctypes
import os
import platform
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from synczsl.errors import InputError, one_line

_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory")  # in PyTorch's words
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # glibc's parameters of mallopt


@contextmanager
def plain_exits() -> Iterator[None]:
    """The one place where an error becomes a message and an exit code."""
    try:
        yield
        sys.stdout.flush()
    except InputError as error:
        sys.exit(f"Error: {error}")
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(141)
    except OSError as error:
        sys.exit(f"Error: {error.filename}: {error.strerror}." if error.filename else f"Error: {error}")
    except (MemoryError, RuntimeError) as error:
        if not (isinstance(error, MemoryError) or _OUT_OF_MEMORY.search(str(error))):
            raise
        sys.exit(
            f"Error: out of memory ({one_line(str(error), 120) or 'in the main memory'}). "
            "Free some, use fewer rows or narrower features, or choose another device."
        )
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)


class Parser(argparse.ArgumentParser):
    """The parser of `synczsl COMMAND`. A mistake in the arguments raises InputError."""

    def __init__(
        self, command: str, description: str, allow_abbrev: bool = False, add_help: bool = True
    ) -> None:
        super().__init__(
            prog=f"synczsl {command}", description=description, allow_abbrev=allow_abbrev, add_help=add_help
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def typed_path(text: str) -> Path:
    """A path from the command line, where the shell may have left `~` as it is. `~name` is a plain name."""
    return Path(text).expanduser() if text == "~" or text.startswith("~/") else Path(text)


def keep_freed_memory() -> None:
    """Stop glibc from handing a solver's temporaries back to the kernel, only to fault them in again."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_TRIM_THRESHOLD, 2**29)
        mallopt(M_MMAP_THRESHOLD, 2**25)
