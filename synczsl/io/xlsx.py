"""The cells of an Excel workbook."""

import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from synczsl.data.findings import name_unused
from synczsl.data.names import listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import Cell, Expect, Grid, Row, cell_of, is_value
from synczsl.io.guards import MAX_TABLE_BYTES, check_size, reading


def is_workbook(path: Path) -> bool:
    """By its content, not its name. A file that is too large for a table is refused."""
    with reading(path, "a CSV, TSV or xlsx table"), path.open("rb") as stream:
        check_size(path, path.stat().st_size, MAX_TABLE_BYTES, "keep only the rows and columns in use")
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old .xls workbook, or has a password; save it as .xlsx or CSV.")
    return start == b"PK\x03\x04"


def parse(path: Path, expect: Expect) -> Grid:
    """The rows of the sheet that is named like the file, or else of the only visible sheet with numbers."""
    import openpyxl

    with reading(path, "an .xlsx workbook"), path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles and extensions, which do not matter here.
        archive = zipfile.ZipFile(stream)
        unpacked = sum(member.file_size for member in archive.infolist())
        check_size(path, unpacked, MAX_TABLE_BYTES, "save the sheet as CSV, which is smaller once unpacked")
        results = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {sheet.title: _rows(sheet) for sheet in results.worksheets if sheet.sheet_state == "visible"}
        title = _choose(sheets, path)
        name_unused(path, "hidden sheet", (name for name in results.sheetnames if name not in sheets))
        formulas = openpyxl.load_workbook(stream, read_only=True)[title]
        stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        _check_formulas(formulas, dict(sheets[title]), stale, path)
        return Grid(path, sheets[title], unit="row")


def _rows(sheet: Any) -> list[Row]:
    sheet.reset_dimensions()  # Some writers state a wrong extent, which would hide rows.
    rows = enumerate(sheet.iter_rows(values_only=True), start=1)
    return [Row(number, [cell_of(value) for value in values]) for number, values in rows if values]


def _choose(sheets: dict[str, list[Row]], path: Path) -> str:
    filled = [title for title, rows in sheets.items() if any(any(cells) for _, cells in rows)]
    named = [title for title in filled if name_key(title) == name_key(path.stem)]
    numeric = [title for title in filled if any(any(map(is_value, cells)) for _, cells in sheets[title])]
    candidates = named or numeric or filled
    if not candidates:
        raise InputError(f"{path} has no visible sheet with anything in it.")
    if len(candidates) > 1:
        raise InputError(f"{path} has the sheets {listed(candidates)}; name the one to read {path.stem!r}.")
    advice = f"{candidates[0]!r} is read. To read another sheet, name it {path.stem!r}."
    others = [title for title in filled if title not in candidates]
    name_unused(path, "sheet", others, "" if named else advice)
    return candidates[0]


def _check_formulas(sheet: Any, values: dict[int, Sequence[Cell]], stale: bool, path: Path) -> None:
    """Libraries that write formulas store a blank result, or 0 in a workbook marked as `stale`."""
    sheet.reset_dimensions()
    formulas = (cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f")
    results = {cell.coordinate: values[cell.row][cell.column - 1] for cell in formulas}
    placeholders = stale and not any(results.values())
    for coordinate, result in results.items():
        if placeholders or result == "":
            advice = "Recalculate the workbook in a spreadsheet and save it again, or paste the values."
            raise InputError(f"{path}, cell {coordinate}: the formula has no stored result. {advice}")
