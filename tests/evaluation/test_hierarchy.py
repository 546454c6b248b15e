import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from synczsl.evaluation.ranking import correct_sets
from tests.evaluation.oracle import correct, hops

NODE = st.sampled_from("abcdefghijkl")


def test_the_radius_grows_by_whole_rings_through_nodes_that_are_not_classes():
    edges = [("dog", "pug"), ("dog", "collie"), ("dog", "husky"), ("animal", "dog"), ("animal", "fish")]
    edges += [("fish", "cod")]
    sets = correct_sets(edges, ["pug", "collie", "husky", "cod", "absent"], [1, 2, 4, 9])
    assert [sets[k][0] for k in (1, 2, 4, 9)] == [[0], [0, 1, 2], [0, 1, 2, 3], [0, 1, 2, 3]]
    assert sets[9][4] == [4]


@given(st.lists(st.tuples(NODE, NODE), max_size=18), st.lists(NODE, min_size=1, unique=True))
def test_any_graph_gives_the_oracles_sets(edges, classes):
    distances = hops(edges, classes, classes)
    for k, sets in correct_sets(edges, classes, [5, 1, 2, 20]).items():
        assert sets == [correct(row, k) for row in distances]


@pytest.mark.parametrize("scenario", ["2-hops", "3-hops", "all"])
@pytest.mark.slow
def test_the_real_hierarchy_gives_the_oracles_sets(real_data, scenario):
    edges = [line.split() for line in (real_data / "imagenet/wordnet.is_a.txt").read_text().splitlines()]
    classes = (real_data / f"imagenet/{scenario}.txt").read_text().split()
    rows = np.random.default_rng(0).choice(len(classes), 40).tolist()
    rows += [classes.index("n10994097")] if scenario == "all" else []  # absent from the hierarchy
    distances = hops(edges, [classes[row] for row in rows], classes)
    for k, sets in correct_sets(edges, classes, [2, 5, 10, 20]).items():
        assert [sets[row] for row in rows] == [correct(row, k) for row in distances]
