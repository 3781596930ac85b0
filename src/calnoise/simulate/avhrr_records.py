"""Fill the AVHRR formats' records from a burst dataset."""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from calnoise.bursts import PLACES, ScanFlag
from calnoise.errors import SettingsError
from calnoise.instruments.avhrr import WITHOUT_CHANNEL_5, channel_names
from calnoise.instruments.avhrr_constants import SOLAR
from calnoise.instruments.base import Floats
from calnoise.instruments.platforms import platform_name
from calnoise.readers.avhrr import layouts
from calnoise.readers.avhrr.layouts import SAMPLES, SLOTS, SPACE_WORD, WARM_WORD
from calnoise.readers.noaa import Records, Times
from calnoise.readers.places import POD_STEPS
from calnoise.readers.satellites import KLM_PLATFORMS, POD_PLATFORMS
from calnoise.simulate.avhrr_coefficients import polynomials, stored

Integers = NDArray[np.int64]

_TYPES = {"LAC": (1, "LHRR"), "GAC": (2, "GHRR"), "HRPT": (3, "HRPT"), "FRAC": (13, "FRAC")}


@dataclass
class Orbit:
    """A burst dataset as the words and fields of its file, one row a scan."""

    platform: str
    format: str
    data_type: str
    time: Times
    words: NDArray[np.uint16]
    is_3a: NDArray[np.bool_]
    quality: NDArray[np.uint32]
    coefficients: Floats
    """(scan, channel, term): from counts to radiance in 3b, 4 and 5, the constant term first."""
    position: Floats
    """(scan, 2): the latitude and longitude below the satellite; 0 where not known."""
    sun: Floats
    """The solar zenith angle there; 0 where not known."""
    slopes: Floats
    """(scan, channel): % albedo a count in 1, 2 and 3a; 0 where not known."""

    @property
    def span(self) -> Times:
        """The first and last known time."""
        return self.time[~np.isnat(self.time)][[0, -1]]

    @property
    def data_set_name(self) -> str:
        """NOAA's name for it, with SIM as the site that made it."""
        code = (POD_PLATFORMS | KLM_PLATFORMS)[self.platform][1]
        start, end = self.span.astype("M8[ms]").tolist()
        kind = _TYPES[self.data_type][1]
        return f"SIM.{kind}.{code}.D{start:%y%j}.S{start:%H%M}.E{end:%H%M}.B00000{start:%S}.GC"

    @property
    def file_name(self) -> str:
        if self.format in ("pod", "klm"):
            return self.data_set_name
        satellite = self.platform.lower().replace("-", "")
        start = self.span.astype("M8[ms]").tolist()[0]
        suffix = "l1b" if self.format == "aapp" else "hrpt"
        return f"simulated_{satellite}_{start:%Y%m%d_%H%M%S}.{suffix}"

    @property
    def record_lengths(self) -> tuple[int, ...]:
        gac = self.data_type == "GAC"
        return {
            "pod": layouts.POD_GAC_LENGTHS if gac else layouts.POD_LAC_LENGTHS,
            "klm": layouts.KLM_GAC_LENGTHS if gac else layouts.KLM_LAC_LENGTHS,
            "aapp": (layouts.AAPP_LENGTH,),
            "hrpt": (layouts.HRPT_FRAME_LENGTH,),
        }[self.format]

    @property
    def numbers(self) -> Integers:
        """Scan numbers from 1, which count the scans of a gap too."""
        periods = np.diff(self.time, prepend=self.time[0]) / np.timedelta64(1, "s")
        periods /= layouts.SCAN_PERIODS[self.data_type]
        return np.cumsum(np.where(periods > 1, np.rint(periods), 1).astype(np.int64)) % 65536


