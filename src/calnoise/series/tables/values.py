"""What is done to the numbers of a series before they are analysed: fill, digits and units."""

from decimal import Decimal, localcontext
from unicodedata import normalize

import numpy as np

from calnoise.series.tables.cells import shown
from calnoise.series.tables.times import SECONDS_IN

# What data loggers write for a missing value, and SCPI instruments for an overload.
_LOGGERS = (0, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, 9999, 99999)
_FILLS = (*_LOGGERS, 9.9e37, 9.91e37)
_FAR = 30  # Usual steps by which a fill value stands from the values on either side of it.
_HARMLESS = 1e-5  # The spacing of floats over the scatter, under which lost digits do no harm.


def fill_note(values: np.ndarray) -> str:
    """Return a warning if a usual fill value stands far from the other values."""
    places = np.flatnonzero(~np.isin(values, _FILLS) & ~np.isnan(values))
    if places.size < 2:
        return ""
    rest = values[places]
    step = np.median(np.abs(np.diff(rest)))
    for fill in np.unique(values[np.isin(values, _FILLS)]):
        expected = np.interp(np.flatnonzero(values == fill), places, rest)
        reach = min(3 * np.ptp(rest), _FAR * step or np.inf)
        if np.median(np.abs(fill - expected)) > reach:
            return (
                f"{fill:g} looks like a fill value but is taken as data; "
                f"--fill-value {fill:g} makes it a gap"
            )
    return ""


def loses_digits(values: np.ndarray, phase: bool) -> bool:
    """Say whether floats are too coarse for the changes in a series, as at 429 THz to 1e-5 Hz."""
    changes = np.abs(np.diff(values, 1 + phase))
    changes = changes[~np.isnan(changes)]
    if not changes.size:
        return False
    return bool(np.spacing(np.nanmax(np.abs(values))) > _HARMLESS * np.quantile(changes, 0.9))


def about_the_start(exact: np.ndarray, phase: bool) -> np.ndarray:
    """Return decimals as floats, less the first of them and, for phase, less the usual step.

    No deviation depends on either, and what is left fits a float.
    """
    places = [at for at, value in enumerate(exact) if not value.is_nan()]
    steps = sorted(step for step in np.diff(exact) if not step.is_nan()) if phase else []
    slope = steps[len(steps) // 2] if steps else Decimal(0)
    with localcontext(prec=60):
        origin = exact[places[0]] - slope * places[0]
        return np.array([float(value - origin - slope * at) for at, value in enumerate(exact)])


def seconds_in(name: str, units: str, notes: list[str]) -> float:
    """Return the factor that turns a column of phase into seconds."""
    ending = name.replace("_", " ").replace("/", " ").split()[1:][-1:]
    unit = normalize("NFKC", units or "".join(ending)).casefold().strip()
    factor = SECONDS_IN.get(unit)
    if factor is None or (not units and factor > 1):  # The "d" of "clock d" is no unit.
        if units:
            notes.append(f"phase is taken as seconds, though its unit is {shown(units)}")
        return 1.0
    if factor != 1:
        notes.append(f"phase in {unit} is converted to seconds")
    return factor
