"""The uncertainty of a GAC orbit's pixels, against pygac's calibration of them.

The orbit is simulated. The memory is that which numpy allocates, as tracemalloc sees it.
"""

import tracemalloc
import warnings
from functools import cache
from pathlib import Path
from time import perf_counter

import dask.array
import xarray as xr

import calnoise
from calnoise.simulate import simulate_avhrr, write_avhrr

ROUNDS = 3
SCANS = 12_200
CHUNK_LINES = 500


@cache
def orbit() -> tuple[xr.Dataset, xr.Dataset]:
    """Return the bursts and their product."""
    bursts = simulate_avhrr("NOAA-19", scans=SCANS).bursts
    return bursts, calnoise.characterise(bursts)


def run(folder: Path) -> list[tuple[str, float, float]]:
    """Make the input in ``folder``; return (label, calnoise's seconds, the peer's seconds)."""
    from pygac.calibration.noaa import calibrate
    from pygac.gac_klm import GACKLMReader

    bursts, product = orbit()
    reader = GACKLMReader(interpolate_coords=False)
    ours, theirs = [], []
    with warnings.catch_warnings(action="ignore"):
        reader.read(str(write_avhrr(bursts, folder / "orbit.l1b", earth_view=True)))
        counts = reader.create_counts_dataset()
        for _ in range(ROUNDS):
            given = counts.copy(deep=True)  # pygac calibrates in place.
            start = perf_counter()
            calibrated = calibrate(given)
            theirs.append(perf_counter() - start)
            start = perf_counter()
            found = calnoise.pixel_uncertainty(product, calibrated["channels"])
            ours.append(perf_counter() - start)
    known = int(found.u_independent.notnull().sum())
    label = f"{known / 1e6:.0f} million thermal pixels, against calibrate()"
    return [(label, min(ours), min(theirs))]


def long_run(folder: Path) -> list[str]:
    """Return the peak memory for lazy swaths of two lengths."""
    bursts, product = orbit()
    lines = []
    for scans in (SCANS // 4, SCANS):
        kelvin = dask.array.full((3, scans, 409), 280.0, chunks=(3, CHUNK_LINES, 409))
        coords = {"channel": ["3b", "4", "5"], "time": ("y", bursts.time.values[:scans])}
        swath = xr.DataArray(kelvin, coords, ("channel", "y", "x"))
        calnoise.pixel_uncertainty(product, swath[:, :10]).compute()  # Loads all the code.
        tracemalloc.start()
        result = calnoise.pixel_uncertainty(product, swath)[["u_independent", "u_structured"]]
        result.mean().compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        sizes = (
            f"{swath.nbytes / 1e6:.0f} MB in chunks of {kelvin.blocks[0, 0].nbytes / 1e6:.0f} MB"
        )
        lines.append(f"A lazy swath of {sizes}: peak {peak / 1e6:.0f} MB")
    return lines
