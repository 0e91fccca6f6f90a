"""Writing and reading NetCDF-4 files, which are HDF5 files with conventions for dimensions.

A sweep has thousands of small files, and the high-level interfaces of h5netcdf and h5py take
longer for one than its orbit takes to solve. So this module calls HDF5's own functions. The
conventions are those of the appendix "File Format Specifications" of the NetCDF User's Guide.
"""

import math
import uuid
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cache
from itertools import count
from typing import Any

import h5py
import numpy as np
from h5py import h5a, h5d, h5ds, h5f, h5g, h5l, h5o, h5p, h5s, h5t

from torchorb.errors import InputError

MAX_ARRAY_BYTES = 2**32  # a small file can declare an array that would exhaust memory
_TEXT = h5py.string_dtype()
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable.{:10}"
_CREATION_ORDER = h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED  # which NetCDF-4 requires
_MOST_LISTED_ATTRIBUTES = 64  # HDF5 would build a heap and two trees for more than 8


@dataclass
class Group:
    """A file, or a group within one. A variable with its dimension's name is a coordinate."""

    attributes: dict[str, Any] = field(default_factory=dict)
    """Texts and numbers."""
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = field(default_factory=dict)
    """The names of the dimensions, and the values."""
    groups: dict[str, "Group"] = field(default_factory=dict)

    def add(self, name: str, dimensions: tuple[str, ...], values: Any) -> None:
        self.variables[name] = dimensions, np.ascontiguousarray(values)

    def dimensions(self) -> dict[str, int]:
        sizes: dict[str, int] = {}
        for variable, (names, values) in self.variables.items():
            for name, size in zip(names, values.shape, strict=True):
                if sizes.setdefault(name, size) != size:
                    raise ValueError(f"{variable} has {size} values of {name}, not {sizes[name]}")
        return sizes


@cache
def _properties(kind: Any) -> Any:
    """The HDF5 properties with which NetCDF-4 creates a file, a group or a dataset."""
    properties = h5p.create(kind)
    if kind is not h5p.DATASET_CREATE:
        properties.set_link_creation_order(_CREATION_ORDER)
    properties.set_attr_creation_order(_CREATION_ORDER)
    properties.set_attr_phase_change(_MOST_LISTED_ATTRIBUTES, _MOST_LISTED_ATTRIBUTES)
    properties.set_obj_track_times(False)
    return properties


@cache
def _in_memory() -> Any:
    """HDF5 handles a full disk badly, so it never sees the disk."""
    properties = h5p.create(h5p.FILE_ACCESS)
    properties.set_fapl_core(block_size=2**16, backing_store=False)
    properties.set_libver_bounds(h5f.LIBVER_EARLIEST, h5f.LIBVER_V18)
    properties.set_fclose_degree(h5f.CLOSE_STRONG)
    return properties


@cache
def _types(dtype: np.dtype) -> tuple[Any, Any]:
    """HDF5's types for the file and for memory."""
    return h5t.py_create(dtype, logical=True), h5t.py_create(dtype)


@cache
def _attribute_space(shape: tuple[int, ...]) -> Any:
    return h5s.create_simple(shape)


def _set_attribute(owner: Any, name: str, value: np.ndarray) -> None:
    in_file, in_memory = _types(value.dtype)
    h5a.create(owner, name.encode(), in_file, _attribute_space(value.shape)).write(value, in_memory)


def _as_attribute(value: Any) -> np.ndarray:
    """A value as NetCDF-4 stores it: a text as a scalar, and a number as a list of one."""
    if isinstance(value, bytes):
        return np.array(value)
    return np.array(str(value), _TEXT) if isinstance(value, str) else np.array([value])


def _create_dataset(parent: Any, name: str, shape: tuple[int, ...], dtype: np.dtype) -> Any:
    space, properties = h5s.create_simple(shape), _properties(h5p.DATASET_CREATE)
    return h5d.create(parent, name.encode(), _types(dtype)[0], space, dcpl=properties)


