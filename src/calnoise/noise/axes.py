"""The dimensions and coordinates of a noise product, and weighted means along its time axis.

The statistics of `calnoise.noise` and the assembly in `calnoise.product` both take the sizes of
their arrays from here. A *knot* is a node of the piecewise linear level that the digitisation
correction fits to a block. A *lag* is the distance between two samples of a burst.
"""

from typing import Any

import numpy as np

from calnoise.noise.declaration import Values, Variable
from calnoise.noise.flags import CAUSES, REGIMES

# Empirical. A block with fewer good scans has no values, unless its bursts are long: see
# `min_scans_as_measured`. With a lower limit the burst pattern, which is a mean over the scans,
# could not be separated from the noise. With a higher one, a block of HIRS, which is five cycles,
# would have no corrected values. Held by test_a_block_needs_five_scans.
MIN_SCANS = 5

SCAN_M = np.arange(2, 21)
"""The numbers of scans M for which B1(M) is given along scans."""
AVERAGING_SCANS = 2 ** np.arange(11)
"""The averaging lengths, in scans, of the Allan and Hadamard curves of the burst means."""
SAMPLE_SCANS = 2 ** np.arange(1, 13)
"""The sample sizes, in scans, at which the standard and the Allan deviation are compared."""

# Derived. For white noise, one burst of S samples gives its Allan deviation to about
# sqrt(3 / (4 S)), which is 14 % for this many. With a lower value, single bursts would give very
# uncertain figures. Above 48, the bursts of HIRS would not count as long.
_MIN_LONG_BURST_SAMPLES = 40

# Empirical. ADC codes that are this far apart are taken as equally wide, because an ADC's
# differential non-linearity repeats with its lowest bits. With fewer classes, codes of different
# widths would be taken to share one error. More would lengthen the ``code`` axis of every product.
CODE_CLASSES = 32

# Empirical. The cost of fitting the level grows with the cube of the number of knots, so a higher
# limit makes long blocks slow. A lower one spreads their knots too far apart to follow the level.
MAX_KNOT_INTERVALS = 200


def _coordinate(dim: str, long_name: str, dtype: str = "i4", labels: Any = None) -> Variable:
    """Declare the coordinate of a dimension. ``labels`` are its values, if they are fixed."""
    return Variable((dim,), long_name, dtype=dtype, labels=labels)


_TIME_ATTRS = {"standard_name": "time", "axis": "T", "bounds": "time_bounds"}
COORDINATES = {
    "time": Variable(("time",), "middle of the time step", None, "M8[ns]", _TIME_ATTRS),
    "time_bounds": Variable(("time", "bound"), "middle of the time step", None, "M8[ns]"),
    "channel_name": _coordinate("channel", "channel", "str"),
    "other_channel_name": _coordinate("other_channel", "second channel", "str"),
    "view_name": _coordinate("view", "view", "str", ("space", "warm")),
    "cause_name": _coordinate("cause", "reason for screening", "str", CAUSES),
    "regime_name": _coordinate("regime", "noise regime", "str", REGIMES),
    "m": _coordinate("m", "samples in the M-sample variance"),
    "lag": _coordinate("lag", "lag in samples"),
    "other_lag": _coordinate("other_lag", "second lag in samples"),
    "sample": _coordinate("sample", "position in the burst"),
    "knot": _coordinate("knot", "knot spacings from the start of the time step"),
    "code": Variable(
        ("code",),
        f"ADC code, modulo {CODE_CLASSES}",
        dtype="i4",
        labels=np.arange(CODE_CLASSES),
        since=2,
    ),
    "scan_m": _coordinate("scan_m", "scans in the M-sample variance", labels=SCAN_M),
    "averaging_scans": _coordinate("averaging_scans", "scans averaged", labels=AVERAGING_SCANS),
    "sample_scans": _coordinate("sample_scans", "scans in the sample", labels=SAMPLE_SCANS),
}


def coordinate_values(samples: int, knots: int) -> Values:
    """Return the values of every coordinate except those of time and channel.

    ``samples`` is the length of a burst, and ``knots`` the number of knots in a block.
    """
    lags = np.arange(lag_count(samples)) + 1
    varying = {"m": lags + 1, "lag": lags, "other_lag": lags}
    varying |= {"sample": np.arange(samples), "knot": np.arange(knots)}
    return varying | {
        name: np.array(variable.labels)
        for name, variable in COORDINATES.items()
        if variable.labels is not None
    }


def dimension_sizes(values: Values) -> dict[str, int]:
    """Return the length of each dimension whose coordinate is among the values."""
    return {
        variable.dims[0]: len(values[name])
        for name, variable in COORDINATES.items()
        if name in values
    }


def lag_count(samples: int) -> int:
    """Return the length of the ``lag`` and ``m`` axes for bursts of so many samples.

    A burst of one sample has no lag, but its axes keep one entry, whose values are missing.
    """
    return max(samples - 1, 1)


def is_long_burst(samples: int) -> bool:
    """Return whether a single burst has enough samples to give a noise estimate, as on HIRS."""
    return samples >= _MIN_LONG_BURST_SAMPLES


def min_scans_as_measured(samples: int) -> int:
    """Return the number of good scans that a block needs for its uncorrected figures.

    The digitisation correction needs `MIN_SCANS` whatever the length of a burst, to separate the
    burst pattern from the noise.
    """
    return 1 if is_long_burst(samples) else MIN_SCANS


def knot_count(block_scans: int, knot_scans: int = 100) -> int:
    """Return the number of knots, both ends included, that lie about ``knot_scans`` scans apart.

    A block has at least one interval between knots, and at most `MAX_KNOT_INTERVALS`.
    """
    return min(max(round(block_scans / knot_scans), 1), MAX_KNOT_INTERVALS) + 1


def block_of_each_scan(edges: np.ndarray) -> np.ndarray:
    """Return each scan's block, where block b runs from ``edges[b]`` up to ``edges[b + 1]``."""
    return np.arange(len(edges) - 1).repeat(np.diff(edges))


def time_midpoints(bounds: np.ndarray) -> np.ndarray:
    """Return the midpoint of each time step, to the microsecond, from its (time, 2) bounds."""
    return (bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) // 2).astype("M8[us]").astype("M8[ns]")


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean along the last axis, ignoring NaN. The axis keeps length 1."""
    weights = np.where(np.isnan(values), 0.0, weights)
    total = (np.where(weights > 0, values, 0.0) * weights).sum(-1, keepdims=True)
    return total / weights.sum(-1, keepdims=True)


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the root of the `weighted_mean` of the squares, which is how deviations are pooled."""
    return np.sqrt(weighted_mean(values**2, np.nan_to_num(weights)))
