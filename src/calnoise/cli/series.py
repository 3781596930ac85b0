"""``calnoise series``: the stability of a series in a table or a NetCDF variable."""

from __future__ import annotations

import csv
import json
import math
import sys
import warnings
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from calnoise._files import atomic_path
from calnoise._text import storable
from calnoise.errors import InputError, SettingsError

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = ("statistic", "m", "tau", "n", "deviation", "low", "high", "alpha")
_TYPE_COLUMNS = {
    "m": "m",
    "standard_deviation": "std_dev",
    "autocorrelation": "r1",
    "durbin_watson": "durbin_watson",
    "alpha_lag1": "alpha_lag1",
    "alpha_b1": "alpha_b1",
    "alpha_slope": "alpha_slope",
    "alpha_ratio": "alpha_ratio",
}
_PLOT_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg")

Format = StrEnum("Format", "table csv json")
Mark = StrEnum("Mark", "point comma")
DateOrder = StrEnum("DateOrder", "dmy mdy ymd")


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def series(
    file: Annotated[str, typer.Argument(metavar="FILE", help="A text table or a NetCDF file.")],
    column: Annotated[
        str | None, _option("NAME", "The column (its name, or its number from 1) or variable.")
    ] = None,
    interval: Annotated[
        float | None, _option("SECONDS", "Time between values. Default: from the times, else 1.")
    ] = None,
    phase: Annotated[
        bool, typer.Option("--phase", help="The values are phase (time error, in seconds).")
    ] = False,
    statistic: Annotated[
        list[str] | None,
        _option("NAME", "adev, oadev (default), mdev, tdev, hdev, ohdev or totdev. Repeatable."),
    ] = None,
    taus: Annotated[
        str, _option("octave|decade|all", "Averaging times; or seconds, as in 1,10,100.")
    ] = "octave",
    output_format: Annotated[
        Format, typer.Option("--format", case_sensitive=False, help="What to print.")
    ] = Format.table,
    plot: Annotated[
        Path | None, _option("FILE", "Write a sigma-tau plot: PNG, PDF or SVG.")
    ] = None,
    time: Annotated[
        str | None, _option("NAME", "The column of times, or 'none' for evenly spaced rows.")
    ] = None,
    background: Annotated[
        str | None, _option("NAME", "A column or variable to subtract for the second stage.")
    ] = None,
    background_interval: Annotated[
        float | None, _option("SECONDS", "How often it is subtracted. Default: the best time.")
    ] = None,
    select: Annotated[
        list[str] | None,
        _option("DIM=LABEL", "Fix a NetCDF dimension, or average it with DIM=mean. Repeatable."),
    ] = None,
    label: Annotated[
        str | None, _option("LABEL", "Take only the rows with this label, such as chA; or 'all'.")
    ] = None,
    fill_value: Annotated[
        list[float] | None, _option("VALUE", "A value that marks a gap, such as 0. Repeatable.")
    ] = None,
    decimal: Annotated[
        Mark | None, typer.Option(help="The decimal mark, where a table leaves it open.")
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(help="The order in dates, where a table leaves it open.")
    ] = None,
    config: Annotated[Path | None, _option("FILE", "Settings, in TOML, for a URL.")] = None,
) -> None:
    """Allan and related deviations of any series.

    Also gives its noise type, best averaging time and resolution.
    """
    if interval is not None and not 0 < interval < math.inf:
        raise SettingsError(f"--interval must be a positive number of seconds, not {interval}")
    if plot and plot.suffix[1:].lower() not in _PLOT_FORMATS:
        raise SettingsError(f"--plot needs a name that ends in .{', .'.join(_PLOT_FORMATS)}")
    if any("=" not in choice for choice in select or ()):
        raise SettingsError("--select takes DIMENSION=LABEL, as in channel=4")
    averaging_times = _averaging_times(taus)

    import xarray as xr

    from calnoise.config import load_config
    from calnoise.inputs.location import shown
    from calnoise.inputs.walking import one_file
    from calnoise.series import stability
    from calnoise.series.tables.reading import read_series
    from calnoise.series.tables.request import Request

    location, file = one_file(file, load_config(config)), shown(file)
    request = Request(
        column=column,
        background=background,
        time=time,
        interval=interval,
        phase=phase,
        decimal={Mark.point: ".", Mark.comma: ",", None: None}[decimal],
        date_order=date_order.value if date_order else None,
        select=dict(choice.split("=", 1) for choice in select or ()),
        label=label,
        fill_values=tuple(fill_value or ()),
    )
    read = read_series(location, request)
    for note in read.notes:
        print(f"note: {file}: {note}", file=sys.stderr)
    values = xr.DataArray(read.values, name=read.name, attrs={"units": read.units})
    if values.count() < 2 + phase:
        raise InputError(file, f"has too few values for a deviation: {values.count().item()}")
    names = [name.strip() for given in statistic or ["oadev"] for name in given.split(",")]
    try:
        result = stability(
            values,
            read.interval,
            names,
            averaging_times,
            phase=phase,
            background=read.background,
            background_interval=background_interval,
        )
    except SettingsError as error:
        raise SettingsError(f"{file}: {error}") from error
    {Format.table: _print_table, Format.csv: _print_csv, Format.json: _print_json}[output_format](
        result
    )
    if plot:
        _write_plot(result, plot, ": ".join(filter(None, (location.name, read.name))))


