from collections import Counter

import numpy as np
import pytest

from synczsl.datasets.imagenet import read_edges, read_terms
from synczsl.errors import InputError
from tests.datasets.miniature import jpeg, load, write_files

ROOT, DOG, CAT, PUG, FOX, OAK = (f"n0000000{number}" for number in range(6))
XML = f"""<ImageNetStructure><releaseData>fall2011</releaseData><synset wnid="{ROOT}" words="entity">
<synset wnid="{DOG}" words="dog, domestic dog"><synset wnid="{PUG}" words="pug"/></synset>
<synset wnid="{CAT}" words="cat"/><synset wnid="{FOX}" words="fox"/></synset></ImageNetStructure>"""


def lines(*items):
    return "".join(f"{item}\n" for item in items).encode()


@pytest.fixture
def folder(tmp_path):
    lists = {"1k": (DOG, CAT), "2-hops": (PUG,), "3-hops": (FOX, PUG), "all": (OAK, FOX, PUG)}
    files = {f"{name}.txt": lines(*synsets) for name, synsets in lists.items()}
    write_files(tmp_path / "imagenet", files | {"structure_released.xml": XML.encode()})
    return tmp_path / "imagenet"


def test_the_real_sample_finds_the_hierarchy_and_words_in_the_root(real_data):
    sample = real_data / "imagenet/sample"
    data = load("imagenet", real_data, path=str(sample))
    assert (len(data.classes), len(data.unseen), len(data.hierarchy)) == (200, 50, 75850)
    assert [data.classes[label] for label in data.labels] == (sample / "labels.txt").read_text().split()
    assert data.scenarios == {"all": sorted((sample / "unseen.txt").read_text().split())}
    assert data.terms[data.classes.index("n01443537")] == ["goldfish", "Carassius auratus"]
    assert (data.word_vectors, data.drop_undescribed) == (sample / "terms.vec", True)
    assert data.stored_features().shape == (6000, 1280)


def test_the_real_lists_give_the_published_scenarios(real_data, tmp_path):
    (tmp_path / "labels.txt").write_text((real_data / "imagenet/1k.txt").read_text())
    data = load("imagenet", real_data, path=str(tmp_path))
    sizes = {name: len(members) for name, members in data.scenarios.items()}
    assert sizes == {"2-hop": 1549, "3-hop": 7860, "all": 20846}
    assert (len(data.classes), len(data.unseen)) == (21846, 20846)


def test_a_root_with_only_the_lists_says_what_is_missing(real_data):
    with pytest.raises(InputError, match=r"no images or features.*labels\.txt.*dataset\.path.*sample"):
        load("imagenet", real_data)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_shards_are_rows_and_unseen_classes_without_rows_remain(folder, encoding):
    (folder / "labels.txt").write_bytes(f"{PUG}\r\n{DOG} \r\n\r\n{CAT}\r\n{PUG}".encode(encoding))
    (folder / "features").mkdir()
    np.save(folder / "features/part10.npy", np.full((1, 2), 10.0))
    np.save(folder / "features/part2.npy", np.full((3, 2), 2.0))
    data = load("imagenet", folder.parent)
    assert data.classes == [DOG, CAT, PUG, FOX, OAK]
    assert (data.labels.tolist(), data.unseen.tolist()) == ([2, 0, 1, 2], [2, 3, 4])
    assert data.scenarios == {"2-hop": [PUG], "3-hop": [PUG, FOX], "all": [PUG, FOX, OAK]}
    assert data.terms == [["dog", "domestic dog"], ["cat"], ["pug"], ["fox"], []]
    assert data.stored_features()[np.arange(4)][:, 0].tolist() == [2, 2, 2, 10]


@pytest.mark.parametrize("inside", ["", "images/"])
def test_synset_folders_give_photos_in_the_order_of_their_labels(folder, inside):
    widths = {f"{FOX}/a.JPEG": 13, f"{DOG}/a.JPEG": 10, f"{DOG}/b.JPEG": 11, f"{CAT}/a.JPEG": 12}
    write_files(folder, {inside + name: jpeg(np.zeros((8, width, 3))) for name, width in widths.items()})
    data = load("imagenet", folder.parent)
    assert [data.classes[label] for label in data.labels] == [DOG, DOG, CAT, FOX]
    assert [data.images().open(row).width for row in range(4)] == [10, 11, 12, 13]
    assert data.stored_features is None
    (folder / "labels.txt").write_bytes(lines(DOG, CAT, DOG, FOX))
    with pytest.raises(InputError, match="does not list the images"):
        load("imagenet", folder.parent).images()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("labels.txt", lines(DOG, "", "pug"), "labels.txt, line 3: 'pug' is not a synset id"),
        ("labels.txt", lines(DOG, ROOT), f"rows of '{ROOT}', which neither"),
        ("labels.txt", lines(PUG), "none to train on"),
        ("3-hops.txt", lines(FOX), f"3-hops.txt lacks the 2-hop classes '{PUG}'"),
        ("2-hops.txt", None, "2-hops.txt is missing"),
        ("structure_released.xml", None, "wordnet.is_a.txt or structure_released.xml is missing"),
    ],
)
def test_a_bad_or_missing_file_is_named(folder, name, content, message):
    write_files(folder, {"labels.txt": lines(DOG, CAT, PUG), name: content or b""})
    if content is None:
        (folder / name).unlink()
    with pytest.raises(InputError, match=message):
        load("imagenet", folder.parent)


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
