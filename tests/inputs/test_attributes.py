import csv
import re
import zipfile
from contextlib import suppress

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from synczsl.errors import InputError
from synczsl.inputs.class_files import read_descriptions

CLEAN = (["cat", "blue whale"], ["fur", "size"], [[1, 0.25], [0, -1200.5]])


def contents(path):
    table = read_descriptions(path)
    return table.classes, table.columns, table.values.tolist()


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "a.csv").write_text(text, encoding="utf-8")
        return contents(tmp_path / "a.csv")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "class,fur,size\ncat,1,0.25\nblue whale,0,-1200.5",
        "Tier;fur;size\ncat;1;0,25\nblue whale;0;-1.200,5\n",
        "sep=;\nclass;fur;size\ncat;WAHR;0,25\nblue whale;FALSCH;-1\xa0200,5\n",
        "\tfur\tsize\ncat\tYes\t25%\nblue whale\tno\t−1200.5\n",
        'My animals,,\n,,\nanimal, fur, size,\n\n"cat", 1, .25,\nblue whale,0,"-1,200.5",\n,,\n',
        "Exported 2020, draft\nclass,fur,size\ncat,1,2.5e-1\nblue whale,0,-1200.5",
        ",class,fur,size\n0,cat,1,0.25\n1,blue whale,0,-1200.5",
        "class,id,fur,size\ncat,17,1,0.25\nblue whale,4,0,-1200.5",
        'fur,size,Class,Notes\n1,0.25,cat,"soft,\nsmall"\n0,-1200.5,blue whale,',
        ',,,\n,class,fur,size\n,cat,1,"0,25"\n,blue whale,0,"-1200,5"',
        'class fur  size\ncat   1 0.25\n"blue whale" 0 -1200.5',
    ],
)
def test_tables_as_people_save_them_give_the_clean_result(read, text):
    assert read(text) == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("cat,yes,no\ndog,no,yes", (["cat", "dog"], ["1", "2"], [[1, 0], [0, 1]])),
        (
            "cat, [ 1.  0.25\n  3. ]\ndog, [0 1 2]",
            (["cat", "dog"], ["1", "2", "3"], [[1, 0.25, 3], [0, 1, 2]]),
        ),
        ('class,vector\ncat,"[1, 0.25]"\ndog,"[0, 1]"', (["cat", "dog"], ["1", "2"], [[1, 0.25], [0, 1]])),
        ("cat;0,5", (["cat"], ["1"], [[0.5]])),
        ("shape,x,y\nA,1,2\na,3,4", (["A", "a"], ["x", "y"], [[1, 2], [3, 4]])),
        (",0,1\ncat,5,6", (["cat"], ["0", "1"], [[5, 6]])),
        ("7,1.234\n8,2.345", (["7", "8"], ["1"], [[1.234], [2.345]])),
        ("cat;1,234\ndog;0,5", (["cat", "dog"], ["1"], [[1.234], [0.5]])),
        ("cat;1.234\ndog;1.000,5", (["cat", "dog"], ["1"], [[1234], [1000.5]])),
    ],
)
def test_headers_and_decimal_marks_are_settled_by_the_table(read, text, expected):
    assert read(text) == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("class;a\ncat;1.234\ndog;2", r"line 2, column 2 \('a'\): '1.234' is ambiguous"),
        ('class,a\ncat,"1,234"\ndog,0.5', "'1,234' is ambiguous"),
        ("class;a\ncat;0,5\ndog;0.5", "different decimal marks"),
        ("class,a,b\ncat,0,5,1\ndog,1,2\nowl,1,3", "line 2: 4 cells, but the header has 3"),
        ("class,a,b\ncat,0,5,1\ndog,1,2,2", "line 1, column 2: 'a' is not a number"),
        ("cat,1\ndog,1,2\nowl,1,3", "line 1, column 3: the cell is empty"),
        ("cat,n/a,n/a\ndog,1,2", "line 1, column 2: 'n/a' is not a number"),
        ("class,a\ncat,inf", "not a finite number"),
        ("class,a\ncat,1e39", "too large"),
        ("class,a\ncat,1_0", "not a number"),
        ("class,a\ncat,1\ncat,2", "'cat' is already in row 2"),
        ("class,a,a\ncat,1,2", "columns 2 and 3 are both named 'a'"),
        ("class,,b\ncat,1,2", "column 2 has no name"),
        ("class,a\n,1", "the class has no name"),
        ("class,a\ncat,1\ndog,2\nTotal,3", "'Total' sums up"),
        ('class,a\n"cat,1\n"dog,2\nowl,3', "line 2: a quotation mark"),
        ("Tier,1,2,3,4\ncat,0,1,0,1", "could be a class, or a header"),
        ("0.5,0.25\n0.75,0.5", "no class names"),
        ("class,a\n", "no rows"),
        ("class,a,b\ncat,!,1\ndog,2,x", r"line 2, column 2 .* Also line 3, column 3"),
        ("image,a\n1.jpg,1\n2.jpg,0", "per class, not per image"),
        ("".join(f"{row // 3} {row % 3} 1 3\n" for row in range(12)), "per class, not per image"),
        ("cat\ndog", "one column"),
    ],
)
def test_faults_are_named_with_their_place(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_gives_the_clean_result(tmp_path):
    rows = [
        ["Animals"],
        [],
        [None, "class", "fur", "size"],
        [None, "cat", True, "0,25"],
        [None, "blue whale", False, -1200.5],
    ]
    assert contents(workbook(tmp_path / "a.xlsx", about=[["Read me"]], data=rows)) == CLEAN


def test_of_several_sheets_the_one_named_like_the_file_is_read(tmp_path):
    sheets = {"old": [["cat", 1]], "New": [["cat", 1.234]]}
    assert contents(workbook(tmp_path / "new.xlsx", **sheets))[2] == [[1.234]]
    with pytest.raises(InputError, match="sheets 'old', 'New'"):
        contents(workbook(tmp_path / "a.xlsx", **sheets))


def test_a_formula_that_was_never_calculated_is_named(tmp_path):
    with pytest.raises(InputError, match="cell C1: the formula has no stored result"):
        contents(workbook(tmp_path / "a.xlsx", data=[["cat", 1, "=B1*2"]]))


def test_a_formulas_stored_result_is_used_unless_it_is_a_placeholder(tmp_path):
    def with_result(result):
        source = workbook(tmp_path / "source.xlsx", data=[["cat", 1, "=B1*2"]])
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>%d</v>" % result, old.read(name)))
        return contents(tmp_path / "a.xlsx")[2]

    assert with_result(2) == [[1, 2]]
    with pytest.raises(InputError, match="no stored result"):
        with_result(0)


def test_a_cut_off_workbook_is_named(tmp_path):
    path = workbook(tmp_path / "a.xlsx", data=[["cat", 1]])
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="damaged, cut short"):
        contents(path)


