"""What the level 1b of MHS and of AMSU-B share: the bursts, the flags and NOAA's calibration."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from calnoise.bursts import BurstFlag, make_bursts
from calnoise.config import Config
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import Sounder, load_temperature
from calnoise.readers import channel_flags, places
from calnoise.readers.atovs import level1b, microwave

RECORD_LENGTH = 3072
HEADER: level1b.Fields = {"line_count": (132, "u2")}
LINE: level1b.Fields = {
    "quality": (24, "u4"),
    "channel_quality": (32, "(5,)u2"),
    "calibration": (60, "(5,3)i4"),
    **places.klm_fields(90, angles=212, positions=752),
    "moon_angles": (1472, "(4,)u2"),  # From each space sample, in 0.01 degree.
    "space": (2568, "(4,6)u2"),  # Each sample is the antenna's position and five channels.
    "warm": (2616, "(4,6)u2"),
}
UNUSABLE = BurstFlag.SPACE_DO_NOT_USE | BurstFlag.WARM_DO_NOT_USE

_CALIBRATION_SCALES = np.array([1e16, 1e10, 1e6])
# Within 2 degrees FIDUCEO finds an intrusion likely. The beam is 1.1 degree wide.
_MOON_ANGLE = 200


def to_bursts(
    file: level1b.Level1b,
    layout: level1b.Layout,
    kind: type[Sounder],
    config: Config,
    *,
    channels: Sequence[str],
    thermometers: Floats,
    scan_flags: level1b.Flags,
    burst_flags: level1b.Flags,
) -> xr.Dataset:
    """Return the burst dataset.

    ``thermometers`` is (scan, thermometer), in K. The flags are those that only one of the two
    instruments has; ``burst_flags`` is (channel, scan) or (scan,).
    """
    lines = file.lines
    kelvin, notes = load_temperature(thermometers, config.calibration.thermometer_tolerance, "1")
    file.faults.extend(notes)
    space, warm = (
        lines[view][:, :, 1:].transpose(2, 0, 1).astype(np.float32, order="C")
        for view in ("space", "warm")
    )
    # Four zeros say that the angles were not worked out.
    angles = lines["moon_angles"]
    moon = level1b.flag_where(angles.any(1) & (angles.min(1) < _MOON_ANGLE), BurstFlag.MOON)
    heeded, notes = channel_flags.weigh(lines["channel_quality"].T, space, warm, channels)
    file.faults.extend(notes)
    bursts = make_bursts(
        space,
        warm,
        file.time,
        channels,
        platform=file.platform,
        instrument=layout.instrument,
        scan_period=layout.line_period,
        warm_temperature=np.tile(kelvin, (len(channels), 1)),
        scan_flags=file.flags | scan_flags,
        burst_flags=heeded | moon | burst_flags,
        **file.below(),
    )
    bands = microwave.band_constants(file.header["bands"], kind.nominal_wavenumbers())
    found = microwave.compare_with_noaa(bursts, lines["calibration"] / _CALIBRATION_SCALES, bands)
    return file.describe(bursts, found)
