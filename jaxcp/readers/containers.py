"""Arrays of numbers inside NumPy's and MATLAB's files. Nothing is ever unpickled."""

import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxcp.backend.memory import require_host_memory
from jaxcp.io.files import PathLike

CONTAINERS = ("npy", "npz", "mat")
# The classes of MATLAB whose dataset holds their values. That of an object holds a reference.
_NUMERIC_CLASS = re.compile(r"double|single|logical|u?int(8|16|32|64)")
_MAX_DEPTH = 16  # of structs within structs

Index = tuple[slice, ...]


class Stored(NamedTuple):
    """An array in a file. `read(slices)` loads that part, and no more where the format allows."""

    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Index], np.ndarray]


def in_memory(array: np.ndarray) -> Stored:
    """An array that has been read already."""
    return Stored(array.shape, array.dtype, lambda index: np.asarray(array[index]))


def in_c_order(stored: Stored, start: int, count: int) -> np.ndarray:
    """Read so many values of the flattened array."""
    axis = next((i for i, length in enumerate(stored.shape) if length > 1), 0)
    each, stop = math.prod(stored.shape[axis + 1 :]), start + count
    rows = stored.read((*[slice(None)] * axis, slice(start // each, -(-stop // each))))
    return rows.ravel()[start % each :][:count]


@contextmanager
def explained(path: PathLike, kind: str) -> Iterator[None]:
    """Give one message for the errors of many kinds that libraries raise for a damaged file."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(
            f"{path} is not a whole .{kind} file of plain numbers "
            f"({str(error).split('. ')[0][:120]}). Save it again; pickled objects are never loaded."
        ) from None


def _require_room(path: PathLike, size: int) -> None:
    require_host_memory(3 * size, f"Reading {path} whole", "Save it as .npy, or with '-v7.3'.")


def _of_npy(path: PathLike) -> dict[str, Stored]:
    def mapped() -> np.ndarray:
        with explained(path, "npy"):
            return np.lib.format.open_memmap(Path(path), mode="r")

    # A new mapping for each read lets go of the pages that have been read.
    array = mapped()
    return {"": Stored(array.shape, array.dtype, lambda index: np.array(mapped()[index]))}


def _of_npz(path: PathLike) -> dict[str, Stored]:
    @cache
    def load(name: str, size: int) -> np.ndarray:
        _require_room(path, size)
        with explained(path, "npz"), zipfile.ZipFile(path) as archive, archive.open(name) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def read(name: str, size: int, index: Index) -> np.ndarray:
        return load(name, size)[index]

    members, formats = {}, np.lib.format
    with explained(path, "npz"), zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as file:
                first = formats.read_magic(file) == (1, 0)
                header = formats.read_array_header_1_0 if first else formats.read_array_header_2_0
                shape, _, dtype = header(file)
            size = math.prod(shape) * dtype.itemsize
            members[name[:-4]] = Stored(shape, dtype, partial(read, name, size))
    if {"format", "shape", "data"} <= set(members):  # as `scipy.sparse.save_npz` writes them
        import scipy.sparse

        with explained(path, "npz"):
            return dict(_fields("matrix", scipy.sparse.load_npz(path)))
    return members


def _fields(name: str, value: Any, depth: int = 0) -> Iterator[tuple[str, Stored]]:
    """The arrays in a MATLAB variable; those of a struct are named `struct.field`."""
    if hasattr(value, "toarray"):
        yield name, Stored(value.shape, value.dtype, lambda index: value.toarray()[index])
    elif (array := np.asarray(value)).dtype.names and array.size == 1 and depth < _MAX_DEPTH:
        for field in array.dtype.names:
            yield from _fields(f"{name}.{field}", array[field].flat[0], depth + 1)
    else:
        yield name, in_memory(array)


def _of_hdf5(path: PathLike) -> dict[str, Stored]:
    import h5py

    def read(name: str, axes: int, index: Index) -> np.ndarray:
        # MATLAB keeps columns together, so HDF5 sees the axes in reverse.
        index = (*index, *[slice(None)] * (axes - len(index)))
        with explained(path, "mat"), h5py.File(path, "r", locking=False) as file:
            values = np.asarray(file[name][index[::-1]]).T
        return values["real"] + 1j * values["imag"] if values.dtype.names else values

    def sparse(item: Any) -> Any:
        import scipy.sparse

        rows, starts = item["ir"][()] if "ir" in item else [], item["jc"][()]
        values = item["data"][()] if "data" in item else []
        shape = int(item.attrs["MATLAB_sparse"]), len(starts) - 1
        return scipy.sparse.csc_array((values, rows, starts), shape)

    members: dict[str, Stored] = {}

    def visit(name: str, item: Any) -> None:
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = _NUMERIC_CLASS.fullmatch(kind.decode() if isinstance(kind, bytes) else kind)
        if name.startswith("#") or not numeric or item.attrs.get("MATLAB_empty"):
            return
        if "MATLAB_sparse" in item.attrs:
            members.update(_fields(name.replace("/", "."), sparse(item)))
        elif isinstance(item, h5py.Dataset) and "MATLAB_sparse" not in item.parent.attrs:
            dtype = np.dtype(complex) if item.dtype.names == ("real", "imag") else item.dtype
            stored = Stored(item.shape[::-1], dtype, partial(read, name, item.ndim))
            members[name.replace("/", ".")] = stored

    with explained(path, "mat"), h5py.File(path, "r", locking=False) as file:
        file.visititems(visit)
    return members


def _of_mat(path: PathLike) -> dict[str, Stored]:
    import scipy.io

    with Path(path).open("rb") as file:
        start = file.read(520)
    if start.lstrip().startswith((b"# Created by Octave", b"# name:", b"Octave-1-")):
        raise ValueError(f"{path} is in Octave's own format. Save it with save('-v7', ...).")
    if b"\x89HDF" in (start[:4], start[512:516]):
        return _of_hdf5(path)
    with explained(path, "mat"):
        listed = scipy.io.whosmat(str(path), appendmat=False)
    _require_room(path, sum(8 * math.prod(shape) for _, shape, _ in listed))

    def load(as_in_matlab: bool) -> dict[str, Stored]:
        with explained(path, "mat"):
            variables = scipy.io.loadmat(str(path), appendmat=False, mat_dtype=as_in_matlab)
            return dict(x for k, v in variables.items() if k[:2] != "__" for x in _fields(k, v))

    # MATLAB stores whole doubles as integers. Asked for their class, SciPy drops imaginary parts.
    members = load(False)
    unsigned = [name for name, stored in members.items() if stored.dtype.kind == "u"]
    classed = load(True) if unsigned else {}
    return members | {name: classed[name] for name in unsigned}


def arrays_in(path: PathLike, kind: str) -> dict[str, Stored]:
    """Every variable of the file, by name."""
    Path(path).stat()
    return {"npy": _of_npy, "npz": _of_npz, "mat": _of_mat}[kind](path)


def _choose(path: PathLike, members: dict[str, Stored], variable: str | None, option: str) -> str:
    if variable is None:
        # A scalar or a text saved beside the data, such as the SNR, cannot be what is meant.
        large = [k for k, v in members.items() if math.prod(v.shape) > 1 and v.dtype.kind != "U"]
        matches = large or list(members)
    elif variable in members:
        return variable
    else:
        matches = [name for name in members if f".{variable.lower()}." in f".{name.lower()}."]
    if not members:
        raise ValueError(
            f"{path} holds no array of numbers: its variables are empty, text or objects. "
            "Save a full array; for a gf matrix H, that is double(H.x)."
        )
    if len(matches) != 1:
        raise ValueError(f"{path} holds the arrays {list(members)}. Choose one with {option}.")
    return matches[0]


def open_array(
    path: PathLike, kind: str, variable: str | None, option: str = "variable="
) -> Stored:
    """The file's one array of numbers, or the one that `variable` names, as given by `option`."""
    members = arrays_in(path, kind)
    stored = members["" if kind == "npy" else _choose(path, members, variable, option)]
    if stored.dtype.kind == "O":
        raise ValueError(
            f"{path} holds objects or cells, and pickled objects are never loaded. "
            "Save a full array of numbers."
        )
    if stored.dtype.kind not in "biufc":
        raise ValueError(f"{path} holds values of type {stored.dtype}. It must hold numbers.")
    return stored
