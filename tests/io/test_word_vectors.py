import gzip

import numpy as np
import pytest

from synczsl.errors import InputError
from synczsl.io.word2vec import read_word_vectors

WORDS = ["the", "Cat", "cat", "blue_whale", "cats", "Éclair", "猫", "zebra"]
VECTORS = dict(zip(WORDS, np.random.default_rng(0).normal(size=(8, 5)).astype("<f4"), strict=True))
GLOVE = "".join(f"{word} {' '.join(map(str, vector))} \n" for word, vector in VECTORS.items()).encode()


def binary(vectors, end=b"\n"):
    entries = [word.encode() + b" " + vector.tobytes() + end for word, vector in vectors.items()]
    return f"{len(vectors)} {len(vectors['the'])}\n".encode() + b"".join(entries)


FILES = {
    "glove": GLOVE,
    "vec": b"8 5\n" + GLOVE,
    "windows": b"\xef\xbb\xbf8 5\r\n" + GLOVE.replace(b" ", b"\t").replace(b"\n", b"\r\n"),
    "utf-16": GLOVE.decode().encode("utf-16"),
    "binary": binary(VECTORS),
    "binary with no line ends": binary(VECTORS, b""),
    "gzipped text": gzip.compress(b"8 5\n" + GLOVE),
    "gzipped binary": gzip.compress(binary(VECTORS)),
}


@pytest.fixture
def read(tmp_path):
    def read(content, words=("cat",)):
        (tmp_path / "vectors").write_bytes(content)
        return {
            word: vector.tolist() for word, vector in read_word_vectors(tmp_path / "vectors", words).items()
        }

    return read


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_just_the_wanted_words(read, name):
    found = read(FILES[name], ["CAT", "Blue Whale", "éclair", "猫", "zebra", "dodo"])
    assert found == {word: VECTORS[word].tolist() for word in WORDS if word not in ("the", "cats")}


@pytest.mark.parametrize("name", FILES)
def test_a_cut_off_file_is_named(read, name):
    with pytest.raises(InputError, match="cut short"):
        read(FILES[name][: -50 if name == "utf-16" else -18])


def test_binary_entries_may_straddle_the_blocks_that_are_read(read):
    words = ["the", *(f"w{index}" for index in range(2999))]
    vectors = dict(zip(words, np.random.default_rng(1).normal(size=(3000, 200)).astype("<f4"), strict=True))
    assert read(binary(vectors), words) == {word: vector.tolist() for word, vector in vectors.items()}


def test_words_may_hold_spaces(read):
    content = b"the 0 0\nat name@example.org 1 1\nat 2 2\nblue whale 3 3\n"
    assert read(content, ["at", "blue_whale"]) == {"at": [2, 2], "blue whale": [3, 3]}


def test_of_two_vectors_for_a_word_the_first_is_used(read, caplog):
    assert read(b"cat 1 2\ncat 3 4\n") == {"cat": [1, 2]}
    assert "two vectors for 'cat'" in caplog.text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"3 2\ncat 1 2\ndog 1 2\n", "announces 3 words but holds 2"),
        (b"dog 1 2\ncat 1\nowl 1 2\n", "line 2: 'cat' has 1 values, not 2"),
        (b"1 2\ncat 0,5 1,5\n", "line 2: 'cat' has '0,5'"),
        (b"cat 1e39 1\n", "'cat' is not finite"),
        (b"cat,1,2\n", "line 1: expected a word"),
        (b"\xba\x16\x4f\x2f\x0c", r"use the \.vec file"),
        (b"\x80\x04", "pickle"),
    ],
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)
