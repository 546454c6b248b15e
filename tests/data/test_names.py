import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from synczsl.data.names import count_known, in_words, listed, match_names, match_one_to_one, name_key
from synczsl.errors import InputError


@pytest.mark.parametrize("name", ["grizzly+bear", "Grizzly Bear", "001.Grizzly_Bear", " grizzly-bear\xa0"])
def test_spellings_of_a_name_share_a_key(name):
    assert name_key(name) == "grizzly bear"


@pytest.mark.parametrize("pair", [("é", "e"), ("C++", "C"), ("A+", "A-"), ("1.5", "2.5"), ("-1", "1")])
def test_different_names_keep_different_keys(pair):
    assert name_key(pair[0]) != name_key(pair[1])


def test_whole_numbers_match_however_they_are_written():
    assert match_names(["7", "7.0", "1.200000000000000000e+01"], ["12", "007"], "x").tolist() == [1, 1, 0]


def test_case_tells_classes_apart_even_when_accents_are_decomposed():
    names = ["a", "A", "02.a", unicodedata.normalize("NFD", "É")]
    assert match_names(names, ["A", "a", "é", "É"], "x").tolist() == [1, 0, 1, 3]


def test_an_ambiguous_name_is_refused():
    with pytest.raises(InputError, match=r"list: 'CAT' could be any of 'Cat', 'cat'"):
        match_names(["CAT"], ["Cat", "cat"], "list")


def test_a_missing_name_comes_with_a_suggestion():
    with pytest.raises(InputError, match=r"no class is named 'zebbra'. Did you mean 'Zebra'"):
        match_names(["zebbra"], ["cat", "Zebra"], "list")


def test_two_names_may_not_share_a_class_one_to_one():
    with pytest.raises(InputError, match="appears twice, as 'A', 'a'"):
        match_one_to_one(["A", "a"], ["A", "B"], "list")


def test_long_lists_are_cut_short():
    assert listed("abcd", 2) == "'a', 'b' and 2 more"


@given(
    st.lists(st.text(), unique=True).flatmap(lambda names: st.tuples(st.just(names), st.permutations(names)))
)
def test_exact_names_always_find_themselves(lists):
    classes, names = lists
    assert [classes[index] for index in match_names(names, classes, "x")] == list(names)


def test_camel_case_matches_its_words_unless_a_closer_spelling_exists():
    assert match_names(["AnnualCrop", "tv stand"], ["TVStand", "annual_crop"], "x").tolist() == [1, 0]
    assert match_names(["SeaLake", "sea lake"], ["sea_lake", "sealake"], "x").tolist() == [1, 0]
    assert count_known(["AnnualCrop", "SeaLake", "River"], ["annual crop", "sealake"]) == 2


def test_a_prompt_has_the_words_of_a_camel_case_name():
    names = ["ApplyEyeMakeup", "001.TVStand", "ÉtéIndien", "iPod", "McCoy", "DVDs", "YouTube logo"]
    assert list(map(in_words, names)) == ["Apply Eye Makeup", "TV Stand", "Été Indien", *names[3:]]
