"""The axes of a noise product, and averages along its time axis."""

from typing import Any

import numpy as np

from calnoise.noise.declaration import Values, Variable
from calnoise.noise.flags import CAUSES, REGIMES

MIN_SCANS = 5
"""A block with fewer good scans has no values, unless its bursts are long: see `fewest_scans`."""
SCAN_M = np.arange(2, 21)
AVERAGING_SCANS = 2 ** np.arange(11)
SAMPLE_SCANS = 2 ** np.arange(1, 13)
_LONG_BURST = 40  # Samples: one such burst gives its own Allan deviation to 14 %.
CODE_CLASSES = 32
"""Codes that are this far apart are taken as equally wide. That keeps the ``code`` axis short, and
a converter's faults do repeat with its lowest bits."""
MOST_KNOTS = 200  # The cost of a fit of the level grows with the cube of their number.


def axis(dim: str, long_name: str, dtype: str = "i4", labels: Any = None) -> Variable:
    """Declare the coordinate of a dimension."""
    return Variable((dim,), long_name, dtype=dtype, labels=labels)


_TIME = {"standard_name": "time", "axis": "T", "bounds": "time_bounds"}
COORDINATES = {
    "time": Variable(("time",), "middle of the time step", None, "M8[ns]", _TIME),
    "time_bounds": Variable(("time", "bound"), "middle of the time step", None, "M8[ns]"),
    "channel_name": axis("channel", "channel", "str"),
    "other_channel_name": axis("other_channel", "second channel", "str"),
    "view_name": axis("view", "view", "str", ("space", "warm")),
    "cause_name": axis("cause", "reason for screening", "str", CAUSES),
    "regime_name": axis("regime", "noise regime", "str", REGIMES),
    "m": axis("m", "samples in the M-sample variance"),
    "lag": axis("lag", "samples apart"),
    "other_lag": axis("other_lag", "samples apart, second lag"),
    "sample": axis("sample", "position in the burst"),
    "knot": axis("knot", "knot spacings from the start of the time step"),
    "code": Variable(
        ("code",),
        f"code of the converter, modulo {CODE_CLASSES}",
        dtype="i4",
        labels=np.arange(CODE_CLASSES),
        since=2,
    ),
    "scan_m": axis("scan_m", "scans in the M-sample variance", labels=SCAN_M),
    "averaging_scans": axis("averaging_scans", "scans averaged", labels=AVERAGING_SCANS),
    "sample_scans": axis("sample_scans", "scans in the sample", labels=SAMPLE_SCANS),
}


def labels(samples: int, knots: int) -> Values:
    """Return every coordinate but those of time and channel."""
    lags = np.arange(lag_count(samples)) + 1
    own = {"m": lags + 1, "lag": lags, "other_lag": lags}
    own |= {"sample": np.arange(samples), "knot": np.arange(knots)}
    return own | {n: np.array(v.labels) for n, v in COORDINATES.items() if v.labels is not None}


def sizes(values: Values) -> dict[str, int]:
    """Return the length of each dimension whose coordinate is among the values."""
    return {kind.dims[0]: len(values[name]) for name, kind in COORDINATES.items() if name in values}


def lag_count(samples: int) -> int:
    """Return the length of the ``lag`` and ``m`` axes. A burst of one sample has one, empty."""
    return max(samples - 1, 1)


def is_long_burst(samples: int) -> bool:
    """Say whether one burst has enough samples to give a figure by itself."""
    return samples >= _LONG_BURST


def fewest_scans(samples: int) -> int:
    """Return the good scans that a block needs for its figures as measured.

    The correction needs `MIN_SCANS` whatever the length of a burst, to tell pattern from noise.
    """
    return 1 if is_long_burst(samples) else MIN_SCANS


def knot_count(block_scans: int, knot_scans: int = 100) -> int:
    """Return the number of knots that are about ``knot_scans`` scans apart in a block."""
    return min(max(round(block_scans / knot_scans), 1), MOST_KNOTS) + 1


def middle(bounds: np.ndarray) -> np.ndarray:
    """Return the middle of each time step, to the microsecond."""
    return (bounds[:, 0] + (bounds[:, 1] - bounds[:, 0]) // 2).astype("M8[us]").astype("M8[ns]")


def weighted_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean along the last axis, which is kept, of the values that are not NaN."""
    weights = np.where(np.isnan(values), 0.0, weights)
    total = (np.where(weights > 0, values, 0.0) * weights).sum(-1, keepdims=True)
    return total / weights.sum(-1, keepdims=True)


def root_mean_square(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the root of the `weighted_mean` of the squares."""
    return np.sqrt(weighted_mean(values**2, np.nan_to_num(weights)))
