"""Open an input with h5py's low-level calls, which are cheaper than ``h5py.File``."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from calnoise.errors import InputError
from calnoise.inputs.source import Source

ERRORS = (OSError, RuntimeError, KeyError, ValueError, TypeError, OverflowError)
"""What h5py raises for a damaged file."""
_SMALL = 1 << 19  # Bytes. A single granule is quicker to read whole than in a dozen pieces.


@contextmanager
def opened(source: Source) -> Iterator[Any]:
    """Yield the file's identifier. Damage, here or in the enclosed code, is an `InputError`."""
    try:
        file = _open(source)
        try:
            yield file  # It closes with its last reference, at half the cost of `close`.
        except BaseException:
            file.close()  # A traceback may hold on to one.
            raise
    except InputError:
        raise
    except ERRORS:
        raise source.error("is HDF5 that is cut short or damaged; fetch the file again") from None


def _open(source: Source) -> Any:
    from h5py import h5f, h5fd

    content = source.seekable()
    if not isinstance(content, io.BytesIO):
        try:
            return h5f.open(
                os.fsencode(content), h5f.ACC_RDONLY, _access(source.stored_size < _SMALL)
            )
        except OSError:
            # HDF5 refuses a file that this process has open with other options, but not a copy.
            if not h5f.get_obj_count(types=h5f.OBJ_ALL & ~h5f.OBJ_DATATYPE):
                raise
            content = io.BytesIO(source.read())
    access = _access(False).copy()
    access.set_fileobj_driver(h5fd.fileobj_driver, content)
    return h5f.open(b"in memory", h5f.ACC_RDONLY, access)


@cache
def _access(at_once: bool) -> Any:
    from h5py import h5p

    access = h5p.create(h5p.FILE_ACCESS)
    access.set_file_locking(False, True)  # Many cluster file systems have no locks.
    access.set_cache(0, 0, 0, 0.75)  # Each chunk is read once, so a cache would only copy it.
    if at_once:
        access.set_fapl_core(backing_store=False)
    return access
