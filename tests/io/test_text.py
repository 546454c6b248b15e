import pytest

from synczsl.errors import InputError
from synczsl.io import text
from synczsl.io.text import read_lines


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_unicode_encodings_and_line_ends_read_alike(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(f" café {end}{end}\u200bzebra{end}".encode(encoding))
    assert read_lines(tmp_path / "a") == ["café", "zebra"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"cat\r\ncaf\xe9", r"line 2: byte 0xE9.*Save it as UTF-8"),
        (b"\x93NUMPY\x01\x00", "not a text"),
        (b"", "empty"),
    ],
)
def test_what_is_not_unicode_text_is_refused(tmp_path, content, cause):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_lines(tmp_path / "a")


def test_a_file_past_the_limit_is_refused(tmp_path):
    with (tmp_path / "a").open("wb") as stream:
        stream.truncate(2 * text.MAX_TEXT_BYTES)
    with pytest.raises(InputError, match="1,024 MB, over the limit of 512 MB"):
        read_lines(tmp_path / "a")
