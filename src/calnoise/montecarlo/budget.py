"""The uncertainty of an Earth sample and of the calibration averages, by channel and block."""

from dataclasses import dataclass
from enum import IntFlag
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from calnoise.bursts import VIEWS
from calnoise.errors import SettingsError
from calnoise.kernels.types import Bools, Floats
from calnoise.montecarlo.model import Model, undilute
from calnoise.noise.flags import Quality

DEFAULT_WINDOW = 8
CURVES = ("hadamard", "allan")

_FEWEST_SPANS = 4  # Terms of a curve's point, over its factor: with fewer it is mostly chance.
_LEAST = 1e-6  # Of a variable's greatest uncertainty; obsarray cannot take a zero.


class Caveat(IntFlag):
    """Bits of ``uncertainty_flag``. Their values are part of the file format."""

    UPPER_BOUND = 1
    FILLED = 2
    ROUNDING_BIAS = 4


class Quantity(NamedTuple):
    """A variable in counts, (channel, time), and its uncertainties by the component's name."""

    value: Floats
    components: dict[str, Floats]
    correlation: Floats
    """Between channels, of the component ``noise``."""


@dataclass
class Budget:
    """What goes into the file: only usable channels and blocks, with no value missing."""

    window: int
    channels: list[str]
    left_out: dict[str, str]
    blocks: Bools
    quantities: dict[str, Quantity]
    calibration: dict[str, Floats]
    caveats: Any
    quality: Any


@np.errstate(all="ignore")
def make_budget(model: Model, window: int | None, curve: str, earth_samples: int) -> Budget:
    """Work out every value, then fill what is missing from the nearest block that has one."""
    if curve not in CURVES:
        raise SettingsError(f"the curve is {' or '.join(CURVES)}, not {curve!r}")
    if window is not None and (not isinstance(window, Integral) or window < 1):
        raise SettingsError(f"the window is a whole number of scans from 1 up, not {window!r}")
    longest_mean = model.pattern.shape[-1]
    if not isinstance(earth_samples, Integral) or not 1 <= earth_samples <= longest_mean:
        raise SettingsError(
            f"earth_samples is a whole number from 1 to {longest_mean}, not {earth_samples!r}: "
            "the noise of a mean is known only as far as a burst reaches"
        )
    values = model.values
    deviation = values[f"mean_{curve}_deviation"]
    factors = values["averaging_scans"]
    sound = np.isfinite(deviation) & (values["mean_allan_terms"] >= _FEWEST_SPANS * factors)
    longest = np.where(np.logical_and.accumulate(sound, -1), factors, 0).max(-1).min(1)
    if not model.steady:
        if window not in (None, 1):
            raise SettingsError(
                f"the window must be 1: calibrations are {model.period:g} s apart, and the "
                "changes between them are drift"
            )
        longest[:] = 1

    dead = (values["quality_flag"] & Quality.DEAD > 0).any(1)
    usable = model.known.all(1) & ~dead
    reasons = np.select(
        [~model.known[:, 1].any(-1), ~model.known.all(1).any(-1), dead.sum(-1) >= usable.sum(-1)],
        ["it has no warm view", "no block has both views", "it is dead"],
        np.where(longest > 0, "", "too few of its scans are adjacent"),
    ).astype(object)
    # A visible channel would cost all the others their radiance and gain.
    counts_only = (values["quality_flag"] & Quality.COUNTS_ONLY > 0).all((1, 2))
    if (~counts_only & (reasons == "")).any():
        reasons[counts_only & (reasons == "")] = "it has no gain"
    names = values["channel_name"].tolist()
    if not (reach := longest[reasons == ""]).size:
        found = "; ".join(f"{name}: {reason}" for name, reason in zip(names, reasons, strict=True))
        raise SettingsError(f"no channel can be calibrated ({found})")
    window = int(window or min(DEFAULT_WINDOW, reach.max()))
    if window > reach.max():
        raise SettingsError(
            f"a window of {window} scans is too long: the measured curve ends at {reach.max()}"
        )
    reasons[(reasons == "") & (longest < window)] = "its stability curve ends before the window"
    kept = reasons == ""
    blocks = usable[kept].any(0)

    def complete(array: Floats, good: Bools = usable) -> Floats:
        return _fill(array[kept], good[kept], values["time"])[:, blocks]

    averages, caveats = _averages(model, deviation, window)
    quantities = {"earth_counts": _pixel(model, int(earth_samples))} | averages
    calibration = {name: values[name] for name in ("warm_temperature", "warm_radiance", "gain")}
    calibrated = {name: usable & np.isfinite(own) for name, own in calibration.items()}
    calibrated = {name: own for name, own in calibrated.items() if own[kept].any(-1).all()}
    filled = ~np.logical_and.reduce([usable, *calibrated.values()])
    return Budget(
        window,
        [name for name, keep in zip(names, kept, strict=True) if keep],
        {name: reason for name, reason in zip(names, reasons, strict=True) if reason},
        blocks,
        {
            name: Quantity(
                complete(value),
                _above_zero({part: complete(own) for part, own in components.items()}),
                correlation[kept][:, kept],
            )
            for name, (value, components, correlation) in quantities.items()
        },
        {name: complete(calibration[name], good) for name, good in calibrated.items()},
        complete(caveats) | filled[kept][:, blocks] * int(Caveat.FILLED),
        np.bitwise_or.reduce(values["quality_flag"], 1)[kept][:, blocks],
    )


