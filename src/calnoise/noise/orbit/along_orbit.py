"""Statistics of the burst means over a whole orbit, from sums that add across orbits."""

import numpy as np

from calnoise.kernels.level_track import size_sums
from calnoise.kernels.sums import cross_sums
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.axes import AVERAGING_SCANS, SAMPLE_SCANS, Values
from calnoise.noise.blocks import MEAN, SCAN_VARIANCE, VARIANCE, Measured
from calnoise.series.curves import best_averaging, mean_curves


def orbit_sums(measured: Measured, follows: Bools, samples: int) -> Values:
    """Return the sums behind the stability curves, the sample sizes and the channel matrices."""
    channels, views = measured.scans.shape[1:3]
    means = measured.scans[MEAN]
    present = np.argwhere(measured.blocks["scan_count"].any(-1))
    gaps = np.flatnonzero(~follows[1:]) + 1  # One NaN cuts a series as well as any number do.
    series = means[*present.T]
    series = np.insert(series, gaps, np.nan, axis=1) if len(gaps) else series

    curves = np.zeros((4, channels, views, len(AVERAGING_SCANS)))
    allan, hadamard, allan_terms, hadamard_terms = mean_curves(series, AVERAGING_SCANS)
    found = [allan**2 * allan_terms, allan_terms, hadamard**2 * hadamard_terms, hadamard_terms]
    curves[:, *present.T] = np.nan_to_num(found)

    sizes = np.zeros((4, channels, views, len(SAMPLE_SCANS)))
    for channel, view in present:
        facts = [measured.scans[fact, channel, view] for fact in (MEAN, VARIANCE, SCAN_VARIANCE)]
        sizes[:, channel, view] = size_sums(
            facts[0], facts[1], facts[2], samples, len(SAMPLE_SCANS)
        )

    scan_cross = np.zeros(measured.cross.shape)
    for view in range(views):
        steps = np.diff(means[:, view]).astype(np.float32, order="C")
        known = ~np.isnan(steps) & follows[1:]
        np.copyto(steps, 0, where=~known)
        scan_cross[:, :, view] = cross_sums(steps.reshape(channels, 1, len(follows) - 1), known)
    return {"curves": curves, "sizes": sizes, "cross": measured.cross, "scan_cross": scan_cross}


def along_orbit_values(sums: Values, gain: Floats) -> Values:
    """Return the product's variables, given the file's mean ``gain`` by channel."""
    curves, sizes, gain = sums["curves"], sums["sizes"], gain[:, None, None]
    allan, terms = np.sqrt(curves[0] / curves[1]), curves[1]
    rows = (-1, len(AVERAGING_SCANS))
    best, lowest, _ = best_averaging(AVERAGING_SCANS, allan.reshape(rows), terms.reshape(rows))
    standard, scan = np.sqrt(sizes[0] / sizes[1]), np.sqrt(sizes[2] / sizes[3])
    return {
        "mean_allan_deviation": allan,
        "mean_allan_terms": terms,
        "mean_allan_nedt": allan / gain,
        "mean_hadamard_deviation": np.sqrt(curves[2] / curves[3]),
        "best_averaging_scans": best.reshape(-1, 2),
        "best_averaging_deviation": lowest.reshape(-1, 2),
        "standard_deviation_by_size": standard,
        "scan_allan_deviation_by_size": scan,
        "standard_nedt_by_size": standard / gain,
        "scan_nedt_by_size": scan / gain,
        "channel_correlation": _correlation(sums["cross"]),
        "scan_channel_correlation": _correlation(sums["scan_cross"]),
    }


def _correlation(cross: Floats) -> Floats:
    products, squares = cross
    return (products / np.sqrt(squares * squares.transpose(2, 1, 0))).clip(-1, 1)
