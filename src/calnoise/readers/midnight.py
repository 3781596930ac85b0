"""The commonest fault of a date: the time of day starts again, but the date stays behind.

A reader weighs this finding against its file's header. Burst files and arrays have no header, so
the analysis takes it as it stands.
"""

import numpy as np
from numpy.typing import NDArray

_DAY = np.timedelta64(1, "D")
_NOON = np.timedelta64(12, "h")
_LONGEST_GAP = 120.0  # s that may be missing at midnight, or else three scans
_LONGEST_PERIOD = 864.0  # s


def days_behind(time: NDArray[np.datetime64], scan_period: float) -> NDArray[np.int64]:
    """Return the days by which each scan of one orbit is early since a midnight; mostly 0.

    Either the day stood still, or at New Year the year did. The date may catch up later. ``time``
    has no NaT.
    """
    behind = np.zeros(len(time), np.int64)
    if scan_period > _LONGEST_PERIOD or not (time[1:] < time[:-1]).any():
        return behind
    date = time.astype("M8[D]")
    time_of_day = time - date
    reach = max(_LONGEST_GAP, 3.25 * scan_period)
    restarts = (np.diff(time_of_day) + _DAY) / np.timedelta64(1, "s") < reach
    for last in np.flatnonzero(restarts).tolist():
        tomorrow, stated = date[last] + _DAY, date[last + 1]
        year = date[last].astype("M8[Y]")
        stood_still = stated == date[last] or (stated == year and tomorrow == year + 1)
        # One wild time can look like the eve of midnight, but the scans before it then do not.
        if stood_still and np.median(time_of_day[max(last - 4, 0) : last + 1]) > _NOON:
            late = (date == stated) & (time_of_day < _NOON) & (np.arange(len(time)) > last)
            behind[late] = (tomorrow - stated) // _DAY
            break
    return behind
