"""results.json."""

import json
from pathlib import Path
from typing import Any

from synczsl.files import write_text

FILE_NAME = "results.json"
FORMAT_VERSION = 1


def write_results(results: dict[str, Any], folder: Path) -> None:
    stored = {"format_version": FORMAT_VERSION, **results}
    write_text(folder / FILE_NAME, json.dumps(stored, indent=2, ensure_ascii=False) + "\n")
