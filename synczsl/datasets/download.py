"""Fetching a published archive. What a stopped job leaves behind is hidden, and never taken for data."""

import gzip
import hashlib
import logging
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from typing import IO

from filelock import FileLock, Timeout
from tqdm import tqdm

from synczsl.errors import InputError
from synczsl.runtime.files import download
from synczsl.runtime.progress import Progress

log = logging.getLogger(__name__)


DAMAGE = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)
UNSUPPORTED = (NotImplementedError, RuntimeError)  # how zipfile meets rare compressions, and passwords
DIGEST_LENGTHS = {"md5": 32, "sha1": 40, "sha256": 64}


@dataclass(frozen=True)
class Archive:
    """A published file. `key` is the setting that holds `url`; `inner` is the folder in it that is wanted."""

    name: str
    url: str
    checksum: str | None = None
    key: str = "dataset.url"
    inner: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.url, str) and self.url.startswith(("http://", "https://"))):
            raise InputError(
                f"{self.key}={self.url} is not an http(s) address. "
                f"If you have {self.name} already, put it in the data set's folder."
            )
        algorithm, _, digest = str(self.checksum).partition(":")
        if self.checksum is not None and DIGEST_LENGTHS.get(algorithm) != len(digest):
            raise InputError(
                f"dataset.checksum={self.checksum} must be md5:, sha1: or sha256: and then a digest, or null."
            )


def fetch(archive: Archive, folder: Path, needed: Sequence[Path]) -> None:
    """Make the `needed` paths exist. Jobs that start together share one download, and no file is overwritten.

    Parameters
    ----------
    archive : Archive
        It is taken from `folder` if it lies there, and else downloaded.
    folder : Path
        Where the archive is kept and unpacked.
    needed : sequence of Path
        Files or folders under `folder`. If all exist, nothing is done.
    """
    missing = [path for path in needed if not path.exists()]
    if not missing:
        return
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".download.lock")
        try:
            held = lock.acquire(blocking=False)
        except Timeout:
            log.info("Waiting for another job that is downloading into %s", folder)
            held = lock.acquire()
        with held:
            if not all(path.exists() for path in needed):
                _install(archive, folder)
    except OSError as error:
        raise InputError(
            f"{missing[0]} is missing, and {archive.name} cannot be unpacked in {folder}: "
            f"{error.strerror or error}. Unpack {archive.url} there yourself, or choose another data_root."
        ) from error
    for path in needed:
        if not path.exists():
            raise InputError(f"{folder / archive.name} does not hold {path.relative_to(folder)}.")


def _install(archive: Archive, folder: Path) -> None:
    file, scratch = folder / archive.name, folder / ".partial"
    shutil.rmtree(scratch, ignore_errors=True)  # a killed job's
    scratch.mkdir()
    downloaded = not file.exists()
    try:
        if downloaded:
            _download(archive, scratch / archive.name, folder)
            _verify(archive, scratch / archive.name, f"The download from {archive.url}", "Try again")
            (scratch / archive.name).replace(file)
        else:
            _verify(archive, file, str(file), "Delete it to download it again")
        log.info("Unpacking %s", file)
        try:
            unpack(file, scratch / "unpacked")
        except InputError as error:
            if not downloaded:
                raise InputError(f"{error} Delete it to download it again.") from error
            file.unlink()
            raise InputError(f"{error} It came from {archive.url}. {_by_hand(archive, folder)}") from error
        wanted = scratch / "unpacked" / archive.inner
        move_new_files(wanted if wanted.is_dir() else scratch / "unpacked", folder)
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _download(archive: Archive, target: Path, folder: Path) -> None:
    import requests

    def draw(progress: Progress) -> None:
        bar.total = progress.total
        bar.update(progress.step - bar.n)

    try:
        # The bar is for terminals only. Any delay keeps it back until the download has been announced.
        with tqdm(unit="MB", leave=False, disable=None, delay=1e-6, mininterval=0) as bar:
            download(archive.url, target, archive.name, draw)
    except (requests.RequestException, ValueError) as error:
        if isinstance(error, requests.HTTPError) and error.response is not None:
            cause = f"the server answered {error.response.status_code} {error.response.reason}"
        elif isinstance(error, requests.exceptions.SSLError | ValueError):
            cause = str(error)
        else:
            cause = "the download was cut off" if target.exists() else "the server cannot be reached"
        raise InputError(f"Could not download {archive.url}: {cause}. {_by_hand(archive, folder)}") from error


def _verify(archive: Archive, file: Path, subject: str, remedy: str) -> None:
    if archive.checksum is None:
        return
    algorithm = archive.checksum.partition(":")[0]
    with file.open("rb") as stream:
        digest = hashlib.file_digest(stream, lambda: hashlib.new(algorithm, usedforsecurity=False))
    actual = f"{algorithm}:{digest.hexdigest()}"
    if actual != archive.checksum.lower():
        raise InputError(
            f"{subject} has the checksum {actual}, not {archive.checksum}: it is damaged, or another file. "
            f"{remedy}, or set dataset.checksum=null if you trust it."
        )


def _by_hand(archive: Archive, folder: Path) -> str:
    return f"Get {archive.name} some other way and put it in {folder}, or set {archive.key} to a mirror."


def unpack(archive: Path, target: Path) -> None:
    """Write an untrusted archive under `target`: plain files only, without their owners and permissions."""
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
