import numpy as np
import pytest

from synczsl.data.dataset import Descriptions
from synczsl.data.task import check_descriptions, select_descriptions
from synczsl.errors import InputError
from synczsl.semantics.attributes import align_columns
from synczsl.semantics.word_vectors import describe_by_word_vectors

TABLE = Descriptions(["Blue Whale", "cat"], np.array([[1.0, 2, 3], [4, 5, 6]]), ["Big Ears", "fur", "tail"])


@pytest.fixture
def vectors(tmp_path):
    path = tmp_path / "words.vec"
    path.write_text("Turkey 1 0\nturkey 2 0\nBlue_Whale 3 0\nblue_whale 4 0\nblue 0 2\nbird 0 6\nwhale 9 9\n")
    return path


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("turkey", [2, 0]),
        ("TURKEY", [1, 0]),
        ("blue+whale", [4, 0]),
        ("012.Blue_Whale", [3, 0]),
        ("turkey, bird", [1, 3]),
        ("dodo, bird", [0, 6]),
        ("Blue_Bird", [0, 4]),
        ("blue bird, turkey", [1, 2]),
    ],
)
def test_a_class_is_the_mean_of_its_closest_spelt_terms(vectors, name, expected):
    assert describe_by_word_vectors(vectors, [name]).values.tolist() == [expected]


def test_averaging_a_phrase_is_told(vectors, caplog):
    caplog.set_level("INFO")
    describe_by_word_vectors(vectors, ["blue bird"])
    assert "'blue bird'; each is the mean of its words" in caplog.text


def test_a_phrase_needs_all_of_its_words(vectors):
    with pytest.raises(InputError, match="no vector for 'red bird', 'dodo'"):
        describe_by_word_vectors(vectors, ["bird", "red bird", "dodo"])


def test_the_imagenet_protocol_drops_classes_with_no_whole_term(vectors):
    terms = [["blue bird"], ["blue whale", "dodo", "bird"]]
    found = describe_by_word_vectors(vectors, ["n1", "n2"], terms, drop_missing=True)
    assert (found.classes, found.values.tolist()) == (["n2"], [[2, 3]])
    with pytest.raises(InputError, match="no vector for 'n1'"):
        describe_by_word_vectors(vectors, ["n1"], terms[:1], drop_missing=True)


def test_real_vectors_are_found_under_awas_spelling(real_data):
    path = real_data / "awa" / "word_vectors.vec"
    expected = np.loadtxt(path, skiprows=2, max_rows=1, usecols=range(1, 1001))
    np.testing.assert_allclose(
        describe_by_word_vectors(path, ["grizzly+bear"]).values[0], expected, rtol=1e-6
    )


def test_descriptions_are_joined_by_name():
    assert select_descriptions(TABLE, ["Cat", "blue_whale"], "x").values.tolist() == [[4, 5, 6], [1, 2, 3]]
    with pytest.raises(InputError, match="no described class is named 'dog'"):
        select_descriptions(TABLE, ["dog"], "x")


def test_columns_are_matched_by_name_and_extra_ones_noted(caplog):
    caplog.set_level("INFO")
    assert align_columns(TABLE, ["tail", "big_ears"], "x").values.tolist() == [[3, 1], [6, 4]]
    assert "does not use the columns 'fur'" in caplog.text
    with pytest.raises(InputError, match="lacks the columns 'wings'"):
        align_columns(TABLE, ["fur", "wings"], "x")


def test_unnamed_columns_must_agree_in_number():
    with pytest.raises(InputError, match="3 unnamed attributes; the model has 2"):
        align_columns(Descriptions(TABLE.classes, TABLE.values, ["1", "2", "3"]), ["1", "2"], "x")


def test_equal_and_blank_descriptions_are_named(caplog):
    check_descriptions("ab", np.eye(2), "x")
    assert not caplog.text
    check_descriptions("abc", np.array([[1, 0.0], [0, 1], [1, -0.0]]), "x")
    assert "they tie: 'a', 'c'" in caplog.text
    with pytest.raises(InputError, match="'b' is all zeros"):
        check_descriptions("ab", np.array([[1, 0], [0, 0]]), "x")
