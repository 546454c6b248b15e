"""MATLAB files. Version 7.3 (HDF5) gives the same arrays as earlier versions."""

import os
import struct
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.names import listed
from synczsl.errors import InputError
from synczsl.io.guards import reading

_KIND = "a MATLAB file"
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC = {"double", "single", "logical", *_INTEGERS}
_READABLE = {"cell", "char", *_NUMERIC}


def read_mat(path: Path | str, names: Sequence[str]) -> dict[str, np.ndarray]:
    """The variables `names`, which must exist, in MATLAB's own shapes.

    A cell array of text becomes an array of `str` of its shape, and a char matrix one `str` per row.
    """
    path = Path(path)
    with reading(path, _KIND):
        kinds = {name: kind for name, (_, kind) in _variables(path).items()}
        for name in names:
            if name not in kinds:
                raise InputError(f"{path} has no variable {name!r}; it has {listed(kinds) or 'none'}.")
            if kinds[name] not in _READABLE:
                raise InputError(f"{path}: {name!r} is of type {kinds[name]}; save it as a full array.")
        if _is_hdf5(path):
            import h5py

            with h5py.File(path, "r") as file:
                return {name: _from_hdf5(file[name]) for name in names}
        from scipy.io import loadmat

        with path.open("rb") as stream:
            loaded = loadmat(stream, variable_names=list(names))
        return {name: _simplified(loaded[name]) for name in names}


def mat_shapes(path: Path | str) -> dict[str, tuple[int, ...]]:
    """The shape of each numeric variable, without reading any."""
    with reading(Path(path), _KIND):
        return {name: shape for name, (shape, kind) in _variables(Path(path)).items() if kind in _NUMERIC}


def mat_variables(path: Path) -> dict[str, tuple[tuple[int, ...], bool]]:
    """The shape of each array as `read_mat` gives it, and whether it may be text."""
    arrays = [(name, shape, kind) for name, (shape, kind) in _variables(path).items() if kind in _READABLE]
    return {name: (size[:1] if kind == "char" else size, kind not in _NUMERIC) for name, size, kind in arrays}


def _check_whole(path: Path) -> None:
    """Versions 5 to 7 give each variable's length. SciPy would list those before a cut, and say nothing."""
    size, advice = path.stat().st_size, "Download or copy it again."
    with path.open("rb") as stream:
        mark = stream.read(128)[124:]
        if mark == b"\x00\x02IM":  # Version 7.3, of which the HDF5 part is gone.
            raise InputError(f"{path} is cut short. {advice}")
        order = {b"IM": "<", b"MI": ">"}.get(mark[2:])
        while order and len(tag := stream.read(8)) == 8:
            _, length = struct.unpack(f"{order}II", tag)
            if stream.seek(length, os.SEEK_CUR) > size:
                sizes = f"it has {size:,} bytes, and needs {stream.tell():,} or more"
                raise InputError(f"{path} is cut short: {sizes}. {advice}")


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as stream:
        start = stream.read(520)
    if start.startswith(_HDF5_SIGNATURE):
        raise InputError(f"{path} is plain HDF5, whose orientation is unknown; save it with -v7 or -v7.3.")
    return start[512:] == _HDF5_SIGNATURE


def _variables(path: Path) -> dict[str, tuple[tuple[int, ...], str]]:
    """Each variable's shape and MATLAB class."""
    if not _is_hdf5(path):
        from scipy.io import whosmat

        _check_whole(path)
        with path.open("rb") as stream:
            return {name: (shape, kind) for name, shape, kind in whosmat(stream)}
    import h5py

    with h5py.File(path, "r") as file:
        nodes = [(name, node) for name, node in file.items() if not name.startswith("#")]
        return {name: (getattr(node, "shape", ())[::-1], _class_of(node)) for name, node in nodes}


def _class_of(node: Any) -> str:
    if not hasattr(node, "dtype"):
        return "sparse" if "MATLAB_sparse" in node.attrs else "struct"
    kind = node.attrs.get("MATLAB_class", "cell" if node.dtype == object else "double")
    return kind.decode() if isinstance(kind, bytes) else str(kind)


def _from_hdf5(node: Any) -> np.ndarray:
    kind = _class_of(node)
    if node.attrs.get("MATLAB_empty", 0) or kind in ("struct", "sparse"):
        return np.empty(0, dtype=str) if kind == "char" else np.empty((0, 0))
    values = node[()].T  # MATLAB stores columns first.
    if kind == "char":
        return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(values)])
    if kind == "cell":
        for place in np.ndindex(values.shape):
            values[place] = _from_hdf5(node.file[values[place]])
    return _simplified(values)


def _simplified(values: np.ndarray) -> np.ndarray:
    """A cell array of text as an array of `str`; anything else as it is."""
    if values.dtype != object:
        return values
    cells = [_simplified(np.asarray(cell)) for cell in values.flat]
    if all(cell.size == 0 or (cell.size == 1 and cell.dtype.kind == "U") for cell in cells):
        return np.array([cell.item() if cell.size else "" for cell in cells], dtype=str).reshape(values.shape)
    return values
