"""The registry of files of named arrays: NumPy's, MATLAB's, HDF5, PyTorch's and safetensors.

A format is a function that lists a file's arrays, and a line in `_FORMATS`. FILE:VARIABLE names one array.
No file can run code.
"""

import math
import pickle
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from synczsl.data.names import listed, name_key
from synczsl.errors import InputError
from synczsl.io.cell_grid import Column, text_of
from synczsl.io.guards import check_memory, reading
from synczsl.io.headings import heads_bookkeeping
from synczsl.io.matlab import mat_variables, read_mat
from synczsl.io.npy import as_array, check_real, read_header


@dataclass(frozen=True)
class Entry:
    """An array that has not been read yet. Any text has the type `str`."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[], np.ndarray]

    @property
    def is_vector(self) -> bool:
        """MATLAB has no vectors: its lists are matrices of one row or column."""
        return bool(self.shape) and math.prod(self.shape) == max(self.shape) > 0


class Container:
    """The arrays in the file `path`, by name. Each is read only when it is asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.kind, list_entries = _FORMATS[path.suffix.lower()]
        with reading(path, self.kind):
            self.entries = dict(list_entries(path))

    @property
    def matrices(self) -> list[str]:
        entries = ((name, self.entries[name]) for name in self._numeric)
        return [name for name, entry in entries if len(entry.shape) > 1 and not entry.is_vector]

    @property
    def _numeric(self) -> list[str]:
        return [name for name, entry in self.entries.items() if entry.dtype.kind in "biuf"]

    def candidates(self, usual: Sequence[str], among: Sequence[str] = ()) -> list[str]:
        """What may be the main array: the first with a `usual` name; or else each matrix, or each array.

        If any matrices are given to choose `among`, only those count.
        """
        named = [name for wanted in usual for name in among or self.entries if name.lower() == wanted]
        arrays = self._numeric if len(self.entries) > 1 else list(self.entries)
        return named[:1] or list(among) or self.matrices or arrays

    def main_array(self, variable: str | None, usual: Sequence[str], among: Sequence[str], how: str) -> str:
        """The name of the array of numbers that the user's `variable` names, or of the only candidate.

        `how` begins the advice to choose among several, which ends in an example of FILE:VARIABLE.
        """
        path = self.path
        names = self.candidates(usual, among) if variable is None else [variable.lstrip("/")]
        if len(names) != 1 and not self.matrices:
            raise InputError(f"{path} holds no full matrix of numbers; save one named {usual[0]!r}.")
        if len(names) != 1:
            example = f"{path.name}:{names[0]}"
            raise InputError(f"{path} holds several matrices ({listed(names)}). {how} {example}.")
        if names[0] not in self.entries:
            others = listed(filter(None, self.entries), 30) or "none"
            raise InputError(f"{path} has no variable {variable!r}; it has {others}.")
        check_real(self.entries[names[0]].dtype, path)
        return names[0]

    def vectors(self, only: Sequence[str] = ()) -> list[Column]:
        """Every list of numbers or of text, as text; or `only` those with these names."""
        columns = []
        for name, entry in self.entries.items():
            if entry.is_vector and entry.dtype.kind in "biufU" and (not only or name_key(name) in only):
                values = self.read(name).ravel()
                if values.dtype.kind == "S":
                    values = np.char.decode(values, "utf-8", "surrogateescape")
                if values.dtype != object:  # MATLAB's cells may hold anything.
                    columns.append(Column(name, [text_of(value).strip() for value in values.tolist()]))
        return columns

    def rows_by_name(self, usual: Sequence[str]) -> list[str]:
        """The names of its arrays, if each is one row: a vector, under no `usual` name and no heading."""
        names = [name for name in self.candidates(usual) if self.entries[name].is_vector]
        return [] if len(names) < 2 or any(map(heads_bookkeeping, self.entries)) else names

    def stacked(self, names: Sequence[str]) -> np.ndarray:
        """(len(names), D), from vectors."""
        check_memory(self.path, 13 * len(names) * max(self.entries[names[0]].shape))
        with reading(self.path, f"{self.kind} whose vectors are all of one length"):
            return np.stack([self.entries[name].read().ravel() for name in names])

    def read(self, name: str) -> np.ndarray:
        entry = self.entries[name]
        check_memory(self.path, 13 * math.prod(entry.shape))  # as doubles, as float32, and a mask
        with reading(self.path, self.kind):
            return entry.read()


Entries = Iterator[tuple[str, Entry]]


