import h5py
import numpy as np
import pytest
from scipy.io import savemat

from synczsl.errors import InputError
from synczsl.io.matlab import mat_shapes, read_mat

MATRIX = np.arange(6.0).reshape(2, 3)
NAMES = [["cat"], ["café"], [""]]


def save_v5(path):
    savemat(path, {"att": MATRIX, "names": np.array(NAMES, dtype=object), "options": {"a": 1}})


def save_v73(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def add(name, values, kind, **attributes):
            file[name] = values
            file[name].attrs.update(MATLAB_class=np.bytes_(kind), **attributes)
            return file[name].ref

        add("att", MATRIX.T, "double")
        texts = [add(f"#refs#/{name}", np.uint16([[ord(c)] for c in name]), "char") for [name] in NAMES[:2]]
        empty = add("#refs#/empty", np.uint64([0, 0]), "char", MATLAB_empty=1)
        add("names", np.array([[*texts, empty]], dtype=h5py.ref_dtype), "cell")
        file.create_group("options")


@pytest.fixture(params=[save_v5, save_v73])
def path(request, tmp_path):
    request.param(tmp_path / "a.mat")
    return tmp_path / "a.mat"


def test_both_versions_give_the_same_arrays(path):
    assert {name: array.tolist() for name, array in read_mat(path, ["att", "names"]).items()} == {
        "att": MATRIX.tolist(),
        "names": NAMES,
    }
    assert read_mat(path, ["names"])["names"].dtype.kind == "U"
    assert mat_shapes(path) == {"att": (2, 3)}


@pytest.mark.parametrize(("name", "cause"), [("x", "no variable 'x'; it has 'att'"), ("options", "struct")])
def test_a_variable_that_cannot_be_had_is_named(path, name, cause):
    with pytest.raises(InputError, match=cause):
        read_mat(path, [name])


def test_a_cut_off_file_is_named(path):
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match="cut short"):
        read_mat(path, ["att"])
