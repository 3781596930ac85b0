"""One variable of a NetCDF file as a series."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from calnoise.errors import CalnoiseError, SettingsError
from calnoise.inputs.source import Source
from calnoise.series.tables.cells import TableError, shown
from calnoise.series.tables.request import Columns, Request
from calnoise.series.tables.times import SECONDS_IN


def read_variables(source: Source, request: Request) -> Columns:
    """The variables that ``request`` asks for, reduced to one dimension, and their times."""
    try:
        with _opened(source) as file:
            return _read(file, source, request)
    except (CalnoiseError, TableError):
        raise
    except Exception as error:  # Damage surfaces as almost any type.
        cause = shown(str(getattr(error, "strerror", None) or error))
        raise TableError(f"cannot be read as NetCDF ({cause}); it may be damaged") from error


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    from calnoise.inputs.netcdf import opened, read_classic

    if source.is_hdf5:
        with opened(source.path_or_bytes()) as file:
            yield file
        return
    if source.head.startswith(b"CDF\x05"):
        raise TableError("is NetCDF in the CDF-5 format; convert it with 'nccopy -k nc4'")
    classic = read_classic(source.read())
    with opened("copy", "w", memory=0) as file:  # So that both formats are read in one way.
        for dimension, size in classic.sizes.items():
            file.createDimension(dimension, size)
        for label, stored in classic.variables.items():
            attributes = dict(stored.attrs)
            kind, fill = stored.dtype.newbyteorder("="), attributes.pop("_FillValue", None)
            variable = file.createVariable(label, kind, stored.dims, fill_value=fill)
            variable[...] = stored.values
            variable.setncatts(attributes)  # After the values, which they would scale again.
        yield file


def _read(file: Any, source: Source, request: Request) -> Columns:
    variables = [_variable(file, request.column) if request.column else _only_variable(file)]
    if request.background:
        variables.append(_variable(file, request.background))
    for name in request.select:
        if name not in variables[0].dimensions:
            known = ", ".join(variables[0].dimensions)
            raise SettingsError(f"{variables[0].name} has no dimension {shown(name)}, only {known}")
    dimensions, values = zip(*(_reduce(file, v, source, request) for v in variables), strict=True)
    if len(set(dimensions)) > 1:
        raise SettingsError(f"series and background run along {' and '.join(dimensions)}")
    if not values[0].size:
        raise TableError(f"the variable {variables[0].name} is empty")
    rows, times = np.arange(values[0].size), None
    notes = []
    if (clock := _clock(file, dimensions[0], variables[0], request)) is not None:
        times = _seconds(clock)
        rows = np.flatnonzero(np.isfinite(times))
        if not rows.size:
            raise TableError(f"all of {clock.name} is missing; --time none does without it")
        if rows.size < times.size:
            notes.append(f"{times.size - rows.size} values have no time and are left out")
        times = times[rows]
    timed = clock is not None and _unit(clock) is not None
    return Columns(
        variables[0].name,
        str(getattr(variables[0], "units", "")),
        [column[rows] for column in values],
        times,
        timed,
        lambda row: f"{dimensions[0]} {rows[row]}",
        notes,
    )


def _is_numeric(variable: Any) -> bool:
    return getattr(variable.dtype, "kind", "") in ("i", "u", "f")


def _unit(variable: Any) -> float | None:
    """Seconds in the variable's unit, if that is one of time."""
    return SECONDS_IN.get(str(getattr(variable, "units", "")).partition(" since ")[0].casefold())


def _is_time(variable: Any) -> bool:
    dated = " since " in str(getattr(variable, "units", ""))
    return _is_numeric(variable) and (dated or variable.name.casefold() == "time")


def _variable(file: Any, name: str) -> Any:
    *groups, leaf = name.strip("/").split("/")
    for group in groups:
        if group not in file.groups:
            raise SettingsError(f"no group is called {shown(group)}")
        file = file.groups[group]
    alike = [key for key in file.variables if key.casefold() == leaf.casefold()]
    if leaf not in alike and len(alike) != 1:
        known = ", ".join([*file.variables, *(f"{group}/" for group in file.groups)])
        raise SettingsError(f"no variable is called {shown(name)}; the file has {known}")
    variable = file.variables[leaf if leaf in alike else alike[0]]
    if not _is_numeric(variable):
        raise SettingsError(f"the variable {variable.name} holds no numbers")
    return variable


