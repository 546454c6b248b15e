"""NumPy arrays: checked, and as files streamed from disk and never unpickled."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from synczsl.errors import InputError
from synczsl.io.guards import MB, reading

_KIND = "a NumPy .npy file"
LARGEST_SPARSE = 2**30  # numbers; every method works on dense rows
WINDOW_BYTES = 32 * MB  # the most of a file that is resident at once


def as_array(values: Any) -> np.ndarray:
    """From a tensor or a sparse matrix too. Their libraries are slow to import, and `check` needs neither."""
    torch, sparse = sys.modules.get("torch"), sys.modules.get("scipy.sparse")
    if torch and isinstance(values, torch.Tensor):
        values = values.detach().cpu().to_dense()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if sparse and sparse.issparse(values):
        if values.shape[0] * values.shape[1] > LARGEST_SPARSE:
            raise ValueError(f"as a dense one its shape {values.shape} is over {LARGEST_SPARSE:,} numbers")
        return values.toarray()
    return np.asarray(values)


def read_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """An array's shape, whether it is in Fortran order, and its type."""
    if np.lib.format.read_magic(stream) == (1, 0):
        return np.lib.format.read_array_header_1_0(stream)
    return np.lib.format.read_array_header_2_0(stream)


def check_real(dtype: np.dtype, path: Path) -> None:
    if dtype.hasobject:
        raise InputError(f"{path} holds Python objects, which are never unpickled; save an array of numbers.")
    if dtype.kind not in "biuf":
        raise InputError(f"{path} holds values of type {dtype}; they must be real numbers.")


def matrix_shape(shape: tuple[int, ...], dtype: np.dtype, path: Path, rows: int | None) -> tuple[int, int]:
    """(N, D) of an array of features, without other axes of length one. A vector is one row.

    (1, N, D) could be one image's tokens, so it counts only where N `rows` are expected.
    """
    check_real(dtype, path)
    is_wrapped = len(shape) == 3 and shape[:2] == (1, rows)
    height, *others = (1, *shape) if len(shape) < 2 else shape[int(is_wrapped) :]
    if not others or math.prod(others) != max(others) or 0 in shape:
        raise InputError(f"{path} has shape {shape}; features must be a matrix with one row per image.")
    return height, max(others)


def finite_float32(values: np.ndarray, path: Path, rows: np.ndarray | None = None) -> np.ndarray:
    """`values` (n, D) in float32. `rows` (n,) says which rows of the file they are."""
    with np.errstate(over="ignore", invalid="ignore"):
        cast = np.ascontiguousarray(values, dtype=np.float32)
    finite = np.isfinite(cast)
    if not finite.all():
        row, column = np.unravel_index(finite.argmin(), finite.shape)
        value = values[row, column]
        cause = "is too large for float32" if np.isfinite(value) else "is not a finite number"
        place = f"row {row if rows is None else rows[row]}, column {column} (counted from 0)"
        raise InputError(f"{path}, {place}: {value} {cause}.")
    return cast


class _Shard:
    def __init__(self, path: Path, rows: int | None) -> None:
        self.path = path
        with reading(path, _KIND), path.open("rb") as stream:
            shape, is_fortran, self.dtype = read_header(stream)
            self.offset = stream.tell()
            stored = path.stat().st_size - self.offset
        self.order: Literal["C", "F"] = "F" if is_fortran else "C"
        self.shape = matrix_shape(shape, self.dtype, path, rows)
        expected = math.prod(self.shape) * self.dtype.itemsize
        if stored != expected:
            cause = "is cut short" if stored < expected else "has more data after its first array"
            sizes = f"shape {shape} takes {expected:,} bytes, and it has {stored:,}"
            raise InputError(f"{path} {cause}: {sizes}.")

    def read(self, rows: np.ndarray) -> np.ndarray:
        # Mapped pages count as resident for as long as the map lives, so each read has a map of its own.
        with reading(self.path, _KIND):
            mapped = np.memmap(self.path, self.dtype, "r", self.offset, self.shape, self.order)
        return finite_float32(np.asarray(mapped)[rows], self.path, rows)


class NpyRows:
    """The rows of one or more .npy files, end to end. Values are checked as they are read."""

    def __init__(self, paths: Sequence[Path], rows: int | None = None) -> None:
        shards = [_Shard(path, rows) for path in paths]
        width = shards[0].shape[1]
        self._windows: list[tuple[_Shard, int]] = []  # a shard, and the number of rows before it
        starts: list[int] = []
        total = 0
        for shard in shards:
            if shard.shape[1] != width:
                raise InputError(f"{shard.path} has {shard.shape[1]} columns, but {paths[0]} has {width}.")
            step = max(1, WINDOW_BYTES // (width * max(4, shard.dtype.itemsize)))
            for start in range(0, shard.shape[0], step):
                self._windows.append((shard, total))
                starts.append(total + start)
            total += shard.shape[0]
        self.counts = [shard.shape[0] for shard in shards]
        self._starts = np.array(starts)
        self.shape: tuple[int, ...] = (total, width)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray, /) -> np.ndarray:
        """(len(rows), D) float32, in the order asked for."""
        if isinstance(rows, slice) or np.asarray(rows).dtype == bool:
            rows = np.arange(len(self))[rows]
        rows = np.asarray(rows, dtype=np.int64)
        if rows.size and (rows.min() < 0 or rows.max() >= len(self)):
            raise IndexError(f"rows must lie between 0 and {len(self) - 1}")
        result = np.empty((len(rows), self.shape[1]), dtype=np.float32)
        order = np.argsort(rows, kind="stable")
        groups = np.split(order, np.searchsorted(rows[order], self._starts[1:]))
        for (shard, before), group in zip(self._windows, groups, strict=True):
            if len(group):
                result[group] = shard.read(rows[group] - before)
        return result
