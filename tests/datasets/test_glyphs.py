import unicodedata

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import Ridge

from synczsl.datasets.glyphs import Glyphs, load_glyphs
from synczsl.errors import InputError
from synczsl.features.extract import extract
from tests.features.helpers import backbone


def test_the_default_has_183_letters_of_which_45_are_unseen():
    glyphs = load_glyphs()
    assert (len(set(glyphs.classes)), len(glyphs.unseen), len(glyphs.images())) == (183, 45, 5856)


def test_a_letter_is_described_by_the_words_of_its_unicode_name():
    glyphs = load_glyphs()
    columns = np.array(glyphs.attributes.columns)
    described = dict(zip(glyphs.classes, glyphs.attributes.values, strict=True))
    assert list(columns[described["é"] == 1]) == ["letter e", "acute accent"]
    for letter, row in described.items():
        base, _ = columns[row == 1]
        assert unicodedata.name(letter).startswith(f"LATIN SMALL {base.upper()} WITH")
    assert len(np.unique(glyphs.attributes.values, axis=0)) == 183


@given(classes=st.integers(8, 183), seed=st.integers(0, 2**32))
def test_every_part_of_an_unseen_letter_occurs_among_the_seen(classes, seed):
    glyphs = load_glyphs(classes, 1, seed)
    assert len(glyphs.unseen) == classes // 4
    assert np.delete(glyphs.attributes.values, glyphs.unseen, axis=0).any(axis=0).all()


def test_the_seed_fixes_the_pictures_in_any_order_of_drawing():
    one, again, other = (load_glyphs(8, 4, seed).images() for seed in (1, 1, 2))
    again.open(3)
    assert one.open(9).tobytes() == again.open(9).tobytes() != other.open(9).tobytes()
    assert one.fingerprint() == again.fingerprint() != other.fingerprint()


def test_no_font_draws_its_box_for_a_letter_that_it_lacks():
    images = Glyphs(["ǎ", "ḁ", "ǰ", "ȩ"], per_letter=16, seed=0)  # Each is missing from some fonts.
    images.jitter[:] = 0
    drawn = np.array([hash(images.open(row).tobytes()) for row in range(64)]).reshape(4, 16)
    assert [len(set(row)) for row in drawn] == [12, 12, 14, 12]
    assert len(set(drawn.ravel())) == 50


def test_a_ridge_regression_on_gradients_recognises_unseen_letters():
    glyphs = load_glyphs(classes=60, images_per_class=12)
    features = extract(glyphs.images(), backbone(glyphs.backbone), torch.device("cpu"), None)
    attributes, test = glyphs.attributes.values, np.isin(glyphs.labels, glyphs.unseen)
    ridge = Ridge(alpha=0.3).fit(features[~test], attributes[glyphs.labels[~test]])
    guesses = glyphs.unseen[(ridge.predict(features[test]) @ attributes[glyphs.unseen].T).argmax(axis=1)]
    assert (guesses == glyphs.labels[test]).mean() > 0.6  # Chance is 1 in 15.


@pytest.mark.parametrize(
    ("key", "value"),
    [("classes", 184), ("classes", "many"), ("images_per_class", 0), ("images_per_class", 2.5), ("seed", -1)],
)
def test_a_bad_argument_is_named(key, value):
    with pytest.raises(InputError, match=f"dataset.{key} must be"):
        load_glyphs(**{key: value})
