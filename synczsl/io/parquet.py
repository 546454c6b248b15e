"""Parquet tables, through the optional pyarrow; also Hugging Face's, with photos inside."""

import hashlib
import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.findings import say_once, warn_once
from synczsl.data.names import is_file_name, listed
from synczsl.errors import InputError
from synczsl.io.cell_grid import Cell, Column, Expect, Grid, NumberTable, numbered, text_of
from synczsl.io.guards import check_memory, near_top, reading
from synczsl.io.headings import heads_boxes, split_named_by, splits_of
from synczsl.runtime.configs import cache_folder
from synczsl.runtime.files import write_bytes, write_text

_KIND = "a Parquet file"
_UNNAMED_INDEX = "__index_level_0__"
_PHOTO_FIELD = re.compile(r".*: struct<.*bytes: \w*binary.*|(image|img|photo|jpe?g|png)\w*: \w*binary")
_FEATURE_TYPES = re.compile(r"^\w*list<\w+: (halffloat|float|double)|^(float\n|double\n){8}", re.MULTILINE)
_GEOMETRY = re.compile("box|point|landmark|segment|polygon|area", re.IGNORECASE)  # numbers, but no features


def parse(path: Path, expect: Expect) -> Grid:
    columns, _ = _arrays(path)
    cells = [map(_cell, array.tolist()) for array in columns.values()]
    return Grid(path, numbered(zip(*cells, strict=True)), list(columns))


def parse_numbers(path: Path) -> NumberTable:
    """Where one column holds a vector on each row, those are the values, and they have no headings."""
    columns, index = _arrays(path)
    vectors = [name for name, array in columns.items() if isinstance(array[0], np.ndarray)]
    scalars = [name for name, array in columns.items() if array.dtype.kind in "biuf" and name not in index]
    vectors = [name for name in vectors if not heads_boxes(name)]
    numeric = vectors or scalars
    if len(vectors) > 1 or not numeric:
        raise InputError(f"{path} must have columns of numbers, or one column of vectors.")
    texts = {name: array.tolist() for name, array in columns.items() if name not in numeric}
    others = [Column(name, [text_of(_cell(value)) for value in values]) for name, values in texts.items()]
    with reading(path, f"{_KIND} whose vectors are numbers, all of one length"):
        if vectors:
            return NumberTable(None, np.stack(list(columns[vectors[0]])).astype(np.float64), others, [])
        values = np.column_stack([columns[name] for name in numeric]).astype(np.float64)
    return NumberTable(numeric, values, others, list(columns))


def _arrays(path: Path) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns, and the names of those that were a data frame's index."""
    with _opened(path) as file:
        groups = [file.metadata.row_group(index) for index in range(file.num_row_groups)]
        values = sum(group.column(at).num_values for group in groups for at in range(group.num_columns))
        check_memory(path, 24 * values)  # Arrow's copy, NumPy's, and the matrix
        table = file.read()
        if not table.num_rows:
            raise InputError(f"{path} has no rows.")
        if len(set(table.column_names)) < table.num_columns:
            raise InputError(f"{path} has two columns of one name. Rename one.")
        columns = {name: table[name].to_numpy() for name in table.column_names}
        for key, classes in _class_labels(file).items():
            if key in columns and columns[key].dtype.kind in "iu":
                columns[f"{key} name"] = np.array([classes.get(x, "") for x in columns[key].tolist()], object)
        levels = (table.schema.pandas_metadata or {}).get("index_columns", [])
        for level in levels:  # Of an evenly spaced index, pandas stores only the ends and the step.
            if isinstance(level, dict) and level["name"] is not None:
                numbers = range(level["start"], level["stop"], level["step"])
                if len(numbers) == table.num_rows:
                    columns.setdefault(str(level["name"]), np.array(numbers))
        index = [name for name in columns if name in levels or name not in table.column_names]
    if _UNNAMED_INDEX in columns and "index" not in columns:
        columns = {"index" if name == _UNNAMED_INDEX else name: array for name, array in columns.items()}
        index.append("index")
    return columns, index


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(
            f"{path} needs pyarrow. In the project's folder: pip install -e '.[parquet]'"
        ) from None
    with reading(path, _KIND), parquet.ParquetFile(path) as file:
        yield file


