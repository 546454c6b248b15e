import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from synczsl.inputs.batches import RowNames
from synczsl.model.classifier import TopK
from synczsl.reporting.predictions import HEADER, formatted
from synczsl.reporting.tables import render

LABELS = ["=cmd()", 'a "b", c', 7]
PLACES = np.array([[0, 1], [2, 0], [1, 2]])
NEAR_WHOLE = st.sampled_from([0, 3, 2.9999995, 123456.7, 1234567, 1e16, 1e-5])


def in_two_blocks(names, top_k, style):
    blocks = [(names[part], TopK(*(own[part] for own in top_k))) for part in (slice(2), slice(2, 3))]
    return "".join(formatted(blocks, LABELS, style, details=True))


@given(
    arrays(
        np.float32,
        (3, 2),
        elements=st.floats(width=32, allow_nan=False, allow_infinity=False) | NEAR_WHOLE.map(np.float32),
    ),
    st.sampled_from(["x.npy", '-a,"b":c.npy']),
)
def test_streamed_csv_and_json_are_what_the_plain_writers_give(scores, file):
    names, top_k = RowNames(file, range(1, 4)), TopK(PLACES, scores, scores, np.array([0, 1, 0], bool))
    rounded = [[float(f"{x:.6g}") for x in row] for row in scores]
    rows = [
        [f"{file}:{row + 1}", rank + 1, LABELS[PLACES[row, rank]], x, x, str(row == 1).lower()]
        for row in range(3)
        for rank, x in enumerate(rounded[row])
    ]
    assert in_two_blocks(names, top_k, "csv") == render(HEADER, rows, "csv")
    text = in_two_blocks(names, top_k, "json")
    assert text == json.dumps(json.loads(text), indent=2) + "\n"
    assert [[guess["score"] for guess in record["top"]] for record in json.loads(text)] == rounded
    assert len(in_two_blocks(names, top_k, "table").splitlines()) == 7


def test_the_first_lines_do_not_wait_for_later_blocks():
    def blocks():
        yield ["a", "b", "c"], TopK(PLACES, PLACES / 2, PLACES / 2, np.zeros(3, bool))
        raise AssertionError

    for style in ("csv", "json", "table"):
        assert "cmd" in next(formatted(blocks(), LABELS, style, details=False))


def test_ids_come_last_in_every_format_and_are_blank_where_an_input_has_none():
    top_k = TopK(PLACES[:1, :1], np.ones((1, 1)), np.ones((1, 1)), np.zeros(1, bool))
    blocks = [(RowNames("a.csv", range(1, 2), ["=x,y"]), top_k), (["b.png"], top_k)]
    csv, records, table = (
        "".join(formatted(blocks, ["ox"], x, True, True)) for x in ("csv", "json", "table")
    )
    rows = [["a.csv:1", 1, "ox", 1.0, 1.0, "false", "=x,y"], ["b.png", 1, "ox", 1.0, 1.0, "false", ""]]
    assert csv == render([*HEADER, "id"], rows, "csv")
    assert [record["id"] for record in json.loads(records)] == ["=x,y", ""]
    assert [line.split()[-1] for line in table.splitlines()] == ["id", "=x,y", "false"]
