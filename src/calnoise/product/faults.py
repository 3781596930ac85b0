"""The sentences that say what was screened out. They go into a product's ``faults`` attribute."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from calnoise.noise.flags import CAUSES
from calnoise.noise.prepare.timeline import Timeline

# Sound orbits lose a burst here and there, which is no news. Real ones lose up to 0.3 %.
_ROUTINE_SHARE, _ROUTINE_COUNT = 0.02, 2
_ROUTINE = {
    "flagged": "are flagged in the input as not to be used",
    "incomplete": "lack samples",
    "fill": "hold fill values",
    "bit_error": "hold bit errors",
    "outlier": "stand out alone",
}
_ALWAYS = {
    "off_target": "do not show the calibration targets (a stalled, slipping or staring mirror)",
    "fading_link": "lie where bit errors are dense (a fading link)",
}


def time_faults(timelines: Sequence[Timeline], scans: int) -> list[str]:
    """Return a sentence each for those of the ``scans`` whose time was dropped or moved."""
    faults = []
    kept = sum(len(line.rows) + int(line.dropped[0].sum()) for line in timelines)
    if kept < scans:
        faults.append(f"{scans - kept} of {scans} scans have a repeated or impossible time")
    if moved := sum(line.redated for line in timelines):
        faults.append(
            f"{moved} of {scans} scans are moved on by a day: their date stood still at midnight"
        )
    return faults


def with_screening_faults(faults: str, screened_count: np.ndarray, scan_count: np.ndarray) -> str:
    """Return the lines of ``faults``, and one for each cause that they do not yet tell of.

    The arrays are the product's variables. The count is that of the channel that lost most.
    """
    lost = screened_count.sum(-1)
    scans = int((lost.sum(-1) + scan_count.sum(-1)).max())
    lines = faults.splitlines()
    for cause, count in zip(CAUSES, lost.max((0, 1)).tolist(), strict=True):
        words = (_ROUTINE | _ALWAYS).get(cause)
        routine = max(_ROUTINE_SHARE * scans, _ROUTINE_COUNT) if cause in _ROUTINE else 0
        if words and count > routine and words not in faults:
            lines.append(f"{count} of {scans} scans {words} and are screened out as {cause}")
    return "\n".join(lines)


def late_faults(product: xr.Dataset) -> dict[str, str]:
    """Return the whole ``faults`` of a product that was lazy when its attributes were made.

    Nothing is returned for any other dataset, such as a summary or a selection.
    """
    screened, good = product.get("screened_count"), product.get("scan_count")
    if screened is None or good is None or product.attrs.get("product_kind") != "orbit":
        return {}
    whole = screened.dims == ("channel", "view", "cause", "time") and good.ndim == 3
    if not whole or product.sizes["cause"] != len(CAUSES) or not screened.size:
        return {}
    faults = str(product.attrs.get("faults", ""))
    return {"faults": with_screening_faults(faults, screened.values, good.values)}