def photo_shards(path: Path) -> list[Path]:
    """The Parquet files with photos: `path` itself, or those in that folder."""
    files = [path] if path.suffix == ".parquet" and path.is_file() else near_top(path, ".parquet")
    return list(filter(_photo_column, files))


def _photo_column(path: Path) -> str | None:
    """A file that has features beside its photos is one of features."""
    with _opened(path) as file:
        schema = file.schema_arrow
    names = [field.name for field in schema if _PHOTO_FIELD.fullmatch(f"{field.name}: {field.type}")]
    types = "\n".join(str(field.type) for field in schema if not _GEOMETRY.search(field.name))
    names.sort(key=lambda name: not name.startswith(("im", "photo")))  # A mask may come first.
    return names[0] if names and not _FEATURE_TYPES.search(types) else None


def unpacked(shards: Sequence[Path]) -> Path:
    """A folder in the cache with the photos as files, and all else that the rows say in metadata.jsonl."""
    splits = {shard: split or "train" for shard, split in splits_of(shards).items()}
    digests = (f"{split} {hashlib.sha256(x.read_bytes()).hexdigest()}" for x, split in splits.items())
    folder = cache_folder() / "photos" / hashlib.sha256(" ".join(digests).encode()).hexdigest()[:16]
    say_once(f"The photos in {listed(map(str, shards), 3)} are read from their unpacked copy, {folder}.")
    if len(configs := {str(x.parent) for x in shards if not split_named_by(x.parent.name)}) > 1:
        warn_once(f"{listed(sorted(configs))} are read together. To read one, set dataset.image_folder.")
    if not (folder / "metadata.jsonl").exists():  # It is written last.
        lines: dict[str, str] = {}
        for number, (photo, record) in enumerate(chain.from_iterable(map(_rows, splits, splits.values())), 1):
            name = re.split(r"[^\w.-]", photo.get("path") or "")[-1][-50:].lstrip(".")
            if not is_file_name(name) or name.casefold() in lines or name.startswith("row-"):
                name = f"row-{number:07}.jpg"
            write_bytes(folder / name, photo["bytes"])
            lines[name.casefold()] = json.dumps({"photo": name, **record}) if record else ""
        write_text(folder / "metadata.jsonl", "\n".join(lines.values()))
    return folder


def _rows(shard: Path, split: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each row's photo, and its plain fields with a `ClassLabel`'s name. A row labelled -1 has no fields."""
    column = _photo_column(shard)
    with _opened(shard) as file:
        classes = _class_labels(file)
        for row in chain.from_iterable(batch.to_pylist() for batch in file.iter_batches(64)):
            photo = row[column] if isinstance(row[column], dict) else {"bytes": row[column]}
            photo["bytes"] = photo["bytes"] or (shard.parent / photo["path"]).read_bytes()  # if only linked
            record = {key: value for key, value in row.items() if isinstance(value, str | int | float)}
            names = {f"{key} name": classes[key].get(row[key]) for key in classes if key in row}
            yield photo, {} if None in names.values() else {"split": split} | record | names


def _class_labels(file: Any) -> dict[str, dict[int, str]]:
    """The names that Hugging Face's `ClassLabel` columns give their numbers, by column."""
    described = json.loads((file.schema_arrow.metadata or {}).get(b"huggingface", "{}"))
    fields = described.get("info", {}).get("features", {})
    return {key: dict(enumerate(field["names"])) for key, field in fields.items() if "names" in field}


def _cell(value: Any) -> Cell:
    if isinstance(value, float):
        return "" if np.isnan(value) else value
    return "" if value is None else text_of(value)