def _write_group(target: Any, group: Group, dimension_ids: Iterator[int]) -> None:
    for name, value in group.attributes.items():
        _set_attribute(target, name, _as_attribute(value))
    datasets = {}
    for name, (_, values) in group.variables.items():
        datasets[name] = _create_dataset(target, name, values.shape, values.dtype)
        datasets[name].write(h5s.ALL, h5s.ALL, values, _types(values.dtype)[1])
    sizes = group.dimensions()
    for name, size in sizes.items():
        if name in datasets:
            h5ds.set_scale(datasets[name], name.encode())
        else:
            datasets[name] = _create_dataset(target, name, (size,), np.dtype(np.float32))
            h5ds.set_scale(datasets[name], _NO_VARIABLE.format(size).encode())
        _set_attribute(datasets[name], "_Netcdf4Dimid", np.array(next(dimension_ids), np.int32))
    for name, (dimensions, _) in group.variables.items():
        if name not in sizes:
            for axis, dimension in enumerate(dimensions):
                h5ds.attach_scale(datasets[name], datasets[dimension], axis)
    for name, inner in group.groups.items():
        child = h5g.create(target, name.encode(), gcpl=_properties(h5p.GROUP_CREATE))
        _write_group(child, inner, dimension_ids)


def encode(root: Group) -> bytes:
    """The bytes of a NetCDF-4 file, built in memory."""
    name = uuid.uuid4().hex.encode()  # open files must differ in name, even in memory
    with closing(h5f.create(name, fcpl=_properties(h5p.FILE_CREATE), fapl=_in_memory())) as file:
        _write_group(h5g.open(file, b"/"), root, count())
        h5f.flush(file)
        return file.get_file_image()


def read_dataset(group: h5py.Group, name: str) -> np.ndarray:
    """A numeric array that is stored in this very file and fits in memory."""
    parent, key = group.id, name.encode()
    is_here = key in parent and parent.links.get_info(key).type == h5l.TYPE_HARD
    if not is_here or not isinstance(dataset := h5o.open(parent, key), h5d.DatasetID):
        raise InputError(f"it holds no array {name!r}")
    storage = dataset.get_create_plist()
    if storage.get_external_count() or storage.get_layout() == h5d.VIRTUAL:
        raise InputError(f"it holds no array {name!r}")
    shape, dtype = dataset.shape, dataset.dtype
    if dtype.kind not in "fiuc" or shape is None:
        raise InputError(f"{name!r} is not an array of numbers")
    if 8 * math.prod(shape) > MAX_ARRAY_BYTES:
        raise InputError(f"{name!r} is larger than the limit of {MAX_ARRAY_BYTES >> 30} GiB")
    values = np.zeros(shape, dtype)
    dataset.read(h5s.ALL, h5s.ALL, values)
    return values


def _single_value(attribute: Any) -> Any:
    shape, kind = attribute.shape, attribute.get_type()
    if shape is None or math.prod(shape) != 1:
        return ""
    if isinstance(kind, h5t.TypeStringID):
        texts = np.zeros(shape, kind.dtype)
        attribute.read(texts)
        return (texts.item() or b"").decode(errors="replace")
    if isinstance(kind, h5t.TypeFloatID | h5t.TypeIntegerID):
        numbers = np.zeros(shape, float if isinstance(kind, h5t.TypeFloatID) else np.int64)
        attribute.read(numbers, _types(numbers.dtype)[1])
        return numbers.item()
    return ""


def read_attributes(group: h5py.Group) -> dict[str, Any]:
    """Read each attribute as one text or one number; any other becomes an empty text."""
    owner = group.id
    names: list[bytes] = []
    h5a.iterate(owner, names.append)
    return {name.decode(errors="replace"): _single_value(h5a.open(owner, name)) for name in names}
