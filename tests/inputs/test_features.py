import pickle

import h5py
import numpy as np
import pandas as pd
import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from synczsl.errors import InputError
from synczsl.inputs.feature_files import open_features
from synczsl.io import delimited, npy

X = np.random.default_rng(0).normal(size=(12, 3)).astype(np.float32)
SAVERS = {
    "plain.npy": lambda path: np.save(path, X),
    "fortran.npy": lambda path: np.save(path, np.asfortranarray(X, dtype=">f8")),
    "pooled.npy": lambda path: np.save(path, X[:, :, None, None]),
    "only.npz": lambda path: np.savez_compressed(path, x=X, y=np.arange(12)),
    "named.npz": lambda path: np.savez(path, features=X, other=X + 1),
    "rows.mat": lambda path: savemat(path, {"x": X, "y": np.arange(12), "n": 12}),
    "columns.mat": lambda path: savemat(path, {"features": X.T}),
    "tensor.pt": lambda path: torch.save(torch.tensor(X, requires_grad=True), path),
    "dict.pth": lambda path: torch.save({"x": torch.tensor(X), "y": torch.arange(12), "note": "hi"}, path),
    "group.h5": lambda path: save_hdf5(path, {"train/vectors": X, "train/labels": ["cat"] * 12}),
    "columns.parquet": lambda path: (
        pd.DataFrame(X, columns=list("abc"), index=range(5, 65, 5)).iloc[list(range(12))].to_parquet(path)
    ),
    "vectors.parquet": lambda path: pd.DataFrame({"label": range(12), "embedding": list(X)}).to_parquet(path),
    "spaces.txt": lambda path: np.savetxt(path, X),
    "commas.csv": lambda path: np.savetxt(path, X, delimiter=",", header="a,b,c"),
}


