from collections import Counter

import pytest

from synczsl.datasets.imagenet import read_edges, read_terms
from synczsl.errors import InputError


def test_the_real_hierarchy_is_a_graph(real_data):
    parents = Counter(child for _, child in read_edges(real_data / "imagenet/wordnet.is_a.txt"))
    assert sum(count > 1 for count in parents.values()) == 1422


def test_a_subtree_that_the_xml_repeats_gives_its_edges_once(tmp_path):
    dog = '<synset wnid="dog" words="dog, Canis familiaris"><synset wnid="pug" words="pug"/></synset>'
    path = tmp_path / "structure_released.xml"
    path.write_text(f'<top><synset wnid="pet">{dog}</synset><synset wnid="canine">{dog}</synset></top>')
    assert sorted(read_edges(path)) == [("canine", "dog"), ("dog", "pug"), ("pet", "dog")]
    assert read_terms(path)["dog"] == ["dog", "Canis familiaris"]


def test_the_catch_all_node_relates_nothing(tmp_path):
    soup = '<synset wnid="soup"><synset wnid="broth"/></synset>'
    misc = f'<synset wnid="fa11misc">{soup}<synset wnid="pug"/></synset>'
    (tmp_path / "a.xml").write_text(f'<top><synset wnid="fall11">{misc}</synset></top>')
    assert read_edges(tmp_path / "a.xml") == [("soup", "broth")]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("is_a.txt", "a b\na b c\n", "'a b c' should be a parent and a child"),
        ("tree.xml", '<synset wnid="a">', "not well-formed XML.*line 1"),
        ("tree.xml", '<synset wnid="a"><synset/></synset>', "number 2 has no wnid"),
        ("tree.xml", "<html/>", "no parent with a child"),
    ],
)
def test_a_damaged_hierarchy_is_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_edges(tmp_path / name)
