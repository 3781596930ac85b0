"""Simulated ATMS telemetry with known noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from calnoise.errors import SettingsError
from calnoise.instruments.atms import (
    CHANNELS,
    LOAD_CHANNELS,
    ORBIT_PERIOD,
    PLATFORMS,
    SCAN_PERIOD,
    platform_in,
    prt_resistance,
)
from calnoise.instruments.base import Floats
from calnoise.instruments.sounder import SPACE_TEMPERATURE
from calnoise.readers.atms import layout
from calnoise.readers.atms.ccsds import Integers, Packets, join_packets, time_fields, to_iet, to_utc

# By channel: warm NEDT (K), space NEDT (K), and the share of the variance that is 1/f noise.
# From the settings of J. X. Yang's SatERR model. None is published there for NOAA-21.
# fmt: off
_NOISE = {
    "Suomi-NPP": np.array([
        [251, 312, 377, 297, 282, 302, 271, 263, 304, 431, 553,
         589, 892, 1249, 1967, 288, 421, 374, 431, 509, 549, 681],
        [108, 131, 191, 149, 141, 151, 139, 146, 162, 226, 296,
         304, 470, 651, 1051, 203, 354, 306, 369, 440, 467, 641],
        [102, 320, 230, 390, 358, 306, 287, 199, 217, 178, 182,
         140, 77, 172, 34, 476, 391, 323, 422, 424, 422, 393],
    ]) / 1000,
    "NOAA-20": np.array([
        [244, 279, 315, 226, 230, 242, 221, 227, 239, 342, 481,
         480, 742, 1026, 1595, 188, 321, 371, 384, 425, 436, 630],
        [108, 117, 158, 98, 101, 111, 103, 106, 110, 164, 228,
         241, 349, 500, 776, 118, 248, 296, 320, 354, 359, 508],
        [128, 132, 0, 162, 226, 205, 173, 130, 163, 138, 90,
         112, 125, 105, 82, 445, 202, 323, 368, 219, 244, 82],
    ]) / 1000,
}
# Counts per kelvin, rounded from a Suomi NPP SDR of 2018.
_GAIN = np.array([39, 49, 39, 37, 35, 35, 28, 33, 33, 35, 35,
                  39, 41, 43, 41, 36, 16, 14, 14, 16, 16, 15], float)
# fmt: on

_SLOTS_A_SCAN = 148
_SLOTS = np.r_[0:96, 107:111, 132:136]  # The sample times that are sent; roughly the real ones.
_DEGREES = np.r_[
    -52.725 + 1.11 * np.arange(96), 81.7 + 1.11 * np.arange(4), 193.3 + 1.11 * np.arange(4)
]
_SPACE_COUNTS = 12_000
_LOAD_MEANS = {"KAV": 283.0, "WG": 286.0}
_PRT_WORDS = np.array([33_000, 37_000, 30_000, 35_000])  # 1999 ohm, 0.00385, 1.5, 0.1
_REFERENCE_WORD, _REFERENCE_COUNTS, _ZERO_COUNTS = 33_000, 60_000, 1_500


@dataclass(frozen=True)
class SimulatedAtms:
    """Packets, and the truth behind them."""

    platform: str
    packets: Packets
    """In time order, less those that were lost."""
    time: NDArray[np.datetime64]
    """(scan,) UTC."""
    counts: NDArray[np.uint16]
    """(view, channel, scan, sample); space, then warm."""
    noise: Floats
    """The noise that was drawn, in K before rounding, on the same dimensions."""
    gain: Floats
    """(channel, scan) counts per kelvin."""
    warm_temperature: Floats
    """(channel, scan) K."""

    @property
    def scan_nedt(self) -> Floats:
        """The scan-to-scan Allan deviation of the noise that was drawn: K on (view, channel)."""
        return np.sqrt((np.diff(self.noise, axis=2) ** 2).mean(axis=(2, 3)) / 2)


def simulate_atms(
    scans: int = 2283,
    *,
    platform: str = "NOAA-20",
    start: str | np.datetime64 = "2024-01-01T00:00:00",
    load_swing: float = 2.0,
    gain_drift: float = 0.01,
    lost: float = 0.0,
    seed: int = 0,
) -> SimulatedAtms:
    """Simulate ATMS with white plus 1/f noise at the published levels.

    Parameters
    ----------
    scans
        The default is one orbit.
    platform
        Chooses the noise levels. NOAA-21 gets those of NOAA-20.
    start
        UTC of the first scan.
    load_swing
        The warm loads' change around the orbit, K peak to peak.
    gain_drift
        The gain's relative change around the orbit, peak to peak.
    lost
        The share of packets to lose at random. It does not change the noise.
    seed
        The same seed gives the same packets.
    """
    name = platform_in(platform)
    if not name:
        raise SettingsError(f"ATMS flies on {', '.join(PLATFORMS)}, not on '{platform}'")
    try:
        first = np.datetime64(str(start).removesuffix("Z"), "us")
    except ValueError:
        raise SettingsError(f"start must be like 2024-01-01T00:00:00, not '{start}'") from None
    for label, value, low, high in (
        ("scans", scans, 2, 40_000),
        ("load_swing", load_swing, 0, 40),
        ("gain_drift", gain_drift, 0, 0.5),
        ("lost", lost, 0, 0.5),
        ("seed", seed, 0, np.inf),
        ("the year of start", first.astype("M8[Y]").astype(int) + 1970, 2011, 2100),
    ):
        if not low <= value <= high:
            raise SettingsError(f"{label} must be from {low} to {high}, not {value}")

    rng = np.random.default_rng(seed)
    seconds = np.arange(scans) * SCAN_PERIOD
    phase = 2 * np.pi * seconds / ORBIT_PERIOD
    lag = np.linspace(0.5, 1.5, len(CHANNELS))[:, None]
    gain = _GAIN[:, None] * (1 + gain_drift / 2 * np.sin(phase - lag))
    temperature = np.empty_like(gain)
    for load, channels in LOAD_CHANNELS.items():
        temperature[channels] = _LOAD_MEANS[load] + load_swing / 2 * np.sin(phase)

    noise = _draw_noise(rng, scans, _NOISE.get(name, _NOISE["NOAA-20"]))
    scene = np.stack([np.full_like(gain, SPACE_TEMPERATURE), temperature])[..., None] + noise
    receiver = (_SPACE_COUNTS / _GAIN - SPACE_TEMPERATURE)[:, None, None]
    counts = np.rint(gain[..., None] * (receiver + scene)).astype(np.uint16)

    iet = to_iet(first) + np.rint(seconds * 1e6).astype(np.int64)
    packets = join_packets([_science(iet, counts), *_housekeeping(iet, temperature)])
    packets = packets[np.argsort(packets.time, kind="stable")]
    packets = packets[rng.random(len(packets)) >= lost]
    return SimulatedAtms(name, packets, to_utc(iet), counts, noise, gain, temperature)


def _draw_noise(rng: np.random.Generator, scans: int, levels: Floats) -> Floats:
    """Draw 1/f noise over every sample time, scaled by its scan-to-scan Allan deviation."""
    size = _SLOTS_A_SCAN << int(scans - 1).bit_length()
    frequency = np.fft.rfftfreq(size)
    power = np.r_[0, 1 / frequency[1:]]
    power /= (power * np.sin(np.pi * frequency * _SLOTS_A_SCAN) ** 2).sum() * 4 / size
    noise = np.empty((2, len(CHANNELS), scans, layout.SAMPLES))
    for channel, (warm, space, share) in enumerate(levels.T):
        slow = np.fft.irfft(np.fft.rfft(rng.standard_normal(size)) * np.sqrt(power), size)
        slow = slow.reshape(-1, _SLOTS_A_SCAN)[:scans, _SLOTS[layout.SPACE_POSITION :]]
        unit = np.sqrt(share) * slow + np.sqrt(1 - share) * rng.standard_normal(slow.shape)
        noise[:, channel] = space * unit[:, : layout.SAMPLES], warm * unit[:, layout.SAMPLES :]
    return noise


def _science(iet: Integers, counts: NDArray[np.uint16]) -> Packets:
    records = np.zeros((len(iet), layout.PACKETS_A_SCAN), layout.PACKETS[layout.SCIENCE])
    records["angle"] = np.rint(_DEGREES * layout.ANGLE_COUNTS) % 65536
    records["status"][:, 0] = layout.START_OF_SCAN
    records["counts"] = _SPACE_COUNTS + 240 * _GAIN  # The Earth is a constant, without noise.
    records["counts"][:, layout.SPACE_POSITION :] = np.concatenate(counts.transpose(0, 2, 3, 1), 1)
    time = iet[:, None] + _SLOTS * layout.SAMPLE_MICROSECONDS
    return stamp(records.ravel(), layout.SCIENCE, time.ravel())


def _housekeeping(iet: Integers, temperature: Floats) -> list[Packets]:
    readings = np.zeros(len(iet), layout.PACKETS[layout.THERMOMETERS])
    constants = np.zeros(len(iet[::3]), layout.PACKETS[layout.CALIBRATION])
    health = np.zeros(len(iet[::3]), layout.PACKETS[layout.HEALTH])
    constants["mark"] = layout.SIMULATED_MARK
    health["zero"] = _ZERO_COUNTS
    reference = layout.REFERENCE_OFFSET + layout.REFERENCE_SCALE * _REFERENCE_WORD
    for load, channels in LOAD_CHANNELS.items():
        words = _PRT_WORDS + 150 * np.arange(readings[load].shape[1])[:, None]
        constants[load], constants[f"{load}_reference"] = words, _REFERENCE_WORD
        ohm = prt_resistance(
            temperature[channels][0][:, None], layout.PRT_OFFSETS + layout.PRT_SCALES * words
        )
        span = _REFERENCE_COUNTS - _ZERO_COUNTS
        readings[load] = np.rint(_ZERO_COUNTS + span * ohm / reference)
        readings[f"{load}_reference"] = _REFERENCE_COUNTS
    late = iet + 140 * layout.SAMPLE_MICROSECONDS
    return [
        stamp(readings, layout.THERMOMETERS, late),
        stamp(constants, layout.CALIBRATION, late[::3] + 1000),
        stamp(health, layout.HEALTH, late[::3] + 2000),
    ]


def stamp(records: NDArray[np.void], apid: int, iet: Integers) -> Packets:
    """Fill in the headers of records of one APID, and return them as packets."""
    number = np.arange(len(records))
    sequence = number % layout.SEQUENCE_MODULUS
    records["identifier"] = 0x0800 | apid
    records["sequence"] = 0xC000 | sequence
    records["length"] = records.itemsize - 7
    records["day"], records["millisecond"], records["microsecond"] = time_fields(iet)
    data = records.view(np.uint8)
    return Packets(data, number * records.itemsize, np.full_like(number, apid), sequence, iet)
