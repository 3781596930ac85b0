"""From the 103 telemetry words of each AVHRR scan to the burst dataset."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.bursts import BurstFlag, ScanFlag, make_bursts
from calnoise.config import Calibration, Config
from calnoise.instruments import own_settings
from calnoise.instruments.avhrr import THIRD_GENERATION, Avhrr, channel_names
from calnoise.kernels.telemetry import copy_bursts, unpack_triples
from calnoise.readers import channel_flags
from calnoise.readers.agreement import Agreement
from calnoise.readers.avhrr import checks
from calnoise.readers.avhrr.layouts import (
    ID_WORD,
    PRT_WORD,
    SAMPLES,
    SLOTS,
    SPACE_WORD,
    SYNC,
    TIME_WORD,
    WARM_WORD,
)
from calnoise.readers.dates import Settled
from calnoise.readers.places import Places

Words = NDArray[np.uint16]
Mask = NDArray[np.bool_]

MODE_3B, MODE_3A, MODE_UNKNOWN = 0, 1, 2
# Space reads about 40 counts in a solar channel and about 990 in a thermal one.
_SOLAR_BELOW, _THERMAL_ABOVE = 300, 600


@dataclass
class Scans:
    """What a reader found, with one row a scan."""

    words: Words
    dates: Settled
    platform: str
    scan_period: float
    do_not_use: Mask
    bad_time: Mask
    channel_3: NDArray[np.integer] | None = None
    """The mode that the file states. By default, that of the ID word."""
    sunlit: dict[str, Mask] = field(default_factory=dict)
    """By channel, the scans with sunlight on the warm target."""
    channel_quality: NDArray[np.uint16] | None = None
    """(scan, channel): NOAA's quality words of 3b, 4 and 5."""
    coefficients: checks.Coefficients | None = None
    slopes: dict[str, float] = field(default_factory=dict)
    places: Places = field(default_factory=dict)


def unpack(packed: NDArray[np.uint32]) -> Words:
    """Return the ten-bit words that are stored three to 32 bits."""
    words = np.empty((len(packed), 3 * packed.shape[1]), np.uint16)
    # As one long row, which the kernel can work through several words at a time.
    unpack_triples(np.array(packed, np.uint32, order="C").reshape(1, -1), words.reshape(1, -1))
    return words


def has_sync(words: Words) -> Mask:
    """Return whether each scan opens with the sync pattern, allowing for some bit errors."""
    right = np.zeros(len(words), np.uint8)
    for at, word in enumerate(SYNC):
        right += words[:, at] == word
        if at == 2 and right.min(initial=3) == 3:
            break
    return right >= 3


