"""Replace the few odd samples of a long burst, so that they do not cost all the others.

The stand-in is the sample half a burst away. It has the same distribution, so the Allan deviation
gets no bias, as it would from a mean or a median. In a burst of 48 it also keeps the phase of
pickups that repeat every 2 or 12 samples.
"""

from collections.abc import Sequence

import numpy as np

from calnoise._medians import nan_median
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels.types import Bools

_SAMPLES_PER_REPLACEMENT = 20  # A burst needs so many for each odd sample that is replaced.
_LONGEST_GAP = 0.25  # Of a burst.
# The root mean square of 48 Gaussian samples without the two furthest is 0.89 of their deviation.
_TRIMMED_SHARE = 0.89
# The limit of an odd sample, in units of the setting `factor` times the burst's own deviation.
# Within the instrument's `spike_counts` it is lenient: a real orbit has a sample 6.7 deviations
# off. Beyond them it is strict, so that nothing is left for which the screening drops the burst.
_STRICT, _LENIENT = 5 / 6, 8 / 6


def mend_views(
    views: Sequence[np.ndarray], instrument: Instrument, settings: Screening
) -> Sequence[np.ndarray]:
    """Return the (channel, scan, sample) counts of each view, with odd samples replaced."""
    if not 0 < _SAMPLES_PER_REPLACEMENT * instrument.odd_samples <= views[0].shape[-1]:
        return views
    mended = []
    for counts in views:
        whole = _with_stand_ins(counts, _one_gap(counts))
        mended.append(_with_stand_ins(whole, _odd_samples(whole, instrument, settings)))
    return mended


def _with_stand_ins(counts: np.ndarray, replaced: Bools) -> np.ndarray:
    if not replaced.any():
        return counts
    return np.where(replaced, np.roll(counts, counts.shape[-1] // 2, axis=-1), counts)


def _one_gap(counts: np.ndarray) -> Bools:
    """Return the missing samples of bursts that lack one short run, as after a late mirror."""
    missing = np.isnan(counts)
    if not missing.any():
        return missing
    runs = (np.diff(missing, prepend=False) & missing).sum(-1, keepdims=True)
    return np.asarray(missing & (runs == 1) & (missing.mean(-1, keepdims=True) <= _LONGEST_GAP))


@np.errstate(all="ignore")
def _odd_samples(counts: np.ndarray, instrument: Instrument, settings: Screening) -> Bools:
    """Return the samples that are missing or wild, in bursts that have no more than may be."""
    most, samples = instrument.odd_samples, counts.shape[-1]
    values = counts.astype(np.float64)
    miss = np.abs(values - nan_median(values)[..., None])
    # Missing samples sort last. With more of them than are trimmed, the deviation is NaN, every
    # sample counts as odd, and so none is replaced.
    deviation = np.sqrt((np.sort(miss)[..., :-most] ** 2).mean(-1, keepdims=True)) / _TRIMMED_SHARE
    usual = settings.factor * deviation
    limit = np.clip(instrument.spike_counts, _STRICT * usual, _LENIENT * usual)
    odd = ~(miss <= np.maximum(limit, settings.floor))
    # Two odd samples half a burst apart cannot stand in for each other.
    paired = (odd & np.roll(odd, samples // 2, axis=-1)).any(-1, keepdims=True)
    return np.asarray(odd & (odd.sum(-1, keepdims=True) <= most) & ~paired)