def _only_variable(file: Any) -> Any:
    bounds = {getattr(variable, "bounds", None) for variable in file.variables.values()}
    found = [
        name
        for name, variable in file.variables.items()
        if variable.ndim and _is_numeric(variable) and not _is_time(variable)
        if name not in file.dimensions and name not in bounds
    ]
    if len(found) != 1:
        known = ", ".join([*found, *(f"{group}/" for group in file.groups)]) or "none with numbers"
        raise SettingsError(f"choose a variable with --column; the file has {known}")
    return file.variables[found[0]]


def _reduce(file: Any, variable: Any, source: Source, request: Request) -> tuple[str, np.ndarray]:
    """Apply ``--select``; return the dimension that is left and the values along it."""
    source.check_size(8 * int(np.prod(variable.shape, dtype=float)), "declares")
    index: list[slice] = []
    left = []
    for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
        choice = request.select.get(dimension)
        if choice is None or choice == "mean":
            index.append(slice(None))
            left += [dimension] * (choice is None and size != 1)
        else:
            at = _position(file, dimension, size, choice)
            index.append(slice(at, at + 1))
    if len(left) != 1:
        raise SettingsError(
            f"{variable.name} must have one dimension left, and has {', '.join(left) or 'none'}; "
            "fix each other one with --select DIMENSION=LABEL or DIMENSION=mean"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        values = np.ma.filled(np.ma.asarray(variable[tuple(index)], np.float64), np.nan)
    others = tuple(k for k, name in enumerate(variable.dimensions) if name != left[0])
    return left[0], values.mean(axis=others)


def _position(file: Any, dimension: str, size: int, choice: str) -> int:
    """By label where the dimension has labels, as ``channel_name`` gives them; else from 0."""
    import netCDF4

    labels = [str(k) for k in range(size)]
    for name in (dimension, f"{dimension}_name"):
        if name in file.variables and file[name].dimensions[:1] == (dimension,):
            raw = np.asarray(file[name][:])
            raw = netCDF4.chartostring(raw) if raw.ndim == 2 and raw.dtype.kind == "S" else raw
            labels = [str(label).strip().removesuffix(".0") for label in raw]
    folded = [label.casefold() for label in labels]
    if choice.casefold() not in folded:
        known = ", ".join(labels[:30]) + ", ..." * (size > 30)
        raise SettingsError(f"{dimension} has no label {shown(choice)}, only {known}")
    return folded.index(choice.casefold())


def _clock(file: Any, dimension: str, variable: Any, request: Request) -> Any:
    """The variable that orders the series: a time along its dimension, or the coordinate."""
    if request.ignores_time:
        return None
    if request.time:
        clock = _variable(file, request.time)
        if clock.dimensions != (dimension,):
            raise SettingsError(f"{clock.name} does not run along {dimension} alone")
        return clock
    along = [
        other
        for other in {**file.variables, **variable.group().variables}.values()
        if other.dimensions == (dimension,) and other.name != variable.name and _is_numeric(other)
        if _is_time(other) or other.name == dimension
    ]
    return max(along, key=lambda other: (_is_time(other), other.name == dimension), default=None)


def _seconds(clock: Any) -> np.ndarray:
    """Elapsed time, in seconds where the unit is known. Integers keep their last digits."""
    raw: Any = np.ma.masked_invalid(clock[:])
    if raw.dtype == np.int64:
        raw = np.ma.masked_equal(raw, np.iinfo(np.int64).min)  # How xarray writes NaT.
    if raw.dtype.kind != "i" or raw.dtype.itemsize < 8:
        raw = raw.astype(np.float64)
    elapsed = raw - raw.compressed()[0] if raw.count() else raw
    return np.ma.filled(elapsed.astype(np.float64), np.nan) * (_unit(clock) or 1.0)
