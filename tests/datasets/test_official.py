import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from synczsl.datasets.official import listed_split, rotating_split
from synczsl.errors import InputError

CLASSES = ["001.Grizzly_Bear", "002.Seal", "003.Bat"]


@given(st.integers(10, 800), st.sampled_from([4, 10]), st.integers(0, 2**32))
def test_rotating_splits_partition_the_classes_evenly(classes, parts, seed):
    splits = [rotating_split(classes, part, parts, seed) for part in range(parts)]
    assert sorted(np.concatenate(splits)) == list(range(classes))
    assert {len(split) for split in splits} <= {classes // parts, classes // parts + 1}


def test_a_list_is_joined_by_name():
    assert listed_split(["bat", "grizzly+bear"], CLASSES, "list").tolist() == [0, 2]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ([], "must list"),
        ("bat", "must list"),
        (["bat", "Bat"], "twice"),
        (["ox"], "'ox'"),
        (CLASSES, "every"),
    ],
)
def test_a_bad_list_is_named(names, message):
    with pytest.raises(InputError, match=f"list.*{message}"):
        listed_split(names, CLASSES, "list")


@pytest.mark.parametrize(
    ("classes", "seed", "message"), [(3, 0, "too few"), (8, -1, "seed"), (8, None, "seed")]
)
def test_an_impossible_rotation_is_named(classes, seed, message):
    with pytest.raises(InputError, match=message):
        rotating_split(classes, 0, 4, seed)
