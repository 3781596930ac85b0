"""``calnoise inspect``: what a file is."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from calnoise.errors import InputError, SettingsError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr


def inspect(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An orbit file or a product.")],
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings, in TOML.")] = None,
    platform: Annotated[
        str | None, typer.Option(metavar="NAME", help="If the file does not settle it.")
    ] = None,
    year: Annotated[int | None, typer.Option(metavar="YYYY", help="For raw HRPT frames.")] = None,
) -> None:
    """Say what a file is: format, platform, times, channels, agreement with NOAA, and faults."""
    import os

    from calnoise.config import load_config
    from calnoise.readers import identify, read_bursts

    settings = load_config(config, platform=platform, year=year)
    if not os.path.lexists(file):
        raise SettingsError(f"{file}: no such file")
    identity = identify(file, settings)
    if identity.kind == "product":
        rows = [("format", identity.format), *_product_rows(file)]
    elif identity.kind in ("orbit", "granule"):
        rows = _burst_rows(read_bursts(file, settings))
    else:
        raise InputError(file, identity.reason)
    for label, text in [("file", str(file)), *rows]:
        print(f"{label:<12}{''.join(c if c.isprintable() else '?' for c in text)}")


def _burst_rows(bursts: "xr.Dataset") -> list[tuple[str, str]]:
    import numpy as np

    from calnoise.bursts import BurstFlag, ScanFlag
    from calnoise.readers.agreement import ATTRIBUTE

    time = bursts.time.values
    flags = bursts.scan_flags.values if "scan_flags" in bursts else np.zeros(len(time), np.uint8)
    bad_time = np.isnat(time) | (flags & ScanFlag.BAD_TIME != 0)
    scans, missing, gaps = _steady_scans(time[~bad_time], bursts.scan_period)
    faults = bursts.faults.splitlines()
    counted = {
        "flagged do-not-use": np.count_nonzero(flags & ScanFlag.DO_NOT_USE),
        "with a bad time or number": len(time) - len(scans),
        "with a repeated time": len(scans) - len(np.unique(scans)),
        f"absent in {gaps} gap(s)": missing,
    }
    faults += [f"{count} scan(s) {what}" for what, count in counted.items() if count]
    if "burst_flags" in bursts:
        for flag in BurstFlag:
            counts = (bursts.burst_flags.values & flag != 0).sum(axis=1)
            if counts.any():
                where = ", ".join(bursts.channel.values[counts > 0])
                what = str(flag.name).lower()
                faults.append(f"up to {counts.max()} scan(s) flagged {what} in channel {where}")

    present = np.isfinite(bursts.space_counts.values) | np.isfinite(bursts.warm_counts.values)
    channels = [
        name if count == len(time) else f"{name} ({count} scans)"
        for name, count in zip(bursts.channel.values, present.any(axis=2).sum(axis=1), strict=True)
    ]
    agreement = bursts.attrs.get(ATTRIBUTE, "not compared: no coefficients of NOAA's can be used")
    return [
        ("format", bursts.input_format),
        *((key, bursts.attrs[key]) for key in ("platform", "instrument", "source")),
        ("start", _utc(scans.min()) if len(scans) else "unknown"),
        ("end", _utc(scans.max()) if len(scans) else "unknown"),
        ("scans", f"{len(time)}, one every {bursts.scan_period:.4g} s"),
        ("samples", f"{bursts.sizes['sample']} a burst"),
        ("channels", ", ".join(channels)),
        ("calibration", str(agreement)),
        *(("" if at else "faults", fault) for at, fault in enumerate(faults or ["none"])),
    ]


def _steady_scans(time: "np.ndarray", period: float) -> tuple["np.ndarray", int, int]:
    """Return the times that the analysis believes, the scans absent between them, and the gaps."""
    import numpy as np

    from calnoise.noise.prepare.timeline import plan_timelines

    with suppress(InputError):
        kept = time[plan_timelines(time, None, None, period, len(time) + 1, "")[0].rows]
        time = time[np.isin(time, kept)]
    absent = np.rint(np.diff(np.sort(time)) / np.timedelta64(1, "s") / period) - 1
    return time, int(absent[absent > 0].sum()), int((absent > 0).sum())


def _product_rows(path: Path) -> list[tuple[str, str]]:
    from calnoise.product import open_product

    product = open_product(path)
    keys = ("platform", "instrument", "source")
    return [
        *((key, str(product.attrs[key])) for key in keys if key in product.attrs),
        ("time steps", str(product.sizes.get("time", 1))),
        ("channels", ", ".join(map(str, product.channel_name.values))),
    ]


def _utc(time: "np.datetime64") -> str:
    return f"{time.astype('datetime64[ms]')}Z"