def describe(bursts: xr.Dataset, format: str | None, data_type: str | None) -> Orbit:
    """Check that the format can hold the dataset, and lay it out."""
    platform = platform_name(bursts.platform)
    if platform not in POD_PLATFORMS | KLM_PLATFORMS:
        raise SettingsError(f"no AVHRR flew on '{platform}'")
    metop = platform.startswith("Metop")
    formats = ["pod"] if platform in POD_PLATFORMS else ["klm", "aapp"]
    formats += [] if metop else ["hrpt"]
    format = (format or formats[0]).lower()
    if format not in formats:
        raise SettingsError(f"{platform} comes as {' or '.join(formats)}, not as {format}")
    types = ["GAC", "LAC", "HRPT"] if format in ("pod", "klm") else ["HRPT"]
    types = ["FRAC", *types] if metop and format == "klm" else types
    fitting = [t for t in types if abs(layouts.SCAN_PERIODS[t] - bursts.scan_period) < 1e-3]
    if not fitting or (data_type and data_type.upper() not in fitting):
        raise SettingsError(
            f"{platform} in {format} is {' or '.join(types)}, and has a scan period of 0.5 s for "
            f"GAC and 1/6 s for the others; not {data_type or 'a period'} of "
            f"{bursts.scan_period:.4g} s"
        )
    time = bursts.time.values
    year = _calendar(time)[0][~np.isnat(time)]
    first, last = {"pod": (1978, 2069), "hrpt": (1978, 2100)}.get(format, (1998, 2100))
    if format == "pod" and POD_PLATFORMS[platform][0] <= 2:
        # Other readers tell the two satellites that share this number by the date.
        first, last = (1988, last) if platform in ("NOAA-11", "NOAA-13") else (first, 1987)
    if not len(year) or not first <= np.median(year) <= last:
        raise SettingsError(f"{platform} in {format} needs times from {first} to {last}")

    flags = bursts.scan_flags.values if "scan_flags" in bursts else np.zeros(len(time), np.uint8)
    quality = (flags & ScanFlag.DO_NOT_USE != 0) * np.uint32(1 << 31)
    quality |= (flags & ScanFlag.BAD_TIME != 0) * np.uint32(1 << 30)
    words, is_3a = _words(bursts, platform)
    coefficients = polynomials(bursts, platform, curved=format != "pod")
    data_type = (data_type or fitting[0]).upper()
    further = coefficients, *_places(bursts), _slopes(bursts)
    return Orbit(platform, format, data_type, time, words, is_3a, quality, *further)


def pod_records(orbit: Orbit) -> tuple[Records, Records]:
    """Return the header and the scans of a POD file."""
    header = np.zeros(1, layouts.POD_HEADER)
    header["spacecraft"] = POD_PLATFORMS[orbit.platform][0]
    header["data_type"] = _TYPES[orbit.data_type][0] << 4
    year, day, ms = _calendar(orbit.span)
    header["start_date"], header["end_date"] = year % 100 << 9 | day
    header["start_ms"], header["end_ms"] = ms
    header["scan_count"] = len(orbit.time) % 65536
    header["name"] = orbit.data_set_name.ljust(44).encode("cp500")
    header["mark"] = layouts.SIMULATED_MARK

    scans = np.zeros(len(orbit.time), layouts.POD_SCAN)
    year, day, scans["ms"] = _calendar(orbit.time)
    scans["date"] = year % 100 << 9 | day
    scans["number"], scans["quality"] = orbit.numbers, orbit.quality
    scans["coefficients"] = stored(orbit.coefficients, layouts.POD_SCALES)[..., ::-1]
    scans["position"] = np.rint(orbit.position * POD_STEPS)
    scans["sun"] = np.rint(2 * orbit.sun).clip(0, 255)
    scans["solar"][..., 0] = _slope_words(orbit)[:, :2]
    scans["telemetry"] = pack_triples(orbit.words)
    return header, scans


def klm_records(orbit: Orbit) -> tuple[Records, Records]:
    """Return the header and the scans of a KLM or AAPP file."""
    aapp = orbit.format == "aapp"
    header = np.zeros(1, layouts.KLM_HEADER)
    header["site"], header["name"] = b"SIM ", orbit.data_set_name.encode()
    header["version"] = 4 if orbit.data_type == "GAC" else 5
    header["record_length"] = layouts.AAPP_LENGTH * aapp
    header["header_count"] = 1
    header["spacecraft"] = KLM_PLATFORMS[orbit.platform][0]
    header["data_type"] = _TYPES[orbit.data_type][0]
    for field, values in zip(("year", "day", "ms"), _calendar(orbit.span), strict=True):
        header[f"start_{field}"], header[f"end_{field}"] = values
    header["scan_count"] = len(orbit.time) % 65536
    header["mark"] = layouts.SIMULATED_MARK

    scans = np.zeros(len(orbit.time), layouts.KLM_SCAN)
    scans["year"], scans["day"], scans["ms"] = _calendar(orbit.time)
    scans["number"], scans["quality"] = orbit.numbers, orbit.quality
    scans["status"] = orbit.is_3a != aapp
    scans["position"], scans["sun"] = np.rint(orbit.position * 1e4), np.rint(orbit.sun * 100)
    scans["solar"][..., 0] = _slope_words(orbit)
    scans["telemetry"] = orbit.words
    if aapp:
        scans["exponents"] = layouts.AAPP_EXPONENTS
        scales = 10.0 ** np.array(layouts.AAPP_EXPONENTS)
        scans["coefficients"][..., :3] = stored(orbit.coefficients[..., ::-1], scales)
    else:
        scales = layouts.klm_scales(header["version"][0])
        scans["coefficients"][..., :3] = stored(orbit.coefficients, scales)
    return header, scans


