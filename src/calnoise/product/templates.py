"""Write a product quickly, by filling in a copy of a template file.

The NetCDF library takes far longer to define a product's many variables than to write their values,
and most orbits of a mission have the same definitions. A *template file* is a file that the library
has written with those definitions and the text labels, zeros for numbers, and no global attributes.
It is kept in memory. A NetCDF-4 file is an HDF5 file, so h5py can put numbers and attributes in
a copy, and NetCDF readers see the same content as if the library had written it all.

This second way of writing saves about a quarter of an orbit's time; ``benchmarks/orbit.py`` times
both. `calnoise.product.storage` calls it with encoded variables, given as a mapping from name to
``(dimensions, values, attributes)``, and uses the library for whatever has no template.
"""

import pickle
from collections.abc import Callable
from functools import cache, lru_cache
from typing import Any

import numpy as np

from calnoise.inputs.netcdf import LOCK
from calnoise.product.record import LabelledVariables
from calnoise.product.variables import VARIABLES

# Empirical. The orbits of a mission differ in their channels and their number of blocks, so several
# templates are needed. With fewer they would be made again and again; more would take more memory.
_MAX_TEMPLATES = 16
# Empirical. In a file with more bytes of values, the definitions are a small part of the work, and
# building the file in memory gains little. A much lower value would exclude ordinary products.
_MAX_VALUE_BYTES = 1 << 22


def template_for(
    variables: LabelledVariables, attrs: dict[str, Any], make_template: Callable[[], bytes]
) -> bytes:
    """Return the bytes of the template file for these variables; empty if the library is to write.

    Files share a template if their variables have the same names, shapes, types, attributes and
    text. ``make_template`` is called when such a file is requested for the second time, since a
    single file is written more quickly without. There is no template for a large file, or for one
    with a user's variables or with unusual global attributes.
    """
    # The NetCDF library has special rules for other names, and for other types of attribute.
    supported = all(map(VARIABLES.__contains__, variables)) and all(
        map(_is_simple_attribute, attrs.items())
    )
    if (
        not supported
        or sum(values.nbytes for _, values, _ in variables.values()) > _MAX_VALUE_BYTES
    ):
        return b""
    definitions = [
        (
            name,
            dims,
            values.shape,
            values.tolist() if _is_text(values) else values.dtype.str,
            variable_attrs,
        )
        for name, (dims, values, variable_attrs) in variables.items()
    ]
    template = _cached_template(pickle.dumps(definitions))
    if template.requested_before and not template.content:
        template.content = make_template()
    template.requested_before = True
    return template.content


class _TemplateFile:
    """The cache entry for one set of definitions. Its content is empty until the second request."""

    requested_before = False
    content = b""


@lru_cache(_MAX_TEMPLATES)
def _cached_template(_definitions: bytes) -> _TemplateFile:
    """Return the cache entry for some pickled definitions, which serve only as its key."""
    return _TemplateFile()


def fill_template(template: bytes, variables: LabelledVariables, attrs: dict[str, Any]) -> bytes:
    """Return the bytes of a copy of a template file, with the numbers and global attributes."""
    import h5py
    from h5py import h5d, h5s

    # h5py and netCDF4 may share one HDF5 library, which only one thread may use at a time.
    with LOCK, h5py.File.in_memory(template, libver=("earliest", "v108")) as file:
        root = file["/"].id
        for name, value in attrs.items():
            _add_attribute(root, name, value)
        for name, (_, values, _) in variables.items():
            if values.size and not _is_text(values):
                stored, datatype = np.asarray(values, order="C"), _hdf5_type(values.dtype)
                h5d.open(root, name.encode()).write(h5s.ALL, h5s.ALL, stored, datatype)
        file.flush()
        return bytes(file.id.get_file_image())


@cache
def _hdf5_type(dtype: np.dtype[Any]) -> Any:
    """Return HDF5's description of a type of number, which h5py would make anew for each write."""
    from h5py import h5t

    return h5t.py_create(dtype)


def _add_attribute(root: Any, name: str, value: Any) -> None:
    """Add a global attribute to the HDF5 root group, in the form that netCDF4 would give it.

    ASCII text becomes a fixed-length string, and a number an array of length one.
    """
    from h5py import h5a, h5s, h5t

    if isinstance(value, str):
        stored = np.array(value.encode())
        datatype, dataspace = h5t.C_S1.copy(), h5s.create(h5s.SCALAR)
        datatype.set_size(stored.itemsize)
    else:
        stored = np.array([value])
        datatype, dataspace = _hdf5_type(stored.dtype), h5s.create_simple((1,))
    h5a.create(root, name.encode(), datatype, dataspace).write(stored, datatype)


def _is_simple_attribute(attribute: tuple[str, Any]) -> bool:
    """Return whether `_add_attribute` would store a ``(name, value)`` as the NetCDF library does.

    That holds for ASCII text, a float or a 32-bit integer, under an ordinary name that the library
    does not reserve.
    """
    name, value = attribute
    simple_value = (
        value.isascii() if isinstance(value, str) else isinstance(value, float | np.int32)
    )
    return simple_value and name.isascii() and name.isidentifier() and not name.startswith("_")


def _is_text(values: np.ndarray) -> bool:
    """Return whether an encoded variable holds text, which is part of the template file."""
    return values.dtype == object
