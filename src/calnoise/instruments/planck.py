"""Planck's law, for wavenumbers in cm-1 and radiances in mW m-2 sr-1 cm."""

import numpy as np

from calnoise.instruments.base import Floats

C1 = 1.191042972e-5
"""2hc², in mW m-2 sr-1 cm4."""
C2 = 1.438776877
"""hc/k, in cm K."""


@np.errstate(divide="ignore", over="ignore")
def radiance(wavenumber: Floats, kelvin: Floats) -> Floats:
    """Return a black body's radiance, B = C1 w³ / (exp(C2 w / T) - 1)."""
    return C1 * wavenumber**3 / np.expm1(C2 * wavenumber / kelvin)


@np.errstate(all="ignore")
def temperature(wavenumber: Floats, radiance: Floats) -> Floats:
    """Return the temperature of the black body that has a radiance; NaN unless that is positive."""
    return C2 * wavenumber / np.log1p(C1 * wavenumber**3 / np.where(radiance > 0, radiance, np.nan))


def radiance_slope(wavenumber: Floats, kelvin: Floats) -> Floats:
    """Return dB/dT, the change of a black body's radiance for each kelvin."""
    exponent = C2 * wavenumber / kelvin
    return radiance(wavenumber, kelvin) * exponent / kelvin / -np.expm1(-exponent)
