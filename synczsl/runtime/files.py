"""The names of a run's files, and writing a file so that a reader sees the old content or the new."""

import logging
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from synczsl.runtime.progress import Progress, Report

log = logging.getLogger(__name__)

MODEL = "model.safetensors"
RESULTS = "results.json"
UNFINISHED = "unfinished"  # the folder in which a run writes while its own holds a finished one

CONNECT_SECONDS = 4
SILENCE_SECONDS = 30


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden path beside `path`, with its suffix, that replaces it once the block has succeeded."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        with partial.open("r+b") as written:
            os.fsync(written.fileno())
        partial.replace(path)
    except OSError as error:
        if error.filename is None or Path(error.filename) == partial:
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def download(url: str, path: Path, name: str, report: Report) -> None:
    """Save `url` as `path`, giving up on a silent server. The caller verifies the file and moves it in place.

    Parameters
    ----------
    url : str
        An http(s) address.
    path : Path
        It is created once the server has agreed to send the file.
    name : str
        What the log calls the file.
    report : Report
        Told of each megabyte.

    Raises
    ------
    requests.RequestException
        If the server cannot be reached, refuses, or stops early. That is a kind of OSError.
    """
    import requests
    from tqdm import tqdm

    with requests.get(url, stream=True, timeout=(CONNECT_SECONDS, SILENCE_SECONDS)) as response:
        response.raise_for_status()
        size = int(response.headers.get("Content-Length", 0))
        amount = tqdm.format_sizeof(size, "B") if size else "size unknown"
        log.info("Downloading %s (%s) from %s", name, amount, url)
        with path.open("wb") as file:
            for block in response.iter_content(10**6):
                file.write(block)
                report(Progress("download", math.ceil(file.tell() / 1e6), math.ceil(size / 1e6) or None))
