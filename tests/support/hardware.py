"""Orbits from imperfect hardware, drawn with plain numpy."""

import numpy as np

SCANS, SAMPLES, CODES = 12_000, 10, 1024


def code_widths(rng, kind):
    """``kind`` is the rms of random widths, or "fourth" for every fourth code 8 % narrow."""
    if kind == "fourth":
        return np.where(np.arange(CODES) % 4 == rng.integers(4), 0.92, 1 + 0.08 / 3)
    return np.maximum(1 + kind * rng.standard_normal(CODES), 0.05)


def convert(signal, widths):
    thresholds = np.cumsum(widths)
    thresholds += CODES / 2 - 0.5 - thresholds[CODES // 2 - 1]
    return thresholds.searchsorted(signal).astype(float)


def noise(rng, size, departure=None, scans=SCANS):
    """Return analogue noise, (scan, sample); ``size`` may vary by scan, as (scan, 1)."""
    shape = scans, SAMPLES
    white = size * rng.standard_normal(shape)
    match departure:
        case "hop 0.5" | "hop 1":
            return white + float(departure[4:]) * (rng.integers(2, size=(scans, 1)) - 0.5)
        case "slow hop 0.5" | "slow hop 1":  # It stays for 20 scans, on average.
            state = np.cumsum(rng.random((scans, 1)) < 0.05, 0) % 2
            return white + float(departure[9:]) * (state - 0.5)
        case "glitches":
            return white + (rng.random((scans, 1)) < 0.02)
        case "spikes":
            spikes = rng.uniform(2, 3, shape) * rng.choice([-1, 1], shape)
            return white + spikes * (rng.random(shape) < 0.01)
        case "pickup":
            phase = 0.1 * np.arange(SAMPLES) + rng.random((scans, 1))
            return white / np.sqrt(2) + size * np.sin(2 * np.pi * phase)
        case "student":
            return size * rng.standard_t(4, shape) / np.sqrt(2)
        case "offsets":
            return white + rng.normal(0, 0.25, (scans, 1))
    assert departure is None
    return white


def allan_deviations(analogue, blocks):
    return np.sqrt((np.diff(analogue) ** 2).reshape(blocks, -1).mean(1) / 2)
