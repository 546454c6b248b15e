"""Unpacking zip and tar files that are not trusted: plain files only, and only inside the target."""

import gzip
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from synczsl.errors import InputError

DAMAGE = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)
UNSUPPORTED = (NotImplementedError, RuntimeError)  # how zipfile meets rare compressions, and passwords


def unpack(archive: Path, target: Path) -> None:
    """Write the archive's files under `target`, without their owners and permissions."""
    target.mkdir(parents=True)
    files = _zip_files if archive.suffix == ".zip" else _tar_files
    try:
        for name, content in files(archive):
            # Windows' rules are the stricter: both slashes separate, and a drive is an anchor.
            place = PureWindowsPath(name)
            if place.anchor or ".." in place.parts or not place.parts:
                raise InputError(f"{archive} is unsafe: {name!r} would land outside its folder.")
            path = target.joinpath(*place.parts)
            path.parent.mkdir(parents=True, exist_ok=True)
            with content, path.open("wb") as written:
                shutil.copyfileobj(content, written)
    except DAMAGE + UNSUPPORTED as error:
        raise InputError(f"{archive} is cut off, damaged or not an archive.") from error


def move_new_files(source: Path, target: Path) -> None:
    """Move into `target` what it lacks. A folder that is new there appears whole or not at all."""
    for path in sorted(source.iterdir()):
        destination = target / path.name
        if not destination.exists():
            path.replace(destination)
        elif path.is_dir() and destination.is_dir():
            move_new_files(path, destination)


def _zip_files(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with zipfile.ZipFile(archive) as opened:
        for member in opened.infolist():
            if stat.S_ISLNK(member.external_attr >> 16):
                raise InputError(f"{archive} is unsafe: {member.filename!r} is a link.")
            if not member.is_dir():
                yield member.filename, opened.open(member)


def _tar_files(archive: Path) -> Iterator[tuple[str, IO[bytes]]]:
    with tarfile.open(archive) as opened:
        for member in opened:
            if member.isdir():
                continue
            content = opened.extractfile(member) if member.isfile() else None
            if content is None:
                raise InputError(f"{archive} is unsafe: {member.name!r} is a link or a device.")
            yield member.name, content
        while opened.fileobj.read(2**20):  # gzip checks its CRC only at the very end
            pass
