"""Statistics of the burst means over a whole orbit, from sums that add across orbits."""

import numpy as np

from calnoise.kernels.level_track import size_sums
from calnoise.kernels.sums import cross_sums
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.axes import AVERAGING_SCANS, SAMPLE_SCANS
from calnoise.noise.declaration import Pooled, Values, Variable, per_file
from calnoise.noise.flags import FileFlag
from calnoise.noise.orbit import best_window
from calnoise.noise.stages import Orbit, Statistic
from calnoise.series.curves import mean_curves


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

    scan_cross = np.zeros((2, channels, views, channels))
    for view in range(views):
        steps = np.diff(levels[:, view]).astype(np.float32, order="C")
        known = ~np.isnan(steps) & follows[1:]
        np.copyto(steps, 0, where=~known)
        scan_cross[:, :, view] = cross_sums(steps.reshape(1, -1), known)

    windows = best_window.window_sums(series)
    window_errors = np.zeros((len(windows), channels, views, windows.shape[-1]))
    window_errors[:, *present.T] = windows
    return {
        "curves": curves,
        "sizes": sizes,
        "window_errors": window_errors,
        "cross": measured.cross,
        "scan_cross": scan_cross,
        "view_cross": _view_sums(levels, follows),
    }


def _view_sums(levels: Floats, follows: Bools) -> Floats:
    """Return the sums of products of the two views' second differences, (channel, view, view)."""
    sums = np.zeros((len(levels), 2, 2))
    for channel in np.flatnonzero(~np.isnan(levels[:, 1]).all(-1)):
        bends = np.diff(levels[channel], 2)
        np.copyto(bends, 0, where=np.isnan(bends[0] + bends[1]) | ~(follows[1:-1] & follows[2:]))
        sums[channel] = bends @ bends.T
    return sums


def _finish(sums: Values, pooled: Pooled) -> Values:
    curves, sizes, gain = sums["curves"], sums["sizes"], pooled["gain"][:, None]
    allan, terms = np.sqrt(curves[0] / curves[1]), curves[1]
    best, views = best_window.best_window(sums["window_errors"]), sums["view_cross"]
    standard, scan = np.sqrt(sizes[0] / sizes[1]), np.sqrt(sizes[2] / sizes[3])
    return {
        "mean_allan_deviation": allan,
        "mean_allan_terms": terms,
        "mean_allan_nedt": allan / gain,
        "mean_hadamard_deviation": np.sqrt(curves[2] / curves[3]),
        "best_averaging_scans": best,
        "best_averaging_deviation": _curve_at(best, allan),
        "standard_deviation_by_size": standard,
        "scan_allan_deviation_by_size": scan,
        "standard_nedt_by_size": standard / gain,
        "scan_nedt_by_size": scan / gain,
        "channel_correlation": _correlation(sums["cross"][:2]),
        "burst_channel_correlation": _correlation(sums["cross"][2:]),
        "view_correlation": (views[:, 0, 1] / np.sqrt(views[:, 0, 0] * views[:, 1, 1])).clip(-1, 1),
        "scan_channel_correlation": _correlation(sums["scan_cross"]),
        "file_flag": np.isnan(best) * int(FileFlag.NO_BEST_AVERAGING),
    }


def _curve_at(scans: Floats, curve: Floats) -> Floats:
    """Interpolate each series' curve, on logarithmic scales."""
    place = np.log2(np.nan_to_num(scans, nan=1.0))[..., None].clip(max=curve.shape[-1] - 1)
    ends = np.concatenate([np.floor(place), np.ceil(place)], -1).astype(np.intp)
    low, high = np.moveaxis(np.take_along_axis(curve, ends, -1), -1, 0)
    return np.where(np.isnan(scans), np.nan, low * (high / low) ** (place[..., 0] % 1))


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
        "burst_channel_correlation": per_file(
            "correlation of two channels' samples less their burst's mean",
            "1",
            _OTHER,
            dtype="f4",
            since=3,
        ),
        "view_correlation": Variable(
            ("channel",),
            "correlation of the two views' second differences of burst means",
            dtype="f4",
            since=3,
            needs_neighbours=True,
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
        "best_averaging_scans": per_file("best number of scans for a centred window to average"),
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
