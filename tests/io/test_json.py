import json

import pytest

from synczsl.data.findings import each_once, name_unused
from synczsl.errors import InputError
from synczsl.inputs.attribute_tables import read_attribute_table
from synczsl.inputs.lists import read_listing
from synczsl.io.json_files import read_json

RECORDS = [{"class": "ox", "legs": 4, "size": 1.234}, {"class": "émeu", "size": 0.5, "legs": 2}]
TABLES = {
    "records": json.dumps(RECORDS, indent=2),
    "lines": "\r\n".join(map(json.dumps, RECORDS)) + "\r\n\r\n",
    "wrapped": json.dumps({"version": 1, "data": RECORDS}),
    "columns": '{"class": ["ox", "émeu"], "legs": [4, 2], "size": [1.234, 0.5]}',
    "by name": '\ufeff{"ox": {"legs": 4, "size": 1.234}, "émeu": {"size": 0.5, "legs": 2}}',
    "pandas": '{"class":{"0":"ox","1":"émeu"},"legs":{"0":4,"1":2},"size":{"1":0.5,"0":1.234}}',
    "split": '{"columns":["legs","size"],"index":["ox","émeu"],"data":[[4,1.234],[2,0.5]]}',
    "vectors": '{"ox": [4, 1.234], "émeu": [2, 0.5]}',
    "rows": '[["class", "legs", "size"], ["ox", 4, 1.234], ["émeu", 2, 0.5]]',
}


def saved(folder, text, name="a.json"):
    (folder / name).write_text(text, encoding="utf-8", newline="")
    return folder / name


@pytest.mark.parametrize("form", TABLES)
def test_each_arrangement_gives_the_same_table(tmp_path, form):
    matrix = read_attribute_table(saved(tmp_path, TABLES[form]))
    assert (matrix.rows, matrix.values.tolist()) == (["ox", "émeu"], [[4, 1.234], [2, 0.5]])


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ('["ox", "emu"]', []),
        ('{"classes": ["ox", "emu"]}', []),
        ('[["file", "label"], ["a.png", "ox"], ["b.png", "emu"]]', ["a.png", "b.png"]),
        ('{"a.png": "ox", "b.png": "emu"}', ["a.png", "b.png"]),
        ('{"id": 9007199254740993, "label": "ox"}\n{"id": 1, "label": "emu"}', ["9007199254740993", "1"]),
    ],
)
def test_lists(tmp_path, text, keys):
    listing = read_listing(saved(tmp_path, text))
    assert (list(listing.names), list(listing.keys)) == (["ox", "emu"], keys)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"a": 1,\n "b" 2}', "line 2, column 6: not JSON"),
        ('{"a": 1}\n{"a": ', "line 2"),
        ('{"a": 1, "a": 2}', "'a' stands twice"),
        ("[" * 20 + "]" * 20, "levels deep"),
        ("[" * 100_000, "levels deep"),
        ("9" * 5000, "too long"),
        ('["\\ud800"]', "half of a character"),
        (" \n", "is empty"),
    ],
    ids=range(8),
)
def test_faults_are_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_json(saved(tmp_path, text))


def test_what_is_unused_is_named_once_and_warns_only_with_advice(caplog):
    caplog.set_level("INFO")
    with each_once():
        for _ in range(2):
            name_unused("a.csv", "column", ["x", "y"])
            name_unused("a.csv", "column", ["fold"], "Set a key.")
            name_unused("a.csv", "column", [])
    assert [(record.levelname, record.message) for record in caplog.records] == [
        ("INFO", "a.csv: the columns 'x', 'y' are not used."),
        ("WARNING", "a.csv: the column 'fold' is not used. Set a key."),
    ]
