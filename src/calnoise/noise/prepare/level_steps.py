"""Find the steps in the level of one channel, which would count as noise from scan to scan.

A step lasts, and is far larger than the scatter within the bursts about it, which parts it from
loud noise. It is also rare: a level that keeps stepping has telegraph noise, which stays in.
"""

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.kernels import screening
from calnoise.kernels.types import Bools, Codes, Floats, Ints
from calnoise.noise.prepare.evidence import Evidence, Step, Verdicts

_PROBES = 400  # Changes, evenly spread, whose median is the orbit's usual one.
_LONGEST_GAP = 4  # Scan periods. Over a longer one the level may have drifted.
_NEAR = 6  # Bursts on either side, whose scatter a step must exceed.
_OF_SCATTER = 4.5
_FAR = 150  # Bursts on either side, among which a step must be rare.
_LIKE, _MOST_LIKE = 0.5, 6  # Another is like it from that share of its size; so many are rare.


def _find_level_steps(evidence: Evidence, status: Codes) -> Verdicts:
    """Cut the series of scans at a large and rare step of the level. No burst is lost."""
    found, settings = np.zeros(status.shape, bool), evidence.settings
    good = status == screening.GOOD
    means = evidence.facts[:, :, 0]
    probes = np.arange(1, status.shape[-1], max(status.shape[-1] // _PROBES, 1))
    changes = np.abs(means[..., probes] - means[..., probes - 1])
    usual = nan_median(np.where(good[..., probes] & good[..., probes - 1], changes, np.nan))
    limits = np.maximum(settings.factor * MAD_TO_SIGMA * usual, settings.floor)
    for channel, view in np.argwhere(~np.isnan(limits))[::-1].tolist():  # The warm view first.
        at = channel, view
        scans = np.flatnonzero(good[at])
        changes = np.diff(levels := means[at][scans])
        if not len(large := np.flatnonzero(np.abs(changes) > limits[at])):
            continue
        large = large[np.diff(evidence.timeline.position[scans])[large] <= _LONGEST_GAP]
        large = large[_beyond_the_scatter(changes, evidence.facts[at][1, scans], large)]
        large = large[_lasting(levels, large)]
        if view == 0:  # On the flank of the Moon this level climbs for many scans, and alone.
            large = large[_sudden(changes, large) | found[channel, 1, scans[large + 1]]]
        found[at][scans[large[_rare(changes, large)] + 1]] = True
    return {"level_step": found}


LEVEL_STEPS = Step(_find_level_steps, needs_neighbours=True)


def _around(values: Floats, places: Ints, reach: int) -> Floats:
    """Return the values within ``reach`` of each place, (place, value); 0 beyond the ends."""
    return np.pad(values, reach)[places[:, None] + np.arange(2 * reach + 1)]


def _beyond_the_scatter(changes: Floats, variances: Floats, large: Ints) -> Bools:
    """Say which of the ``large`` changes loud noise cannot have made."""
    # The step may lie within a burst, so the loudest of them is passed over.
    variance = np.sort(_around(variances, large, _NEAR))[:, -2]
    return np.asarray(changes[large] ** 2 > _OF_SCATTER**2 * variance)


def _lasting(levels: Floats, large: Ints) -> Bools:
    """Say which of the ``large`` changes hold for the next bursts, as those of a spike do not."""
    around = levels[(large[:, None] + np.arange(-2, 4)).clip(0, len(levels) - 1)]
    before, after = nan_median(around.reshape(-1, 2, 3)).T
    return np.asarray((after - before) / (levels[large + 1] - levels[large]) > _LIKE)


def _sudden(changes: Floats, large: Ints) -> Bools:
    """Say which of the ``large`` changes are over within two scans."""
    return np.asarray(nan_median(_around(changes, large, 2)) / changes[large] < _LIKE / 2)


def _rare(changes: Floats, large: Ints) -> Bools:
    """Say which of the ``large`` changes have few like them close by, or in the whole orbit."""
    sizes = np.abs(changes)
    around = _around(changes, large, _FAR)
    like = np.sign(around) * (np.abs(around) > _LIKE * sizes[large, None])
    # A step that takes some scans counts once.
    crowded = ((like != 0) & (np.diff(like, prepend=0) != 0)).sum(1) > _MOST_LIKE
    if 2 * crowded.sum() > len(large):  # Telegraph noise has its lulls.
        crowded |= _LIKE * sizes[large] < np.median(sizes[large[crowded]])
    return np.asarray(~crowded)
