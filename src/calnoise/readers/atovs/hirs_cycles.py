"""What the level 1b of every HIRS shares: its cycles, its words and NOAA's own calibration."""

import numpy as np
from numpy.polynomial.polynomial import polyval
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.bursts import BurstFlag, ScanFlag
from calnoise.inputs.source import Source
from calnoise.instruments import hirs
from calnoise.instruments.base import Floats
from calnoise.readers import agreement
from calnoise.readers.atovs import hirs_samples
from calnoise.readers.atovs.level1b import Flags, Level1b, flag_where

Counts = NDArray[np.float32]
Lines = NDArray[np.intp]

_WORD_ORDER = (1, 17, 2, 3, 13, 4, 18, 11, 19, 7, 8, 20, 10, 14, 6, 5, 15, 12, 16, 9)
"""The channel in each word. It is the order of the filters on their wheels."""
SLOTS = np.argsort(_WORD_ORDER)
"""Each channel's place in that order."""
POSITIONS = slice(8, 56)
"""Before position 8 of a space line the mirror still slews. NOAA uses the same 48 in both views."""
ENCODERS = {"space": 68, "warm": 156}
"""What the mirror's encoder reads on each target."""
TOLERANCE = 1.0
"""Per cent of the warm radiance, against NOAA's calibration. Two real orbits agree to 0.06."""

_SPACE_LINE, _WARM_LINE = 1, 3
_FEW_LINES = 3
_READINGS = 5  # Of each thermometer on a line.
_MOST_ELSEWHERE = 0.25  # Of a burst's samples. The analysis fills a gap of up to that share.
_WRONG_FILTER = (
    "several channels jump to another level together, as when the filter wheel is out of step; "
    "those bursts are left out"
)


def find(
    source: Source, file: Level1b, kinds: NDArray[np.integer], lag: int
) -> tuple[Lines, Lines]:
    """Return each space line that its own warm line follows ``lag`` periods later, and that line.

    ``kinds`` says what each line views. A line between the two may be missing.
    """
    # Only the cycles go on to the analysis, which cannot count the lines that are lost.
    if (timeless := np.count_nonzero(np.isnat(file.time))) > _FEW_LINES:
        file.faults.append(f"{timeless} of {len(kinds)} lines are damaged: no possible time")
    views = np.flatnonzero((kinds == _SPACE_LINE) | (kinds == _WARM_LINE))
    space, warm = views[:-1], views[1:]
    periods = (file.time[warm] - file.time[space]) / np.timedelta64(1, "s") / hirs.LINE_PERIOD
    # A pair without a sound time is kept, so that it is counted among the bad times.
    untimed = (file.flags[space] | file.flags[warm]) & ScanFlag.BAD_TIME.value > 0
    whole = (kinds[space] == _SPACE_LINE) & (kinds[warm] == _WARM_LINE) & (warm - space <= lag)
    whole &= untimed | (np.abs(periods - lag) < 0.5)
    if not whole.any():
        raise source.error(
            f"is HIRS level 1b whose {len(kinds)} lines hold no calibration cycle: a space "
            "line with the warm line that follows it"
        )
    return space[whole], warm[whole]


def encoder(lines: NDArray[np.void]) -> NDArray[np.integer]:
    """Return the mirror's encoder, (line, sample). It is the high byte of an element's word 0."""
    return np.asarray(lines["elements"][:, POSITIONS, 0] >> 8 & 0xFF)


def on_target(
    counts: Counts, elsewhere: NDArray[np.bool_], view: str, faults: list[str]
) -> tuple[Counts, Flags]:
    """Return a view's counts and its `BurstFlag` bits, and add a sentence for what they lack.

    Samples that the mirror took ``elsewhere`` are NaN. If they are many, their burst is flagged.
    """
    astray = elsewhere.mean(1) > _MOST_ELSEWHERE
    missed = elsewhere & ~astray[:, None]
    counts = np.where(missed, np.float32(np.nan), counts)
    torn = hirs_samples.wheel_out_of_step(counts) & ~astray
    for marked, text in (
        (missed.any(1), "the mirror is off the target for a few samples, which are left out"),
        (astray, "the mirror is off the target for long; those bursts are left out"),
        (torn, _WRONG_FILTER),
    ):
        if marked.any():
            faults.append(f"in {marked.sum()} of {len(marked)} {view} views {text}")
    flags = flag_where(np.isnan(counts).all(-1), BurstFlag[f"{view.upper()}_INCOMPLETE"])
    return counts, flags | flag_where(astray | torn, BurstFlag[f"{view.upper()}_DO_NOT_USE"])


def thermometers(words: NDArray[np.integer], polynomials: list[list[float]]) -> Floats:
    """Return (scan, thermometer) in K, from the median of each thermometer's five signed words."""
    words = words.reshape(len(words), -1, _READINGS)
    # A line of fill would read as the polynomials' first terms, which agree with each other.
    counts = nan_median(np.where(words.any(axis=(1, 2), keepdims=True), words, np.nan))
    return np.stack([polyval(counts[:, at], terms) for at, terms in enumerate(polynomials)], 1)


def noaa_radiances(terms: Floats, levels: Floats, scan_flags: Flags) -> Floats:
    """Put (view, channel, scan) counts through NOAA's (scan, channel, 3) a2, a1 and a0.

    A flagged scan, a dead channel and one without a calibration give NaN.
    """
    a2, a1, a0 = terms.T
    judged = terms.any(-1).T & (np.abs(levels[1] - levels[0]) >= hirs.LEAST_CONTRAST)
    return np.where(judged & (scan_flags == 0), a0 + (a1 + a2 * levels) * levels, np.nan)


def compare(at_warm: Floats, at_space: Floats) -> agreement.Agreement:
    """Judge NOAA's radiances of both views, as (channel, scan) shares of the warm target's."""
    limits = -TOLERANCE, TOLERANCE
    return agreement.judge(
        agreement.Check("warm target", "%", hirs.CHANNELS, 100 * at_warm - 100, *limits),
        agreement.Check("space", "%", hirs.CHANNELS, 100 * at_space, *limits),
    )
