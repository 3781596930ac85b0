"""``calnoise inspect``: what a file is."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Annotated

import typer

from calnoise.errors import InputError

if TYPE_CHECKING:
    import numpy as np
    import xarray as xr

    from calnoise.config import Config
    from calnoise.inputs.location import Location
    from calnoise.inputs.walking import File


def inspect(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="An orbit file, a product, a container or a URL.")
    ],
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings, in TOML.")] = None,
    platform: Annotated[
        str | None, typer.Option(metavar="NAME", help="If the file does not settle it.")
    ] = None,
    year: Annotated[int | None, typer.Option(metavar="YYYY", help="For raw HRPT frames.")] = None,
) -> None:
    """Say what a file is: format, platform, times, channels, agreement with NOAA, and faults."""
    from calnoise.config import load_config
    from calnoise.inputs.location import shown
    from calnoise.inputs.walking import files_at

    settings = load_config(config, platform=platform, year=year)
    count, failed = 0, False
    for count, found in enumerate(files_at(file, settings), 1):
        try:
            rows = _rows(found, settings)
        except InputError as error:
            if found.named:
                raise InputError(found.named, error.reason) from None
            rows, failed = [("failed", error.reason)], True
        print(end="\n" * (count > 1))
        for label, text in [("file", found.named or found.location.path), *rows]:
            print(f"{label:<12}{''.join(c if c.isprintable() else '?' for c in text)}")
    if not count:
        raise InputError(shown(file), "holds no file")
    if failed:
        raise typer.Exit(1)


def _rows(file: "File", config: "Config") -> list[tuple[str, str]]:
    from calnoise.readers import identify, read_bursts

    if file.problem:
        raise InputError(file.location, file.problem)
    identity = identify(file.location, config)
    if identity.kind == "product":
        return [("format", identity.format), *_product_rows(file.location, config)]
    if identity.kind in ("orbit", "granule"):
        return _burst_rows(read_bursts(file.location, config))
    if file.named or identity.kind == "unusable":
        raise InputError(file.location, identity.reason)
    return [("skipped", identity.reason)]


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
    plugin = bursts.attrs.get("reader_plugin")
    why_not = "" if plugin else ": no coefficients of NOAA's can be used"
    agreement = bursts.attrs.get(ATTRIBUTE, f"not compared{why_not}")
    return [
        ("format", bursts.input_format),
        *([("plug-in", plugin)] if plugin else []),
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


def _product_rows(location: "Location", config: "Config") -> list[tuple[str, str]]:
    from calnoise.inputs.source import Source
    from calnoise.product import open_product

    content = Source(location, config.max_unpacked_gib).path_or_bytes()
    if isinstance(content, Path):
        product = open_product(content)
    else:
        with TemporaryDirectory() as folder:
            (path := Path(folder, "product.nc")).write_bytes(content)
            product = open_product(path)
    keys = ("platform", "instrument", "source")
    return [
        *((key, str(product.attrs[key])) for key in keys if key in product.attrs),
        ("time steps", str(product.sizes.get("time", 1))),
        ("channels", ", ".join(map(str, product.channel_name.values))),
    ]


def _utc(time: "np.datetime64") -> str:
    return f"{time.astype('datetime64[ms]')}Z"
