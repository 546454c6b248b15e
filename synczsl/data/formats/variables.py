"""FILE:VARIABLE, which names one array of a file that holds several."""

import re
from pathlib import Path

from synczsl.data.formats.containers import CONTAINER_SUFFIXES
from synczsl.errors import InputError

_NAMED = re.compile(rf"(.+?(?:{'|'.join(map(re.escape, CONTAINER_SUFFIXES))})):(.+)", re.IGNORECASE)


def split_variable(path: Path) -> tuple[Path, str | None]:
    """The file, and the variable if `path` names one."""
    named = _NAMED.fullmatch(path.as_posix())
    return (Path(named[1]), named[2]) if named and not path.exists() else (path, None)


def file_of(path: Path) -> Path:
    """`path`, without the variable that it may name."""
    file, _ = split_variable(path)
    return file


def with_variable(path: Path, variable: object) -> Path:
    """FILE:VARIABLE from `semantic.path` and `semantic.variable`, which may be None."""
    file, own = split_variable(path)
    if variable is None or own == str(variable):
        return path
    if own:
        raise InputError(f"{path} and semantic.variable={variable} name different variables. Keep one.")
    if file.suffix.lower() not in CONTAINER_SUFFIXES:
        raise InputError(f"semantic.variable={variable} needs an array file, and {file} has no variables.")
    return Path(f"{file}:{variable}")
