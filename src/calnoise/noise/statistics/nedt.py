"""From counts to kelvin, block by block."""

import numpy as np

from calnoise.instruments import Instrument
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import Values
from calnoise.noise.flags import Quality
from calnoise.noise.prepare.timeline import Timeline

IN_KELVIN = {
    "nedt": "allan_deviation",
    "nedt_corrected": "allan_deviation_corrected",
    "u_nedt_corrected": "u_allan_deviation_corrected",
    "nedt_upper_bound": "allan_deviation_upper_bound",
    "scan_nedt": "scan_allan_deviation",
    "standard_nedt": "standard_deviation",
}
"""Each NEDT, and the deviation in counts that it is made from."""

_WILD_TEMPERATURE, _WILD_GAIN = 1.05, 1.25  # Ratios to the median of the block.
_NOISY = 2.0  # Counts.


def scan_temperature(given: Values, timeline: Timeline, instrument: Instrument) -> Floats:
    """Return the warm target's temperature in K, (channel, scan), from the best source given."""
    shape = (len(instrument.channels), len(timeline.rows))
    if "warm_temperature" in given:
        kelvin = given["warm_temperature"].astype(np.float64)
        low, high = instrument.temperature_limits
        return np.where((kelvin > low) & (kelvin < high), kelvin, np.nan)
    if "prt_counts" in given:
        readings = given["prt_counts"].astype(np.float64)
        return np.broadcast_to(instrument.warm_temperature(readings, timeline.seconds), shape)
    return np.broadcast_to(np.nan, shape)


def calibrate(
    blocks: Values,
    temperature: Floats,
    given_gain: np.ndarray | None,
    good: Bools,
    edges: Ints,
    instrument: Instrument,
) -> tuple[Values, Ints]:
    """Return the calibration and every NEDT, and the quality bits that say why one is missing.

    ``good`` is (channel, view, scan). A block's temperature is that of the scans that went in.
    """
    used = good[:, 0] | good[:, 1]
    kelvin = _block_means(temperature, used, edges, _WILD_TEMPERATURE)
    radiance = instrument.warm_radiance(kelvin)
    space, warm = blocks["mean_counts"].swapaxes(0, 1)
    thermal = instrument.is_thermal()[:, None]
    if given_gain is None:
        gain = instrument.gain(space, warm, kelvin)
        dead = np.isfinite(space + warm + radiance) & np.isnan(gain)
        counts_only = ~thermal | (np.isfinite(kelvin) & np.isnan(radiance))
    else:
        gain = _block_means(np.abs(given_gain.astype(np.float64)), used, edges, _WILD_GAIN)
        dead = gain == 0
        gain[dead] = np.nan
        counts_only = ~thermal
    # One receiver cannot be silent in one view and noisy in the other: that view is stuck.
    stuck = (blocks["standard_deviation"] == 0) & (blocks["allan_deviation"][:, ::-1] > _NOISY)
    gain[stuck.any(1) & (given_gain is None)] = np.nan
    missing = np.isnan(gain)
    flags: Ints = np.select(
        [~missing, counts_only, dead, np.isnan(kelvin) & used_in(used, edges)],
        np.array([0, Quality.COUNTS_ONLY, Quality.DEAD, Quality.NO_TEMPERATURE]).tolist(),
    )
    flags |= missing * int(Quality.NO_GAIN)
    # No radiometer has an NEDT of 0: counts that never change only bound it.
    values = {
        name: np.where(blocks[source] > 0, blocks[source], np.nan) / gain[:, None]
        for name, source in IN_KELVIN.items()
    }
    return values | {"gain": gain, "warm_temperature": kelvin, "warm_radiance": radiance}, flags


def used_in(marks: Bools, edges: Ints) -> Bools:
    """Say for each block whether any of its scans, along the last axis, is marked."""
    return np.logical_or.reduceat(marks, edges[:-1], axis=-1) & (np.diff(edges) > 0)


def _block_means(values: Floats, used: Bools, edges: Ints, wild: float) -> Floats:
    """Return each block's mean, without values that are ``wild`` times its median or under it."""
    used = used & np.isfinite(values)
    ends = [extreme.reduceat(values, edges[:-1], axis=-1) for extreme in (np.fmin, np.fmax)]
    for channel, block in np.argwhere(ends[1] > wild * ends[0]):
        at = channel, slice(edges[block], edges[block + 1])
        if used[at].any():
            median = np.median(values[at][used[at]])
            used[at] &= (values[at] <= wild * median) & (median <= wild * values[at])
    totals = np.add.reduceat(np.where(used, values, 0.0), edges[:-1], axis=-1)
    counts = np.add.reduceat(used, edges[:-1], axis=-1, dtype=np.int64)
    return np.where(np.diff(edges) > 0, totals / counts, np.nan)
