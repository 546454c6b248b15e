"""Every table format parses to one grid, which all four interpreters read."""

import pandas as pd
import pytest

from synczsl.inputs.class_files import read_descriptions
from synczsl.inputs.feature_files import open_features
from synczsl.inputs.lists import read_listing
from synczsl.inputs.prose_tables import read_prose
from synczsl.io import table_formats
from synczsl.io.cell_grid import Column, Expect, Grid, numbered
from synczsl.io.table_formats import TableFormat, read_grid

NAMES = ["ox", "émeu", "yak"]
VALUES = [[4.5, 1.25], [2.5, 0.5], [0.75, 3.5]]
TEXTS = ["a large beast, with horns", "a tall bird that runs", "a shaggy beast of the hills"]
NUMBERS = pd.DataFrame(VALUES, pd.Index(NAMES, name="class"), ["legs", "size"]).reset_index()
PROSE = pd.DataFrame({"class": NAMES, "text": TEXTS})
SAVE = {
    ".csv": lambda frame, path: frame.to_csv(path, index=False),
    ".xlsx": lambda frame, path: frame.to_excel(path, index=False),
    ".jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    ".parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("suffix", SAVE)
def test_each_format_serves_each_interpreter(tmp_path, suffix):
    if suffix == ".parquet":
        pytest.importorskip("pyarrow")
    numbers, prose = tmp_path / f"numbers{suffix}", tmp_path / f"prose{suffix}"
    SAVE[suffix](NUMBERS, numbers)
    SAVE[suffix](PROSE, prose)

    described = read_descriptions(numbers)
    assert (described.classes, described.values.tolist()) == (NAMES, VALUES)
    assert open_features(numbers)[[0, 1, 2]].tolist() == VALUES
    assert read_listing(numbers).names == NAMES
    assert read_prose(prose) == dict(zip(NAMES, TEXTS, strict=True))


def test_a_new_format_is_a_parser_and_a_registration(tmp_path, monkeypatch):
    def parse(path, expect):
        header, *rows = (line.split("~") for line in path.read_text(encoding="utf-8").splitlines())
        return Grid(path, numbered(rows), header)

    monkeypatch.setattr(table_formats, "FORMATS", (*table_formats.FORMATS, TableFormat((".tilde",), parse)))
    path = tmp_path / "table.tilde"
    NUMBERS.to_csv(path, sep="~", index=False)
    assert read_grid(path, Expect.NUMBERS).header == ["class", "legs", "size"]
    assert read_descriptions(path).values.tolist() == VALUES
    assert read_listing(path).names == NAMES


def test_a_column_has_a_profile():
    files, flags = Column("", ["a.jpg", "b.png"]), Column("is_test", ["yes", "0", "yes"])
    assert (files.holds_files, files.has_words, files.repeats, files.flags) == (True, True, False, None)
    assert (flags.holds_values, flags.distinct, flags.flags) == (True, ["yes", "0"], [True, False, True])
