"""One table in four styles. Whatever a cell's text holds, it stays text where the table is opened."""

import csv
import io
import re
import sys
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from synczsl.runtime.files import atomic_path

Cell = str | int | float
STYLES = ("text", "markdown", "csv", "latex")

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MEASUREMENT = re.compile(rf"{_NUMBER.pattern}( ± {_NUMBER.pattern})?", re.ASCII)
# Control characters, line breaks, overrides of the writing direction, and a file name's undecodable bytes.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_MARKDOWN = str.maketrans(
    {character: f"\\{character}" for character in "\\`*_[]|~$"} | {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
)
_LATEX = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    # At the start of a row, a bare [ or * would be read as an argument of the rule or break before it.
    | {character: f"{{{character}}}" for character in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "±": r"$\pm$"}
)


def render(header: Sequence[str], rows: Sequence[Sequence[Cell]], style: str) -> str:
    """A table as text.

    Parameters
    ----------
    header : sequence of str
        The C columns' headings.
    rows : sequence of sequences
        C cells each. Floats keep every digit in CSV, and four in the other styles.
    style : {"text", "markdown", "csv", "latex"}

    Returns
    -------
    str
        The table, ending in a newline. A column that holds only numbers is aligned to the right.
    """
    if style == "csv":
        return _csv([header, *rows])
    if style == "text":
        lines, _ = _aligned(header, rows, {})
        return "".join("  ".join(line).rstrip() + "\n" for line in lines)
    if style == "markdown":
        lines, numeric = _aligned(header, rows, _MARKDOWN)
        dashes = ["-" * max(_width(cell) - 1, 2) for cell in lines[0]]
        lines.insert(1, [rule + (":" if right else "-") for rule, right in zip(dashes, numeric, strict=True)])
        return "".join(f"| {' | '.join(line)} |\n" for line in lines)
    if style == "latex":
        lines, numeric = _aligned(header, rows, _LATEX)
        head, *body = (" & ".join(line) + r" \\" for line in lines)
        begin = rf"\begin{{tabular}}{{{''.join('r' if right else 'l' for right in numeric)}}}"
        return "\n".join([begin, r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""])
    raise ValueError(f"A table's style is one of {', '.join(STYLES)}, not {style!r}.")


def render_facts(facts: Iterable[tuple[str, str]]) -> str:
    """A table of two columns with no heading: what each fact is of, and the fact."""
    first, *others = facts
    return render(first, others, "text")


def show(text: str) -> None:
    """Write to standard output at once, spelling out what its encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    sys.stdout.write(text.encode(encoding, "backslashreplace").decode(encoding))
    sys.stdout.flush()


def write_out(pieces: Iterable[str], out: Path | None) -> None:
    """Write `pieces` to the file `out` atomically; or with none, to standard output as they come."""
    if out is None:
        for piece in pieces:
            show(piece)
        return
    with atomic_path(out) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        file.writelines(pieces)


def rounded(value: float, digits: int) -> float:
    """`value` to so many significant digits."""
    return float(f"{value:.{digits}g}")


def printable(text: str) -> str:
    """`text` on one line, with its control characters spelt out as Python would."""
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def csv_cell(cell: Cell) -> str:
    """As `render` writes it in CSV."""
    return _csv([[cell, ""]]).removesuffix(",\n")


def _csv(rows: Sequence[Sequence[Cell]]) -> str:
    table = io.StringIO()
    csv.writer(table, lineterminator="\n").writerows([map(_inert, row) for row in rows])
    return table.getvalue()


def _inert(cell: Cell) -> Cell:
    """A spreadsheet would run text that starts like a formula, but not behind an apostrophe."""
    if not isinstance(cell, str):
        return cell
    text = printable(cell)
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return f"'{text}" if is_formula else text


def _aligned(
    header: Sequence[str], rows: Sequence[Sequence[Cell]], escapes: Mapping[int, str]
) -> tuple[list[list[str]], list[bool]]:
    """Lines of escaped and padded cells, and which columns hold only numbers and so align right."""
    columns, numeric = [], []
    for column in zip(header, *rows, strict=True):
        texts = [_text(cell) for cell in column]
        right = any(texts[1:]) and all(_MEASUREMENT.fullmatch(text) for text in texts[1:] if text)
        texts = [text.translate(escapes) for text in texts]
        widths = [_width(text) for text in texts]
        widest = max(widths)
        padded = ((text, " " * (widest - width)) for text, width in zip(texts, widths, strict=True))
        columns.append([space + text if right else text + space for text, space in padded])
        numeric.append(right)
    return [list(line) for line in zip(*columns, strict=True)], numeric


def _text(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e4 <= abs(cell) < 1e9 else f"{cell:.4g}"
    return printable(str(cell))


def _width(text: str) -> int:
    """Columns on a terminal: two for a wide character, none for a combining mark."""
    if text.isascii():
        return len(text)
    spacing = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)
