"""`synczsl check`: the command line. The work is in `reporting/folder_check.py`."""

from collections.abc import Sequence
from pathlib import Path

from synczsl.cli.process import Parser
from synczsl.errors import InputError

CLIP_KINDS = {"clip": ["clip"], "combined_clip": ["attributes", "clip"]}


def main(arguments: Sequence[str]) -> None:
    description = "Say what was understood of a folder, and every problem, without training."
    parser = Parser(prog="synczsl check", description=description, allow_abbrev=False)
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="what dataset.path would name")
    keys = "files with other names, as for train: dataset.label_file=FILE, features.path=FILE, …"
    keys += "; dataset.label_column=NAME and dataset.split_column=NAME; semantic.standardize=true"
    keys += "; and semantic=clip or semantic=combined_clip, to check the folder for CLIP"
    parser.add_argument("keys", nargs="*", metavar="KEY=FILE", help=keys)
    options = parser.parse_args(arguments)

    from synczsl.inputs.discover import USUAL_NAMES
    from synczsl.reporting.folder_check import check

    known = {f"dataset.{key}": key for key in (*USUAL_NAMES, "label_column", "split_column")}
    known |= {"features.path": "feature_file", "semantic.path": "described_in"}
    known |= {"semantic.variable": "variable"}
    files, clip_kinds, standardize = {}, None, False
    for key, _, file in (text.partition("=") for text in options.keys):
        if key == "semantic" and file in CLIP_KINDS:
            clip_kinds = CLIP_KINDS[file]
        elif key == "semantic.standardize" and file in ("true", "false"):
            standardize = file == "true"
        elif key in known and file:
            files[known[key]] = file
        else:
            raise InputError(f"{key} names no file. Give KEY=FILE, with a key from {', '.join(known)}.")
    check(options.folder, files, clip_kinds, standardize)
