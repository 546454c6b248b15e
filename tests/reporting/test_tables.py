import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

from synczsl.reporting.tables import STYLES, render


def read_csv(text):
    return list(csv.reader(io.StringIO(text)))


def test_numbers_align_right_and_wide_characters_count_twice():
    text = render(["name", "score"], [["熊猫", 1.23456], ["abcde", -20]], "text")
    assert text == "name   score\n熊猫   1.235\nabcde    -20\n"


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "-1+1"])
def test_a_spreadsheet_gets_no_formula(text):
    assert read_csv(render([text], [[text]], "csv")) == [[f"'{text}"]] * 2


def test_numbers_reach_a_spreadsheet_whole():
    row = [-0.123456789012, -3, "-1.5e-3", 'a,"b"']
    assert read_csv(render(list("abcd"), [row], "csv"))[1] == list(map(str, row))


def test_markdown_and_html_in_a_cell_stay_text():
    line = render(["a"], [["<b>|*x*[y](z)&"]], "markdown").splitlines()[2]
    assert line == r"| &lt;b&gt;\|\*x\*\[y\](z)&amp; |"


def test_latex_in_a_cell_stays_text():
    line = render(["a"], [[r"[\input{x}_1 & 5% $"]], "latex").splitlines()[4]
    assert line == r"{[}\textbackslash{}input\{x\}\_1 \& 5\% \$ \\"


@given(st.text() | st.just("\x1b[2J\r\n\udcff"), st.sampled_from(STYLES))
def test_no_text_adds_a_line_or_a_control_character(text, style):
    table = render(["a", "b"], [[text, 1]], style)
    assert len(table.encode().splitlines()) == len(render(["a", "b"], [["x", 1]], style).splitlines())
    assert all(character >= " " or character == "\n" for character in table)