def _averages(model: Model, curve: Floats, window: int) -> tuple[dict[str, Quantity], Any]:
    """Return the calibration average of each view, and the caveats by (channel, time)."""
    values, samples = model.values, model.pattern.shape[-1]
    if model.steady:
        total, correlation = _from_curve(model, curve, window), values["scan_channel_correlation"]
    else:  # One burst is all that is averaged, and only the noise within it has been measured.
        total = (model.sample_variance + model.step**2 / 12) / samples
        correlation = values["channel_correlation"]
    rounding = np.minimum(model.step**2 / (12 * samples * window), total / 2)
    noise = total - rounding
    # Counts that never change measure no noise: all that is known of it is its bound.
    still = ~(total > _LEAST**2 * model.step**2)
    noise = np.where(still, model.sample_variance / (samples * window), noise)
    rounding = np.where(still, model.step**2 / 12, rounding)

    ratio = np.sqrt(model.pooled(noise + rounding) / model.pooled(noise))
    between = undilute(correlation, ratio)
    quantities = {}
    for view, name in enumerate(VIEWS):
        parts = {"noise": np.sqrt(noise), "rounding": np.sqrt(rounding), "bias": model.bias}
        quantities[f"{name}_counts"] = Quantity(
            values["mean_counts"][:, view],
            {part: own[:, view] for part, own in parts.items()},
            between[view],
        )
    caveats = (model.bounded | still & model.known).any(1) * int(Caveat.UPPER_BOUND)
    biased = (model.bias**2 > noise + rounding).any(1)
    return quantities, caveats | biased * int(Caveat.ROUNDING_BIAS)


def _from_curve(model: Model, curve: Floats, window: int) -> Floats:
    """Return each block's variance of a mean over the window, rounding included."""
    logs = np.log(model.values["averaging_scans"])
    at_window = np.exp(
        np.apply_along_axis(lambda y: np.interp(np.log(window), logs, y), -1, np.log(curve))
    )
    whole = np.nan_to_num(at_window[..., None] ** 2)
    # The curve is the orbit's. Its white part grows with a block's own noise, and drift does not.
    own = model.values["scan_allan_deviation"] ** 2
    louder = np.nan_to_num(own / model.pooled(own)[..., None], nan=1.0)
    return whole + (louder - 1) * np.minimum(curve[..., :1] ** 2 / window, whole)


def _pixel(model: Model, samples: int) -> Quantity:
    """Return an Earth pixel that is the mean of so many samples, rounded again to a whole code."""
    variance = model.pixel_variance(samples)
    if not model.steady:
        # Such a burst is a whole scan line, so an Earth line has its pattern too.
        of_line = model.values["b1"][:, :, -1] * model.values["allan_deviation"] ** 2
        variance += np.fmax(of_line - model.step**2 / 12 - model.sample_variance, 0) / samples
    # Each sample's rounding adds 1/12. Their mean is a multiple of 1/N, and rounding that adds
    # (1 - 1/N²)/12.
    rounding = model.step[:, 1] * np.sqrt((1 / samples + 1 - 1 / samples**2) / 12)
    # A pixel holds both its scan's offset and its departure from that, and each part has its own
    # correlation between channels.
    share = np.nan_to_num(model.pooled(model.offset_variance) / model.pooled(variance))
    share *= model.steady  # Otherwise the offsets' correlation has not been measured.
    offset, departure = np.sqrt(share[:, 1]), np.sqrt(1 - share[:, 1])
    matrix = model.offset_correlation()[1] * np.outer(offset, offset)
    matrix += model.sample_correlation()[1] * np.outer(departure, departure)
    np.fill_diagonal(matrix, 1.0)
    parts = {"noise": np.sqrt(variance[:, 1]), "rounding": rounding}
    return Quantity(model.values["mean_counts"][:, 1], parts, matrix)


def _fill(values: Any, good: Bools, time: np.ndarray) -> Any:
    filled = values.copy()
    for row, own in zip(filled, good, strict=True):
        row[~own] = row[own][np.abs(time[~own, None] - time[own]).argmin(1)]
    return filled


def _above_zero(components: dict[str, Floats]) -> dict[str, Floats]:
    least = _LEAST * (np.max(list(components.values())) or 1.0)
    return {name: np.maximum(values, least) for name, values in components.items()}
