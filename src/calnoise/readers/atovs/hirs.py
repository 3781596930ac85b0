"""Level 1b of HIRS/3 and HIRS/4.

Every 40 lines, one line views space and the next the warm target. Such a pair becomes one scan.
"""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise._medians import nan_median
from calnoise.bursts import BurstFlag, ScanFlag, make_bursts
from calnoise.config import Config
from calnoise.inputs.source import Source
from calnoise.instruments import hirs, own_settings
from calnoise.instruments.sounder import load_temperature
from calnoise.readers import agreement, channel_flags, places
from calnoise.readers.atovs import hirs_cycles, hirs_samples, level1b
from calnoise.readers.atovs.hirs_cycles import POSITIONS, SLOTS
from calnoise.readers.atovs.level1b import flag_where
from calnoise.readers.identity import Identity

_LAYOUT = level1b.Layout(
    instrument="HIRS",
    data_type=5,
    record_length=4608,
    line_period=hirs.LINE_PERIOD,
    platforms=(*hirs.THIRD_GENERATION, *hirs.FOURTH_GENERATION),
    header={
        "line_count": (128, "u2"),
        "bands": (520, "(19,3)i4"),
        "polynomials": (1240, "(5,6)i4"),
    },
    line={
        "scan_type": (18, "u2"),
        "quality": (28, "u4"),
        "line_quality": (32, "u4"),
        "channel_quality": (36, "(20,)u2"),
        "element_quality": (76, "(64,)u1"),
        "calibration": (156, "(20,3)i4"),
        **places.klm_fields(56, angles=664, positions=1000),
        # Elements 0 to 55 are the mirror's positions. Word 0 holds its encoder, 2 to 21 the counts.
        "elements": (1456, "(60,24)i2"),
    },
)
_ZERO_COUNT = 4096
_BAD_TIME, _MOON = 1 << 23 | 1 << 22, 1 << 9  # Of "line_quality".
_FILL = 1 << 6 | 1 << 5  # Of "element_quality".
_POLYNOMIAL_SCALES = np.array([1e6, 1e9, 1e14, 1e17, 1e21, 1e25])
_CALIBRATION_SCALES = np.array([1e12, 1e9, 1e6])


def recognise(source: Source) -> Identity | None:
    """Know the file by its header."""
    return level1b.recognise(source, _LAYOUT)


def read(source: Source, config: Config) -> xr.Dataset:
    """Return a scan for each complete calibration cycle, at the time of its space line."""
    file = level1b.read(source, config, _LAYOUT)
    first, last = hirs_cycles.find(source, file, file.lines["scan_type"], lag=1)
    space_lines, warm_lines = file.lines[first], file.lines[last]
    instrument, constants = _instrument(file, config)
    kelvin, notes = load_temperature(
        hirs_cycles.thermometers(_thermometer_words(warm_lines), instrument.thermometers),
        config.calibration.thermometer_tolerance,
        "1",
        steady=False,
    )
    file.faults.extend(notes)
    line_quality = space_lines["line_quality"] | warm_lines["line_quality"]
    scan_flags = file.flags[first] | file.flags[last]
    space, space_flags = _view(space_lines, "space", file.faults)
    warm, warm_flags = _view(warm_lines, "warm", file.faults)
    burst_flags = space_flags | warm_flags | flag_where(line_quality & _MOON, BurstFlag.MOON)
    # The sources disagree on the order and the meaning of HIRS/3's channel flags.
    if file.platform not in hirs.THIRD_GENERATION:
        words = space_lines["channel_quality"] | warm_lines["channel_quality"]
        heeded, notes = channel_flags.weigh(words[:, SLOTS].T, space, warm, hirs.CHANNELS)
        burst_flags |= heeded
        file.faults.extend(notes)

    bursts = make_bursts(
        space,
        warm,
        file.time[first],
        hirs.CHANNELS,
        platform=file.platform,
        instrument=_LAYOUT.instrument,
        scan_period=hirs.SCAN_PERIOD,
        warm_temperature=np.tile(kelvin, (len(hirs.CHANNELS), 1)),
        scan_flags=scan_flags | flag_where(line_quality & _BAD_TIME, ScanFlag.BAD_TIME),
        burst_flags=burst_flags,
        attrs={"instrument_constants": json.dumps(constants)},
        **file.below(first),
    )
    return file.describe(bursts, _compare_with_noaa(bursts, warm_lines, instrument))


def _counts(lines: NDArray[np.void]) -> NDArray[np.float32]:
    """Return (channel, scan, sample), signed. Fill, and words of over 13 bits, are NaN."""
    words = lines["elements"][:, POSITIONS, 2 + SLOTS].transpose(2, 0, 1)
    measured = (words > 0) & (words < 2 * _ZERO_COUNT)
    measured &= lines["element_quality"][:, POSITIONS] & _FILL == 0
    return np.where(measured, words - np.float32(_ZERO_COUNT), np.nan).astype(np.float32, order="C")


def _view(
    lines: NDArray[np.void], view: str, faults: list[str]
) -> tuple[hirs_cycles.Counts, level1b.Flags]:
    encoder = hirs_cycles.encoder(lines)
    elsewhere = hirs_samples.mirror_elsewhere(encoder, hirs_cycles.ENCODERS[view])
    return hirs_cycles.on_target(_counts(lines), elsewhere, view, faults)


def _instrument(file: level1b.Level1b, config: Config) -> tuple[hirs.Hirs, dict[str, Any]]:
    """Return the instrument, and the constants that go with the bursts wherever they are stored."""
    bands = file.header["bands"] / 1e6
    bands[12:, 0] *= 10  # Wavenumbers over 2147 cm-1 would not fit, so they have a digit less.
    low, high = np.transpose(list(hirs.BAND_RANGES.values()))
    constants: dict[str, Any] = {
        f"channel_{name}": dict(zip(hirs.BAND_RANGES, band.tolist(), strict=True))
        for name, band in zip(hirs.THERMAL_CHANNELS, bands, strict=True)
        if ((low <= band) & (band <= high)).all()
    }
    if file.platform not in hirs.THIRD_GENERATION:
        constants["thermometers"] = (file.header["polynomials"] / _POLYNOMIAL_SCALES).tolist()
    settings = own_settings(_LAYOUT.instrument, config.calibration)
    instrument = hirs.Hirs(file.platform, hirs.CHANNELS, hirs.SCAN_PERIOD, settings)
    instrument.adopt_constants(constants)
    return instrument, constants | {"thermometers": instrument.thermometers}


def _thermometer_words(lines: NDArray[np.void]) -> NDArray[np.integer]:
    """Four thermometers fill element 58, and the fifth is in element 59.

    Unlike the counts of the channels, these words are signed as they stand.
    """
    return np.hstack([lines["elements"][:, 58, 2:22], lines["elements"][:, 59, 12:17]])


def _compare_with_noaa(
    bursts: xr.Dataset, warm_lines: NDArray[np.void], instrument: hirs.Hirs
) -> agreement.Agreement:
    """Put both views through the calibration of the warm line; a space line may have none."""
    terms = warm_lines["calibration"][:, SLOTS] / _CALIBRATION_SCALES
    levels = nan_median(np.array([bursts.space_counts, bursts.warm_counts], float))
    space, warm = hirs_cycles.noaa_radiances(terms, levels, bursts.scan_flags.values)
    ours = instrument.warm_radiance(bursts.warm_temperature.values)
    return hirs_cycles.compare(warm / ours, space / ours)