def save_hdf5(path, arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def everything(features):
    return features[np.arange(features.shape[0])]


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_the_same_float32_rows(tmp_path, name):
    SAVERS[name](tmp_path / name)
    np.testing.assert_array_equal(everything(open_features(tmp_path / name, rows=12)), X, strict=True)
    with pytest.raises(InputError, match="but there are 11 labels"):
        open_features(tmp_path / name, rows=11)


@given(st.lists(st.integers(0, 11)))
def test_shards_are_one_matrix_in_natural_order(tmp_path_factory, rows):
    folder = tmp_path_factory.mktemp("shards")
    for number, part in zip((1, 2, 10), np.split(X, [5, 6]), strict=True):
        np.save(folder / f"part{number}.npy", part)
    (folder / "._part1.npy").write_text("not a shard")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(npy, "WINDOW_BYTES", 24)
        features = pickle.loads(pickle.dumps(open_features(folder)))
    np.testing.assert_array_equal(features[np.array(rows, dtype=int)], X[rows])


def test_reading_a_file_through_leaves_none_of_it_resident(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.float32, (50_000, 1000))
    features = open_features(tmp_path / "a.npy")
    before = psutil.Process().memory_info().rss
    for rows in np.arange(50_000).reshape(50, -1):
        features[rows]
    assert psutil.Process().memory_info().rss - before < 50e6  # The file has 200e6 bytes.


@pytest.mark.parametrize(("value", "cause"), [(np.nan, "not a finite"), (1e300, "too large for float32")])
def test_a_bad_value_is_named_by_its_shard_and_row(tmp_path, value, cause):
    broken = X.astype(float)
    broken[7, 2] = value
    np.save(tmp_path / "0.npy", X)
    np.save(tmp_path / "1.npy", broken)
    with pytest.raises(InputError, match=rf"1\.npy, row 7, column 2.*{cause}"):
        open_features(tmp_path)[np.array([20, 19, 0])]


@pytest.mark.parametrize(
    ("name", "save", "cause"),
    [
        ("a.npy", lambda path: np.save(path, X.astype(object)), "never unpickled"),
        ("a.npz", lambda path: np.savez(path, features=X.astype(object)), "never unpickled"),
        ("a.npy", lambda path: np.save(path, X[0]), "1 rows of 3 features"),
        ("a.npy", lambda path: np.save(path, X * 1j), "real numbers"),
        ("a.npy", lambda path: np.save(path, X.T), "Transpose it"),
        ("a.npz", lambda path: np.savez(path, a=X, b=X), r"several matrices \('a', 'b'\)"),
        ("a.mat", lambda path: savemat(path, {"x": np.eye(12)}), "square"),
        ("a.pt", lambda path: torch.save(np.random.default_rng(), path), "never unpickled"),
        ("a.pkl", lambda path: path.touch(), r"must be \.npy"),
        ("a.npy", lambda path: None, "does not exist"),
    ],
)
def test_what_is_no_feature_matrix_is_refused(tmp_path, name, save, cause):
    save(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        open_features(tmp_path / name, rows=12)


@pytest.mark.parametrize(
    "name", ["plain.npy", "only.npz", "columns.mat", "rows.mat", "tensor.pt", "group.h5", "vectors.parquet"]
)
@pytest.mark.parametrize("kept", [20, -20])
def test_a_cut_off_file_is_named(tmp_path, name, kept):
    path = tmp_path / name
    SAVERS[name](path)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(InputError, match="cut short"):
        open_features(path)


@pytest.fixture(params=["small", "large"])
def table(request, tmp_path, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(delimited, "_SMALL_BYTES", 0)
        monkeypatch.setattr(delimited, "MAX_TABLE_BYTES", 0)

    def table(header, first="{}", rows=None):
        body = [first.format(index, "") + f"{index}.5,2.5,0.25" for index in range(3)]
        (tmp_path / "a.csv").write_text("\n".join([header, *body]).strip())
        return everything(open_features(tmp_path / "a.csv", rows)).tolist()

    return table


@pytest.mark.parametrize(
    ("header", "first", "rows"),
    [
        ("", "", None),
        ("a,b,c", "", None),
        ("0,1,2", "", None),
        ("400,410,420", "", 3),
        (",0,1,2", "{},", None),
        ("ID,a,b,c", "7{},", None),
        ("label,a,b,c", "{},", None),
        ("label,0,1,2", "cat,", None),
        ("file,kind,a,b,c", '{}.jpg,"cat, tabby",', None),
        ("2,0,1", "", None),
    ],
)
def test_headers_and_row_numbers_are_not_features(table, header, first, rows):
    assert table(header, first, rows) == [[0.5, 2.5, 0.25], [1.5, 2.5, 0.25], [2.5, 2.5, 0.25]]


@pytest.mark.parametrize(
    ("header", "first", "cause"),
    [
        ("", "{},", "first column looks like row numbers"),
        ("", "{}0,", "first column looks like row numbers or labels"),
        ("400,410,420", "", "could be a header or an image"),
    ],
)
def test_a_doubtful_row_or_column_is_refused(table, header, first, cause):
    with pytest.raises(InputError, match=cause):
        table(header, first)


def test_a_column_of_file_names_is_left_out(tmp_path):
    (tmp_path / "a.csv").write_text("a.jpg;0,5;1\nb.jpg;1,5;2,5")
    assert everything(open_features(tmp_path / "a.csv")).tolist() == [[0.5, 1], [1.5, 2.5]]


def test_the_fast_reader_leaves_doubtful_numbers_to_the_careful_one(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_SMALL_BYTES", 0)
    (tmp_path / "a.csv").write_text("0,5;1,5\n2,5;3,5")
    assert everything(open_features(tmp_path / "a.csv")).tolist() == [[0.5, 1.5], [2.5, 3.5]]
    (tmp_path / "a.csv").write_text("1.234;567\n2.345;678")
    with pytest.raises(InputError, match="ambiguous"):
        open_features(tmp_path / "a.csv")
