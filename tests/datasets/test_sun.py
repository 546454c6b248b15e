import io

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from synczsl.errors import InputError
from tests.datasets.miniature import jpeg, load, serve, tar_of, write_files

PHOTOS = ["i/inn/outdoor/1.jpg", "a/abbey/2.jpg", "i/inn/indoor/3.jpg", "a/abbey/4.jpg"]


def database(votes=((1, 0), (0.5, 0), (0, 1), (1, 1))):
    def mat(**variables):
        stream = io.BytesIO()
        savemat(stream, variables, oned_as="column")
        return stream.getvalue()

    return {
        "SUNAttributeDB/images.mat": mat(images=np.array(PHOTOS, dtype=object)),
        "SUNAttributeDB/attributes.mat": mat(attributes=np.array(["praying", "eating"], dtype=object)),
        "SUNAttributeDB/attributeLabels_continuous.mat": mat(labels_cv=np.array(votes)),
    }


def test_the_real_class_means_are_those_that_xlsa17_publishes(real_data):
    sun = load("sun", real_data)
    assert (len(sun.classes), len(sun.labels), set(np.bincount(sun.labels))) == (717, 14340, {20})
    published = loadmat(real_data / "xlsa17/data/SUN/att_splits.mat", squeeze_me=True)
    order = [sun.classes.index(name) for name in published["allclasses_names"]]
    np.testing.assert_allclose(sun.attributes.values[order], published["original_att"].T, atol=1e-9)


def test_the_ten_splits_hold_out_each_real_class_once(real_data):
    parts = [load("sun", real_data, split=split).unseen for split in range(10)]
    assert {len(part) for part in parts} == {71, 72}
    assert sorted(np.concatenate(parts)) == list(range(717))


def test_sun10_holds_out_the_published_ten(real_data):
    sun = load("sun10", real_data)
    published = (real_data / "sun/sun10_unseen.txt").read_text().split()
    assert {sun.classes[c] for c in sun.unseen} == {name[2:].replace("/", "_") for name in published}
    assert np.isin(sun.labels, sun.unseen).sum() == 200


def test_the_photos_are_downloaded_only_when_asked_for(tmp_path):
    photos = {f"images/{name}": jpeg(np.zeros((8, 10 + row, 3))) for row, name in enumerate(PHOTOS)}
    with serve({"db": tar_of(database()), "photos": tar_of(photos)}) as server:
        sun = load(
            "sun10", tmp_path, unseen=["inn indoor"], url=server.url("db"), images_url=server.url("photos")
        )
        assert server.requests == ["db"]
        assert [sun.images().open(row).width for row in range(4)] == [10, 11, 12, 13]
    assert sun.classes == ["abbey", "inn_indoor", "inn_outdoor"]
    assert (sun.labels.tolist(), sun.unseen.tolist()) == ([2, 0, 1, 0], [1])
    assert sun.attributes.values.tolist() == [[0.75, 0.5], [0, 1], [1, 0]]


@pytest.mark.parametrize(
    ("votes", "message"), [(np.ones((3, 2)), "3 x 2"), (np.full((4, 2), np.nan), "finite")]
)
def test_votes_that_do_not_fit_are_named(tmp_path, votes, message):
    write_files(tmp_path / "sun", database(votes))
    with pytest.raises(InputError, match=f"attributeLabels_continuous.mat.*{message}"):
        load("sun10", tmp_path, unseen=["abbey"])
