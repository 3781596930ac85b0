"""The gain of HIRS/2: from its thermometers where they can serve, else from NOAA's calibration.

NOAA's calibration gives the warm target's radiance in each channel. Planck's law turns that into
the temperature by which the analysis finds NOAA's own gain again, at any scene. Where the band is
not known either, the gain can be had only in counts for each unit of radiance.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.instruments import hirs
from calnoise.instruments.base import Floats
from calnoise.readers.agreement import Agreement
from calnoise.readers.atovs import hirs_cycles
from calnoise.readers.atovs.level1b import Flags

_SCALES = 2.0 ** np.array([44, 30, 22])  # Of a2, a1 and a0.
# Of the warm radiance. A calibration that leaves more in space is not that of these counts.
_FOREIGN = 0.1
_SAME = 0.0025  # Of that radiance too. Real orbits of HIRS/3 and /4 agree to 0.0006.
_UNCHECKED = "it holds no calibration of a live channel, by which its layout could be checked"
_MISREAD = "its layout seems to be misread, so the results are in counts only"


@np.errstate(all="ignore")
def settle(
    sets: NDArray[np.integer],
    levels: Floats,
    scan_flags: Flags,
    measured: Floats,
    instrument: hirs.Hirs,
) -> tuple[dict[str, Any], Agreement]:
    """Return the arguments of `make_bursts` that give the gain, and how the two sources agree.

    Parameters
    ----------
    sets : (scan, set, channel, term)
        NOAA's manual, automatic and normalising coefficients, as stored.
    levels : (view, channel, scan)
        The counts of space and of the warm target.
    measured : (scan,)
        The warm target's temperature by its thermometers; NaN where they give none.
    """
    at_space, at_warm = _radiances(sets, levels, scan_flags)
    span = at_warm - at_space
    fits = np.abs(at_space) < _FOREIGN * span
    implied = instrument.brightness_temperature(np.where(fits, span, np.nan))
    # Without thermometers, the channels are held against each other.
    common = np.tile(np.where(np.isnan(measured), nan_median(implied.T), measured), (len(span), 1))
    ours = instrument.warm_radiance(common)
    found = hirs_cycles.compare(at_warm / ours, at_space / np.where(ours > 0, ours, np.abs(span)))
    if not np.isfinite(span).any():
        found.faults.append(_UNCHECKED)
    elif 2 * fits.sum() < np.isfinite(span).sum():
        return {}, found._replace(faults=[*found.faults, _MISREAD])

    # The built-in constants are unchecked, so NOAA's calibration wins over them, but not over the
    # user's.
    differs = np.abs(nan_median(span / ours) - 1) > _SAME
    differs &= np.isfinite(measured).any() & ~instrument.has_own_constants()
    from_noaa = (differs[:, None] | np.isnan(measured)) & np.isfinite(implied)
    given = {"warm_temperature": np.where(from_noaa, implied, common)}
    if (bandless := ~instrument.has_band()[:, None] & fits).any():
        given["radiance_gain"] = np.where(bandless, (levels[0] - levels[1]) / span, np.nan)
    names = [hirs.CHANNELS[at] for at in np.flatnonzero(differs & from_noaa.any(1))]
    if names and found.faults:
        found.faults.append(f"channel {', '.join(names)} takes its gain from NOAA's calibration")
    return given, found


def _radiances(sets: NDArray[np.integer], levels: Floats, scan_flags: Flags) -> Floats:
    """Return both views' radiances by the automatic set, or the manual where that is empty."""
    manual, automatic, normalising = sets.swapaxes(0, 1)
    terms = np.where(automatic.any(-1, keepdims=True), automatic, manual) / _SCALES
    # The normalising set is stored the other way round, and changes little where it is filled in.
    n0, n1, n2 = (normalising / _SCALES[::-1]).T
    counts = np.where(np.abs(n1 - 1) < 0.5, n0 + (n1 + n2 * levels) * levels, levels)
    return hirs_cycles.noaa_radiances(terms, counts, scan_flags)
