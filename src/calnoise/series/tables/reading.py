"""Read a series from a text table or a NetCDF variable, chosen by content."""

from os import PathLike

from calnoise._text import decode_text
from calnoise.errors import InputError, SettingsError
from calnoise.inputs.source import Source
from calnoise.series.tables.cells import TableError
from calnoise.series.tables.columns import read_columns
from calnoise.series.tables.netcdf import read_variables
from calnoise.series.tables.request import Request, SeriesFile, evenly_spaced

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_CLASSIC_NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05")


def read_series(path: str | PathLike[str], request: Request) -> SeriesFile:
    """Read one series, and its background if asked, onto an even grid in time.

    Raises
    ------
    InputError
        If the file cannot be read, or could be read in two ways.
    SettingsError
        If ``request`` names what the file does not have, or leaves a choice open.
    """
    try:
        source = Source(path)
        if source.is_hdf5 or source.head.startswith(_CLASSIC_NETCDF):
            if request.label:
                raise SettingsError("--label is for the rows of a table; here use --select")
            return evenly_spaced(read_variables(source, request), request)
        if source.head.startswith(_WORKBOOKS):
            raise TableError("is a workbook or a zip archive; save the table as CSV")
        start = decode_text(source.head[:4096]).rstrip("\0")
        if sum(character < "\t" for character in start) > len(start) // 100:
            raise TableError("is neither a text table nor NetCDF")
        if start.lstrip()[:1] in ("<", "{"):
            raise TableError("looks like HTML, XML or JSON; save the table as CSV")
        return evenly_spaced(read_columns(decode_text(source.read()), request), request)
    except TableError as error:
        raise InputError(path, str(error)) from error
    except SettingsError as error:
        raise SettingsError(f"{path}: {error}") from error
    except OSError as error:
        raise InputError(path, f"cannot be read: {error.strerror or error}") from error
