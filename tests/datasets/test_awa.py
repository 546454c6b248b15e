import numpy as np
import pytest

from synczsl.errors import InputError
from tests.datasets.miniature import load


def test_the_real_files_give_the_standard_split(real_data):
    awa = load("awa", real_data)
    assert (len(awa.classes), len(awa.unseen), np.isin(awa.labels, awa.unseen).sum()) == (50, 10, 6180)
    assert awa.stored_features().shape == (30475, 512)
    assert [awa.classes[label] for label in awa.labels] == (real_data / "awa/labels.txt").read_text().split()
    assert awa.word_vectors == real_data / "awa/word_vectors.vec"


def test_a_missing_attribute_becomes_zero(real_data):
    published = np.loadtxt(real_data / "awa/Animals_with_Attributes/predicate-matrix-continuous.txt")
    assert (published == -1).sum() == 4
    np.testing.assert_array_equal(load("awa", real_data).attributes.values, published.clip(0))


def test_an_empty_root_says_what_to_put_where(tmp_path):
    with pytest.raises(InputError, match=r"classes\.txt is missing.*features\.npy.*dataset=awa2"):
        load("awa", tmp_path)
