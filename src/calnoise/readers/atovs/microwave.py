"""What the readers of AMSU-A, AMSU-B and MHS share: thermometers, and NOAA's own calibration."""

import numpy as np
import xarray as xr
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from calnoise.instruments import planck
from calnoise.instruments.base import Floats
from calnoise.readers import agreement

_LEAST_CONTRAST = 30.0  # Counts between the views. A dead channel has 1, a live one over 2000.
_WARM_TOLERANCE = 1.0  # K. Two real AMSU-A orbits agree to 0.15 K, and their loads differ by 3 K.
# K. NOAA adds the side lobes' share to cold space, which gives 3.4 to 4.5 K. Noise can take the
# radiance under zero at 183 GHz, where that of space is worth only 0.4 K.
_SPACE_RANGE = (-2.0, 8.0)


def thermometer_kelvin(counts: NDArray[np.uint16], cubics: Floats) -> Floats:
    """Return K from (scan, thermometer) counts and (thermometer, term) polynomials."""
    # Zero is fill, and the cubics would turn it into temperatures that agree with each other.
    values = np.where((counts > 0) & (counts < 0xFFFF), counts, np.nan)
    return np.asarray(polyval(values, cubics.T, tensor=False), float)


def compare_with_noaa(bursts: xr.Dataset, terms: Floats, bands: Floats) -> agreement.Agreement:
    """Put both views through NOAA's calibration, and judge the temperatures that it gives them.

    Parameters
    ----------
    terms : (scan, channel, 3)
        a2, a1 and a0 of radiance = a0 + a1 C + a2 C². All are zero where NOAA has no calibration.
    bands : (channel, 3)
        The wavenumber in cm-1, b and c: Planck's law takes b + c T.
    """
    scans = np.flatnonzero((bursts.scan_flags.values == 0) & terms.any(axis=(1, 2)))
    if not len(scans):
        return agreement.judge()
    scans = scans[agreement.sample(len(scans))]
    space, warm = (
        bursts[name].values[:, scans].mean(-1, dtype=float)
        for name in ("space_counts", "warm_counts")
    )
    a2, a1, a0 = terms[scans].T
    # NOAA's coefficients for a dead channel can be nonsense.
    judged = terms[scans].any(-1).T & (np.abs(warm - space) >= _LEAST_CONTRAST)
    space_kelvin, warm_kelvin = (
        np.where(judged, _brightness(a0 + (a1 + a2 * counts) * counts, bands), np.nan)
        for counts in (space, warm)
    )
    warm_miss = warm_kelvin - bursts.warm_temperature.values[:, scans]
    channels = bursts.channel_name.values.tolist()
    return agreement.judge(
        agreement.Check("warm target", "K", channels, warm_miss, -_WARM_TOLERANCE, _WARM_TOLERANCE),
        agreement.Check("space", "K", channels, space_kelvin, *_SPACE_RANGE),
    )


def band_constants(stated: NDArray[np.int32], nominal: Floats) -> Floats:
    """Return the header's (channel, 3) band constants, or else the ``nominal`` wavenumber.

    ``nominal`` is a column.
    """
    bands = stated / 1e6
    plain = np.hstack([nominal, np.zeros(nominal.shape), np.ones(nominal.shape)])
    believable = np.isclose(bands, plain, rtol=0.05, atol=[0.0, 1.0, 0.0]).all(1, keepdims=True)
    return np.where(believable, bands, plain)


@np.errstate(all="ignore")
def _brightness(radiance: Floats, bands: Floats) -> Floats:
    """Invert Planck's law. Under zero it is continued linearly, so that a miss has a size."""
    wavenumber, offset, slope = bands.T[:, :, None]
    relative = radiance / (planck.C1 * wavenumber**3)
    kelvin = planck.C2 * wavenumber * np.where(relative > 0, 1 / np.log1p(1 / relative), relative)
    return (kelvin - offset) / slope