def hrpt_frames(orbit: Orbit) -> Records:
    """Return the used part of each HRPT minor frame."""
    frames = np.zeros(len(orbit.time), layouts.HRPT_FRAME)
    frames["telemetry"] = orbit.words
    frames["telemetry"][:, layouts.ID_WORD] |= ((orbit.numbers % 3 + 1) << 7).astype(np.uint16)
    frames["mark"] = list(layouts.SIMULATED_MARK)
    return frames


def pack_triples(words: NDArray[np.uint16]) -> NDArray[np.uint32]:
    """Return the ten-bit words three to 32 bits."""
    wide = np.pad(words, ((0, 0), (0, -words.shape[1] % 3))).astype(np.uint32)
    return np.asarray(wide[:, 0::3] << 20 | wide[:, 1::3] << 10 | wide[:, 2::3], np.uint32)


def _calendar(time: Times) -> tuple[Integers, Integers, Integers]:
    """Return the year, its day and the millisecond of the day; all 0 for NaT."""
    year, date = time.astype("M8[Y]"), time.astype("M8[D]")
    known = ~np.isnat(time)
    return (
        (year.astype(np.int64) + 1970) * known,
        ((date - year).astype(np.int64) + 1) * known,
        (time - date).astype("m8[ms]").astype(np.int64) * known,
    )


def _places(bursts: xr.Dataset) -> tuple[Floats, Floats]:
    unknown = np.full(bursts.sizes["scan"], np.nan)
    north, east, sun = (np.asarray(bursts.get(name, unknown), np.float64) for name in PLACES)
    position = np.stack([north, (east + 180) % 360 - 180], axis=1)
    position[np.isnan(position).any(axis=1)] = 0
    return position, np.nan_to_num(sun)


def _slopes(bursts: xr.Dataset) -> Floats:
    if "reflectance_slope" not in bursts:
        return np.zeros((bursts.sizes["scan"], len(SOLAR)))
    return np.nan_to_num(bursts.reflectance_slope.reindex(channel=list(SOLAR)).values.T)


def _slope_words(orbit: Orbit) -> NDArray[np.int32]:
    return stored(orbit.slopes[..., None], np.array(layouts.SLOPE_SCALES[orbit.format]))[..., 0]


def _words(bursts: xr.Dataset, platform: str) -> tuple[NDArray[np.uint16], NDArray[np.bool_]]:
    names = bursts.channel.values.tolist()
    if bursts.sizes["sample"] != SAMPLES or not set(names) <= set(channel_names(platform)):
        channels = ", ".join(channel_names(platform))
        raise SettingsError(f"{platform} has bursts of {SAMPLES} samples in channels {channels}")
    words = np.zeros((bursts.sizes["scan"], layouts.WORDS), np.uint16)
    space, warm = bursts.space_counts.values, bursts.warm_counts.values
    is_3a = np.zeros(len(words), bool)
    if "3a" in names:
        is_3a = np.isfinite(space[names.index("3a")]).any(axis=1)
    for row, name in enumerate(names):
        when = {"3a": is_3a, "3b": ~is_3a}.get(name, slice(None))
        copies = (3, 4) if name == "4" and platform in WITHOUT_CHANNEL_5 else (SLOTS[name],)
        for slot in copies:
            words[when, SPACE_WORD + slot : SPACE_WORD + 50 : 5] = _codes(space[row, when])
            if slot >= 2:
                words[when, WARM_WORD + slot - 2 : SPACE_WORD : 3] = _codes(warm[row, when])
    if "prt_counts" in bursts:
        words[:, layouts.PRT_WORD : layouts.PRT_WORD + 3] = _codes(bursts.prt_counts.values)

    words[:, : len(layouts.SYNC)] = layouts.SYNC
    last_bit = is_3a if platform in KLM_PLATFORMS else 1
    words[:, layouts.ID_WORD] = 1 << 9 | layouts.HRPT_ADDRESSES.get(platform, 0) << 3 | 2 | last_bit
    _, day, ms = _calendar(bursts.time.values)
    time_code = [day << 1, 0b101 << 7 | ms >> 20, ms >> 10 & 1023, ms & 1023]
    words[:, layouts.TIME_WORD : layouts.TIME_WORD + 4] = np.transpose(time_code)
    return words, is_3a


def _codes(counts: np.ndarray) -> NDArray[np.uint16]:
    counts = np.where(np.isnan(counts), 0, counts)
    if (counts != np.rint(counts).clip(0, 1023)).any():
        raise SettingsError("an AVHRR file holds only whole counts from 0 to 1023")
    return counts.astype(np.uint16)
