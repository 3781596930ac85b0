"""The sentences that say what was screened out. They go into a product's ``faults`` attribute."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from calnoise.bursts import VIEWS
from calnoise.noise.flags import CAUSES, Quality
from calnoise.noise.prepare.timeline import Timeline
from calnoise.product.variables import BLOCK_VARIABLES, COORDINATES, FILE_VARIABLES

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
_NOTABLE_RATIO = 1.1
_WITHOUT_COUNTS = ("bad_time", "incomplete", "fill")
_OTHERS = {
    "level_step_count": "steps of the level",
    "replaced_count": "samples replaced",
    "stray_count": "strays of the fit",
}
_NEEDED = (
    "screened_count",
    "scan_count",
    "quality_flag",
    "unscreened_ratio",
    "channel_name",
    *_OTHERS,
)

_Sentences = Iterator[tuple[str, str]]
"""Each sentence, after the words by which it is known among the faults."""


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


def with_screening_faults(faults: str, values: Mapping[str, np.ndarray]) -> str:
    """Return the lines of ``faults``, and those about the product's ``values`` that they lack."""
    lines = faults.splitlines()
    for words, sentence in (*_losses(values), *_left_out(values), *_stuck_bits(values)):
        if words not in faults:
            lines.append(sentence)
    return "\n".join(lines)


def _losses(values: Mapping[str, np.ndarray]) -> _Sentences:
    """Tell of each cause of screening, with the count of the channel that lost most."""
    lost = values["screened_count"].sum(-1)
    scans = int((lost.sum(-1) + values["scan_count"].sum(-1)).max())
    for cause, count in zip(CAUSES, lost.max((0, 1)).tolist(), strict=True):
        words = (_ROUTINE | _ALWAYS).get(cause)
        routine = max(_ROUTINE_SHARE * scans, _ROUTINE_COUNT) if cause in _ROUTINE else 0
        if words and count > routine:
            yield words, f"{count} of {scans} scans {words} and are screened out as {cause}"


def _left_out(values: Mapping[str, np.ndarray]) -> _Sentences:
    """Tell of the channels whose noise would be much higher with all that was left out."""
    ratio = np.nan_to_num(values["unscreened_ratio"])
    if not (raised := (ratio > _NOTABLE_RATIO).any(1)).any():
        return
    at = np.unravel_index(ratio.argmax(), ratio.shape)
    lost = zip(CAUSES, values["screened_count"][at].sum(-1), strict=True)
    counts = {f"scans as {cause}": count for cause, count in lost if cause not in _WITHOUT_COUNTS}
    counts |= {words: values[name][at].sum() for name, words in _OTHERS.items()}
    parts = ", ".join(f"{words}: {count}" for words, count in counts.items() if count)
    words = "what was left out would have raised the noise"
    yield (
        words,
        f"{words} by over {100 * (_NOTABLE_RATIO - 1):.0f} % in {_channels(values, raised)}; most, "
        f"by {100 * (ratio[at] - 1):.0f} %, in the {VIEWS[at[1]]} view of channel "
        f"{values['channel_name'][at[0]]} ({parts})",
    )


def _stuck_bits(values: Mapping[str, np.ndarray]) -> _Sentences:
    if (stuck := (values["quality_flag"] & Quality.STUCK_BIT).any((1, 2))).any():
        words = "a bit of the converter is stuck"
        yield words, f"{words} in {_channels(values, stuck)}, which falsifies the noise"


def _channels(values: Mapping[str, np.ndarray], chosen: np.ndarray) -> str:
    names = values["channel_name"][chosen].tolist()
    return f"channel{'s' * (len(names) > 1)} {', '.join(names)}"


def late_faults(product: xr.Dataset) -> dict[str, str]:
    """Return the whole ``faults`` of a product that was lazy when its attributes were made.

    Nothing is returned for any other dataset, such as a summary or a selection.
    """
    declared = BLOCK_VARIABLES | FILE_VARIABLES | COORDINATES
    whole = product.attrs.get("product_kind") == "orbit" and all(
        name in product.variables and product[name].dims == declared[name].dims for name in _NEEDED
    )
    if not whole or product.screened_count.shape[1:3] != (len(VIEWS), len(CAUSES)):
        return {}
    if not product.screened_count.size:
        return {}
    values = {name: product[name].values for name in _NEEDED}
    return {"faults": with_screening_faults(str(product.attrs.get("faults", "")), values)}