def _averaging_times(taus: str) -> str | list[float]:
    if taus.lower() in ("octave", "decade", "all"):
        return taus.lower()
    try:
        return [float(part) for part in taus.split(",")]
    except ValueError:
        message = f"--taus takes octave, decade, all or seconds such as 1,10,100, not '{taus}'"
        raise SettingsError(message) from None


def _rows(result: xr.Dataset) -> Iterator[list[Any]]:
    """The rows of the CSV. The second stage's statistics end in ``_second_stage``."""
    stages = {"": ""} | ({"second_": "_second_stage"} if "second_m" in result.dims else {})
    for prefix, suffix in stages.items():
        for name in result["statistic"].values.tolist():
            curve = result.sel(statistic=name)
            columns = (curve[prefix + key].values.tolist() for key in _COLUMNS[1:])
            for *numbers, alpha in zip(*columns, strict=True):
                yield [name + suffix, *numbers, alpha if math.isnan(alpha) else int(alpha)]


def _print_csv(result: xr.Dataset) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for name, m, tau, *rest in _rows(result):
        writer.writerow([name, m, f"{tau:.15g}", *rest])


def _print_json(result: xr.Dataset) -> None:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    def along(*dimensions: str) -> dict[str, Any]:
        found = ((str(k), v) for k, v in result.variables.items() if v.dims == dimensions)
        return {name: plain(variable.values.tolist()) for name, variable in found}

    document = {
        **result.attrs,
        **along(),
        "resolution_comment": result["averaging_beats_resolution"].attrs["comment"],
        "deviations": [dict(zip(_COLUMNS, plain(row), strict=True)) for row in _rows(result)],
        "noise_type": along("m"),
        "spectrum": along("frequency"),
    }
    print(json.dumps(document, indent=1, allow_nan=False))


def _print_table(result: xr.Dataset) -> None:
    about = result.attrs
    print(
        f"{about['value_count']} values ({about['missing_count']} missing) of {about['data_type']} "
        f"type, {about['interval']:g} s apart; limits at {100 * about['confidence']:g} %\n"
    )
    _print_aligned(_COLUMNS, list(_rows(result)), digits=7)
    columns = (result[name].values.tolist() for name in _TYPE_COLUMNS)
    _print_aligned(tuple(_TYPE_COLUMNS.values()), list(zip(*columns, strict=True)), digits=3)
    for prefix, title in (("", "Best averaging time"), ("second_", "Second stage")):
        if f"{prefix}best_tau" not in result:
            continue
        best, limit = (result[prefix + key].item() for key in ("best_tau", "detection_limit"))
        if math.isnan(best):
            print(f"{title}: no minimum is reached in this series.")
        else:
            print(f"{title}: {best:.4g} s, with a detection limit of {limit:.3g}.")
    print(result["averaging_beats_resolution"].attrs["comment"])


def _print_aligned(header: tuple[str, ...], rows: list[Any], digits: int) -> None:
    def text(value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return "-" if math.isnan(value) else f"{value:.{digits}g}"

    cells = [header, *([text(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    print()


def _write_plot(result: xr.Dataset, path: Path, title: str) -> None:
    from calnoise.report.sigma_tau import plot_sigma_tau

    figure = plot_sigma_tau(result, storable(title))
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=150)