def _type(dtype: np.dtype) -> np.dtype:
    return np.dtype(str) if dtype.kind in "SU" else dtype


def _npy(path: Path) -> Entries:
    with path.open("rb") as stream:
        shape, _, dtype = read_header(stream)
    yield "", Entry(shape, _type(dtype), partial(np.load, path, allow_pickle=False))


def _npz(path: Path) -> Entries:
    def read(member: str) -> np.ndarray:
        with archive.open(member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    archive = zipfile.ZipFile(path)  # It closes with its entries. Each opening would list all members anew.
    for member in archive.namelist():
        if member.endswith(".npy"):
            with archive.open(member) as stream:
                shape, _, dtype = read_header(stream)
            yield member.removesuffix(".npy"), Entry(shape, _type(dtype), partial(read, member))


def _mat(path: Path) -> Entries:
    def read(name: str) -> np.ndarray:
        return read_mat(path, [name])[name]

    for name, (shape, is_text) in mat_variables(path).items():
        yield name, Entry(shape, np.dtype(str if is_text else float), partial(read, name))


def _hdf5(path: Path) -> Entries:
    import h5py

    def read(name: str, is_text: bool) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return np.array(file[name].asstr()[()], dtype=str) if is_text else file[name][()]

    names: list[str] = []
    with h5py.File(path, "r") as file:
        file.visit(names.append)
        for name in names:
            if isinstance(node := file[name], h5py.Dataset) and node.shape is not None:
                is_text = h5py.check_string_dtype(node.dtype) is not None
                dtype = np.dtype(str) if is_text else node.dtype
                yield name, Entry(node.shape, dtype, partial(read, name, is_text))


def _torch(path: Path) -> Entries:
    import torch
    from safetensors.torch import load_file

    def stacked(value: Any) -> np.ndarray:
        is_rows = isinstance(value, list | tuple) and value and isinstance(value[0], torch.Tensor)
        return np.array(list(map(as_array, value))) if is_rows else as_array(value)

    check_memory(path, 2 * path.stat().st_size)
    try:
        is_safetensors = path.suffix.lower() == ".safetensors"
        content: Any = load_file(path) if is_safetensors else torch.load(path, "cpu", weights_only=True)
    except pickle.UnpicklingError:
        fault = "is damaged, or holds Python objects, which are never unpickled."
        raise InputError(f"{path} {fault} Save a tensor, or a dict of tensors.") from None
    if not isinstance(content, Mapping):  # A pair is features and labels; a longer list is rows.
        is_pair = isinstance(content, list) and len(content) == 2 and stacked(content[0]).ndim > 1
        content = dict(enumerate(content)) if is_pair or isinstance(content, tuple) else {"": content}
    for name, value in content.items():
        array = stacked(value)
        yield str(name), Entry(array.shape, _type(array.dtype), array.view)


_FORMATS = {
    ".npy": ("a NumPy .npy file", _npy),
    ".npz": ("a NumPy .npz file", _npz),
    ".mat": ("a MATLAB file", _mat),
    **dict.fromkeys((".h5", ".hdf5"), ("an HDF5 file", _hdf5)),
    **dict.fromkeys((".pt", ".pth"), ("a PyTorch file of tensors", _torch)),
    ".safetensors": ("a safetensors file", _torch),
}
CONTAINER_SUFFIXES = tuple(_FORMATS)


def is_container(path: Path) -> bool:
    return path.suffix.lower() in _FORMATS


_NAMED = re.compile(rf"(.+?(?:{'|'.join(map(re.escape, CONTAINER_SUFFIXES))})):(.+)", re.IGNORECASE)


def split_variable(path: Path) -> tuple[Path, str | None]:
    """The file, and the variable if `path` names one."""
    named = _NAMED.fullmatch(path.as_posix())
    return (Path(named[1]), named[2]) if named and not path.exists() else (path, None)


def file_of(path: Path) -> Path:
    """`path`, without the variable that it may name."""
    file, _ = split_variable(path)
    return file


def with_variable(path: Path, variable: object) -> Path:
    """FILE:VARIABLE from `semantic.path` and `semantic.variable`, which may be None."""
    file, named = split_variable(path)
    if variable is None or named == str(variable):
        return path
    if named:
        raise InputError(f"{path} and semantic.variable={variable} name different variables. Keep one.")
    if file.suffix.lower() not in CONTAINER_SUFFIXES:
        raise InputError(f"semantic.variable={variable} needs an array file, and {file} has no variables.")
    return Path(f"{file}:{variable}")
