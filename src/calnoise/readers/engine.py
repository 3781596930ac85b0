"""``xarray.open_dataset(path, engine="calnoise")``.

xarray imports every engine before it opens any file, so this module imports nothing of ours.
"""

from collections.abc import Iterable
from os import PathLike
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class BurstEngine(BackendEntrypoint):
    """Gives what `calnoise.open_bursts` does. It claims no file unless it is asked for by name."""

    description = "The calibration bursts of a radiometer's level-1 file"

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        config: Any = None,
        platform: str | None = None,
        year: int | None = None,
    ) -> xr.Dataset:
        from calnoise import SettingsError, open_bursts

        if not isinstance(filename_or_obj, str | PathLike):
            kind = type(filename_or_obj).__name__
            raise SettingsError(f"the engine 'calnoise' takes a path or a URL, not a {kind}")
        bursts = open_bursts(filename_or_obj, config=config, platform=platform, year=year)
        return bursts.drop_vars(drop_variables or (), errors="ignore")
