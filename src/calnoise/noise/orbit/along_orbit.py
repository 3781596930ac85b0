"""Statistics of the burst means over a whole orbit, from sums that add across orbits."""

import numpy as np

from calnoise.kernels.level_track import size_sums
from calnoise.kernels.sums import cross_sums
from calnoise.kernels.types import Floats
from calnoise.noise.axes import AVERAGING_SCANS, SAMPLE_SCANS
from calnoise.noise.declaration import Pooled, Values, Variable, per_file
from calnoise.noise.flags import FileFlag
from calnoise.noise.stages import Orbit, Statistic
from calnoise.series.curves import best_averaging, mean_curves


def _sums(orbit: Orbit) -> Values:
    """Return the sums behind the stability curves, the sample sizes and the channel matrices."""
    measured, follows = orbit.measured, orbit.timeline.follows
    means, variances, _, scan_variances = measured.scans
    channels, views, _ = means.shape
    present = np.argwhere(measured.blocks["scan_count"].any(-1))
    gaps = np.flatnonzero(~follows[1:]) + 1  # One NaN cuts a series as well as any number do.
    levels = np.where(measured.stepped, np.nan, means) if measured.stepped.any() else means
    series = levels[*present.T]
    series = np.insert(series, gaps, np.nan, axis=1) if len(gaps) else series

    curves = np.zeros((4, channels, views, len(AVERAGING_SCANS)))
    allan, hadamard, allan_terms, hadamard_terms = mean_curves(series, AVERAGING_SCANS)
    found = [allan**2 * allan_terms, allan_terms, hadamard**2 * hadamard_terms, hadamard_terms]
    curves[:, *present.T] = np.nan_to_num(found)

    sizes = np.zeros((4, channels, views, len(SAMPLE_SCANS)))
    for at in map(tuple, present):
        sizes[:, *at] = size_sums(
            means[at], variances[at], scan_variances[at], measured.samples, len(SAMPLE_SCANS)
        )

    scan_cross = np.zeros(measured.cross.shape)
    for view in range(views):
        steps = np.diff(levels[:, view]).astype(np.float32, order="C")
        known = ~np.isnan(steps) & follows[1:]
        np.copyto(steps, 0, where=~known)
        scan_cross[:, :, view] = cross_sums(steps.reshape(channels, 1, len(follows) - 1), known)
    return {"curves": curves, "sizes": sizes, "cross": measured.cross, "scan_cross": scan_cross}


def _finish(sums: Values, pooled: Pooled) -> Values:
    curves, sizes, gain = sums["curves"], sums["sizes"], pooled["gain"][:, None]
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
        "file_flag": np.isnan(best).reshape(-1, 2) * int(FileFlag.NO_BEST_AVERAGING),
    }


def _by_size(long_name: str, units: str) -> Variable:
    return per_file(f"{long_name} by size of sample", units, "sample_scans", needs_neighbours=True)


def _correlation(cross: Floats) -> Floats:
    products, squares = cross
    return (products / np.sqrt(squares * squares.transpose(2, 1, 0))).clip(-1, 1)


_CURVE, _OTHER = "averaging_scans", "other_channel"
ALONG_ORBIT = Statistic(
    {
        "channel_correlation": per_file(
            "correlation of two channels' differences within bursts", "1", _OTHER, dtype="f4"
        ),
        "scan_channel_correlation": per_file(
            "correlation of two channels' changes of burst mean", "1", _OTHER, dtype="f4"
        ),
        "mean_allan_deviation": per_file(
            "overlapping Allan deviation of burst means", "count", _CURVE, needs_neighbours=True
        ),
        "mean_allan_terms": per_file(
            "terms in the overlapping Allan deviation", "1", _CURVE, dtype="i4"
        ),
        "mean_allan_nedt": per_file(
            "overlapping Allan deviation of burst means in kelvin", "K", _CURVE
        ),
        "mean_hadamard_deviation": per_file(
            "overlapping Hadamard deviation of burst means", "count", _CURVE
        ),
        "best_averaging_scans": per_file("best number of scans for a calibration to average"),
        "best_averaging_deviation": per_file(
            "Allan deviation at the best number of scans", "count"
        ),
        "standard_deviation_by_size": _by_size("standard deviation", "count"),
        "scan_allan_deviation_by_size": _by_size("scan-to-scan Allan deviation", "count"),
        "standard_nedt_by_size": _by_size("NEDT from the standard deviation", "K"),
        "scan_nedt_by_size": _by_size("NEDT from scan to scan", "K"),
    },
    sums=_sums,
    finish=_finish,
)