def clock_day(words: Words) -> int:
    """Return the day of the year in the time code of the middle scan."""
    return int(words[len(words) // 2, TIME_WORD]) >> 1 if len(words) else 0


def looks_solar(words: Words, slot: int) -> Mask:
    """Return whether most space samples of a slot are at a solar channel's dark level."""
    space = _space(words, slot)
    return ((space > 0) & (space < _SOLAR_BELOW)).sum(axis=0, dtype=np.uint8) > SAMPLES // 2


def sunlit(quality: NDArray[np.uint32], bits: dict[str, int]) -> dict[str, Mask]:
    """Return the scans whose quality word has a channel's bits, for the channels that have any."""
    ever = int(np.bitwise_or.reduce(quality))
    return {name: quality & own != 0 for name, own in bits.items() if ever & own}


def to_bursts(
    scans: Scans, config: Config, format_name: str, faults: list[str], simulated: bool
) -> xr.Dataset:
    """Return the burst dataset. Every scan is kept; what is wrong with it is in the flags."""
    words = np.require(scans.words, np.uint16, ["C", "W", "A"])
    always = np.ones(len(words), bool)
    measured = dict.fromkeys(channel_names(scans.platform), always)
    if scans.platform in THIRD_GENERATION:
        stated = words[:, ID_WORD] & 1 if scans.channel_3 is None else scans.channel_3
        mode, fault = _settle_channel_3(stated, words)
        faults = [*faults, fault]
        measured |= {"3a": mode == MODE_3A, "3b": mode == MODE_3B}
        if not measured["3a"].any():
            del measured["3a"]

    space, warm = np.empty((2, len(measured), len(words), SAMPLES), np.float32)
    flags = np.zeros((len(measured), len(words)), np.uint8)
    incomplete = np.empty(len(words), bool)
    for row, (name, when) in enumerate(measured.items()):
        copy_bursts(words, SPACE_WORD + SLOTS[name], 5, when, space[row], incomplete)
        flags[row] = incomplete.view(np.uint8) * int(BurstFlag.SPACE_INCOMPLETE)
        if name in ("3b", "4", "5"):
            copy_bursts(words, WARM_WORD + SLOTS[name] - 2, 3, when, warm[row], incomplete)
            flags[row] |= incomplete.view(np.uint8) * int(BurstFlag.WARM_INCOMPLETE)
        else:
            warm[row] = np.nan
        if name in scans.sunlit:
            flags[row, scans.sunlit[name] & when] |= int(BurstFlag.SUNLIGHT)
    # One long column at a time is many times quicker than all the short rows.
    if scans.channel_quality is not None and any(map(np.count_nonzero, scans.channel_quality.T)):
        thermal = [name for name in checks.THERMAL if name in measured]
        last = slice(-len(thermal), None)
        quality = scans.channel_quality.T[: len(thermal)] * [measured[name] for name in thermal]
        heeded, notes = channel_flags.weigh(quality, space[last], warm[last], thermal)
        flags[last] |= heeded
        faults = [*faults, *notes]
    prt = np.empty((len(words), 3), np.float32)
    copy_bursts(words, PRT_WORD, 1, always, prt, incomplete)

    # Metop's records may have no sync pattern. Where others have it, one without is not a scan.
    synced = has_sync(words)
    unsynced, timeless = ~synced & synced.any(), np.isnat(scans.dates.time)
    if (lost := np.count_nonzero(unsynced | timeless)) > max(len(words) // 20, 3):
        faults = [*faults, f"{lost} of {len(words)} scans are damaged: no sync or no possible time"]
    scan_flags = (scans.do_not_use | unsynced).view(np.uint8) * int(ScanFlag.DO_NOT_USE)
    scan_flags |= (scans.bad_time | scans.dates.bad).view(np.uint8) * int(ScanFlag.BAD_TIME)
    arrays: dict[Hashable, np.ndarray] = {
        "space_counts": space,
        "warm_counts": warm,
        "prt_counts": prt,
        "scan_flags": scan_flags,
        "burst_flags": flags,
        "time": scans.dates.time,
        "channel_name": np.array(list(measured)),
    }
    arrays.update(scans.places.items())
    if scans.slopes:
        by_channel = np.array([scans.slopes.get(name, np.nan) for name in measured], np.float32)
        arrays["reflectance_slope"] = by_channel[:, None].repeat(len(words), axis=1)
    checked = _check(scans, arrays, config)
    attrs = {
        "platform": scans.platform,
        "instrument": "AVHRR",
        "scan_period": scans.scan_period,
        "input_format": format_name,
        "faults": "\n".join(filter(None, [*faults, *scans.dates.faults, *checked.faults])),
        **scans.dates.attrs,
        **checked.attrs,
    }
    return _assemble(tuple(measured), arrays, attrs | ({"simulated": "true"} if simulated else {}))


def _check(scans: Scans, arrays: dict[Hashable, np.ndarray], config: Config) -> Agreement:
    """Check the thermometers, and our reading against NOAA's calibration, in a sample of scans."""
    names = arrays["channel_name"].tolist()
    thermal = [name for name in checks.THERMAL if name in names]
    avhrr = _as_built(scans.platform, tuple(thermal), scans.scan_period)
    if config.calibration.constants:
        settings = own_settings("AVHRR", config.calibration)
        avhrr = Avhrr(scans.platform, thermal, scans.scan_period, settings)
    usable = arrays["scan_flags"] == 0
    rows = checks.sampled_scans(usable)
    if not len(rows):
        return Agreement([], {})
    kelvin, failing = checks.warm_temperature(avhrr, arrays["prt_counts"], scans.dates.time, rows)
    if failing:
        every = np.flatnonzero(usable)
        failing = checks.warm_temperature(avhrr, arrays["prt_counts"], scans.dates.time, every)[1]
    faults = [checks.thermometer_fault(failing)]
    if scans.coefficients is None:
        return Agreement(faults, {})

    stored, scales = scans.coefficients
    terms = (stored[rows] / scales)[:, : len(thermal)].T
    # The thermal channels are the last ones.
    space, warm = (
        arrays[name][-len(thermal) :, rows] @ np.full(SAMPLES, 1 / SAMPLES)
        for name in ("space_counts", "warm_counts")
    )
    older = len(terms) == 2 or scans.platform not in THIRD_GENERATION
    found = checks.compare(avhrr, terms, space, warm, kelvin, older)
    return Agreement([*faults, *found.faults], found.attrs)


@cache
def _as_built(platform: str, channels: tuple[str, ...], scan_period: float) -> Avhrr:
    """Return the instrument for the checks, which depend on no setting but the constants."""
    return Avhrr(platform, channels, scan_period, Calibration())


def _assemble(
    channels: tuple[str, ...], arrays: dict[Hashable, np.ndarray], attrs: dict[str, Any]
) -> xr.Dataset:
    """Return what `make_bursts` would. Its checks take longer than reading the orbit does."""
    model, indexes = _model(channels)
    variables = {
        name: xr.Variable(like.dims, arrays[name], like.attrs, fastpath=True)
        if name in arrays
        else like
        for name, like in model.variables.items()
        if name in arrays or name == "channel"
    }
    # Coordinates are the one thing that xarray builds without aligning them first.
    data = [name for name in variables if name not in ("time", "channel", "channel_name")]
    bursts = xr.Coordinates(variables, indexes).to_dataset().reset_coords(data)
    bursts.attrs = attrs
    return bursts


@cache
def _model(channels: tuple[str, ...]) -> tuple[xr.Dataset, dict[Hashable, Any]]:
    counts = np.zeros((len(channels), 1, SAMPLES))
    model = make_bursts(
        counts,
        counts,
        np.zeros(1, "M8[ns]"),
        channels,
        platform="any",
        instrument="AVHRR",
        scan_period=1,
        prt_counts=np.zeros((1, 3)),
        scan_flags=np.zeros(1, np.uint8),
        burst_flags=np.zeros((len(channels), 1), np.uint8),
        reflectance_slope=np.zeros((len(channels), 1)),
        latitude=[0],
        longitude=[0],
        solar_zenith_angle=[0],
    )
    return model, dict(model.xindexes)


def _space(words: Words, slot: int) -> Words:
    return np.ascontiguousarray(words[:, SPACE_WORD + slot : SPACE_WORD + 5 * SAMPLES : 5].T)


def _settle_channel_3(stated: NDArray[np.integer], words: Words) -> tuple[NDArray[np.uint8], str]:
    """Return the mode of each scan where the file and the counts agree on it, and any fault.

    The stated mode can be two scans off at a switch, and the switch can fall between the two
    bursts of a scan. So the scan on either side of it belongs to neither channel.
    """
    seen = stated.astype(np.uint8)
    first, last = (words[:, SPACE_WORD + 2 + 5 * sample] for sample in (0, SAMPLES - 1))
    if (seen == MODE_3B).all() and (np.minimum(first, last) > _THERMAL_ABOVE).all():
        return seen, ""
    thermal = (_space(words, 2) > _THERMAL_ABOVE).sum(axis=0, dtype=np.uint8) > SAMPLES // 2
    seen[thermal] = MODE_3B
    if not thermal.all():
        seen[looks_solar(words, 2)] = MODE_3A
    mode = np.where(seen == stated, seen, np.uint8(MODE_UNKNOWN))
    switches = np.flatnonzero(seen[1:] != seen[:-1])
    doubtful = np.count_nonzero(seen != stated)
    mode[switches] = mode[switches + 1] = MODE_UNKNOWN
    if doubtful <= max(3 * len(switches), len(mode) // 100, 3):
        return mode, ""
    return (
        mode,
        f"channel 3 is left out of {doubtful} scans whose 3a/3b flag does not fit the counts",
    )