@given(
    arrays(np.float64, (3, 2), elements=st.floats(-1e30, 1e30)),
    st.sampled_from([",.", ";,", "\t.", ",,", "\t,"]),
)
def test_any_numbers_survive_any_dialect(tmp_path_factory, values, dialect):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    names = ["cat, tabby", 'the "dog"', "owl; barn"]
    with path.open("w", newline="") as stream:
        writer = csv.writer(stream, delimiter=dialect[0])
        writer.writerow(["animal", "a", "b"])
        for name, row in zip(names, values, strict=True):
            writer.writerow([name, *(f"{value:.17e}".replace(".", dialect[1]) for value in row)])
    assert contents(path) == (names, ["a", "b"], values.tolist())


@given(st.lists(st.sampled_from([*',;\t"\n .', "cat", "class", "1", "0,5", "id", "notes"]), max_size=30))
def test_any_text_gives_a_whole_table_or_a_message(tmp_path_factory, pieces):
    path = tmp_path_factory.mktemp("table") / "a.csv"
    path.write_text("".join(pieces))
    with suppress(InputError):
        table = read_descriptions(path)
        assert table.values.shape == (len(table.classes), len(table.columns))


def test_numbers_headed_class_do_not_displace_names_that_come_first(read):
    assert read("animal,class,fur\ncat,1,1\ndog,2,1\neel,3,0")[:2] == (["cat", "dog", "eel"], ["fur"])
