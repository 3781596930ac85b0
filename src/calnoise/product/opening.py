"""Open a product, a summary, or the timeline of a folder."""

from os import PathLike
from pathlib import Path
from typing import Any

import xarray as xr

from calnoise.errors import SettingsError
from calnoise.product.files import read_dataset


def open_product(path: str | PathLike[str], **choice: Any) -> xr.Dataset:
    """Open a product or a summary, or the block timeline of an output folder.

    Parameters
    ----------
    path
        A file is read whole and closed. A folder gives the blocks of all its orbits, lazily, with
        time strictly rising.
    **choice
        ``platform``, ``instrument`` or ``simulated``, for a folder that holds more than one kind.

    Raises
    ------
    InputError
        If it is no product, or is damaged.
    """
    if Path(path).is_dir():
        from calnoise.product.timeline import open_timeline

        return open_timeline(Path(path), **choice)
    if choice:
        raise SettingsError(
            f"'{next(iter(choice))}' chooses within a folder, but {path} is not one"
        )
    return read_dataset(path)
