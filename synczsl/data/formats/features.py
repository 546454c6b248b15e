"""Feature files of every accepted format, as rows of float32."""

import math
import re
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from synczsl.data.dataset import FeatureRows
from synczsl.data.formats.feature_table import read_feature_table
from synczsl.data.formats.guards import check_memory, reading
from synczsl.data.formats.matlab import mat_shapes, read_mat
from synczsl.data.formats.npy import NpyRows, finite_float32, matrix_shape, read_header
from synczsl.data.names import listed
from synczsl.errors import InputError

FEATURE_SUFFIXES = (".npy", ".npz", ".mat", ".csv", ".tsv", ".txt", ".xlsx")


def open_features(path: Path | str, rows: int | None = None) -> FeatureRows:
    """The (N, D) features in a file, or in a folder of .npy shards.

    `rows` is the N that the labels call for. It is checked, and tells MATLAB's D x N from N x D.
    """
    path = Path(path)
    suffix = path.suffix.lower()
    features: FeatureRows
    if path.is_dir():
        features = NpyRows(_shards(path))
    elif not path.exists():
        raise InputError(f"{path} does not exist; expected a feature file, or a folder of .npy shards.")
    elif suffix == ".npy":
        features = NpyRows([path])
    elif suffix == ".npz":
        features = _checked(_read_npz(path), path)
    elif suffix == ".mat":
        features = _checked(_read_matlab(path, rows), path)
    elif suffix in FEATURE_SUFFIXES:
        features = _checked(read_feature_table(path, rows), path)
    else:
        raise InputError(
            f"{path}: features must be {', '.join(FEATURE_SUFFIXES)}, or a folder of .npy shards."
        )
    if rows is not None and features.shape[0] != rows:
        hint = "Transpose it." if features.shape[1] == rows else "Each label needs one row."
        raise InputError(
            f"{path} has {features.shape[0]:,} rows of {features.shape[1]:,} features, "
            f"but there are {rows:,} labels. {hint}"
        )
    return features


def _shards(folder: Path) -> list[Path]:
    """In natural order: part2 comes before part10."""

    def natural(path: Path) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", path.stem)
        return [int(part) if part.isdecimal() else part for part in parts], path.name

    shards = [path for path in folder.glob("[!.]*") if path.suffix.lower() == ".npy"]
    if not shards:
        raise InputError(f"{folder} holds no .npy shards.")
    return sorted(shards, key=natural)


def _checked(values: np.ndarray, path: Path) -> np.ndarray:
    return finite_float32(values.reshape(matrix_shape(values.shape, values.dtype, path)), path)


def _choose(shapes: Mapping[str, tuple[int, ...]], path: Path) -> str:
    """The array named `features`, or else the only matrix."""
    matrices = [name for name, shape in shapes.items() if len(shape) == 2]
    # MATLAB has no vectors: its labels and scalars are matrices too.
    matrices = [name for name in matrices if min(shapes[name]) > 1] or matrices
    if "features" not in shapes and len(matrices) != 1:
        found = f"several matrices ({listed(matrices)})" if matrices else "no full matrix of numbers"
        raise InputError(f"{path} holds {found}; save the features under the name 'features'.")
    name = "features" if "features" in shapes else matrices[0]
    check_memory(path, 13 * math.prod(shapes[name]))  # as doubles, as float32, and a mask
    return name


def _read_npz(path: Path) -> np.ndarray:
    with reading(path, "a NumPy .npz file"), zipfile.ZipFile(path) as archive:
        shapes = {}
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as stream:
                    shape, _, dtype = read_header(stream)
                if member == "features.npy":
                    matrix_shape(shape, dtype, path)
                if dtype.kind in "biuf":
                    shapes[member.removesuffix(".npy")] = shape
        with archive.open(f"{_choose(shapes, path)}.npy") as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)


def _read_matlab(path: Path, rows: int | None) -> np.ndarray:
    name = _choose(mat_shapes(path), path)
    values = read_mat(path, [name])[name]
    if values.shape == (rows, rows):
        raise InputError(
            f"{path}: {name!r} is square, so its images could be rows or columns. "
            "Save it as .npy or .csv, with one row per image."
        )
    return values.T if values.shape[1:] == (rows,) else values
