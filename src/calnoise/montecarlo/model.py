"""The analogue signal that a product describes, block by block.

A sample is level + pattern + the burst's own offset + a departure from the burst's mean. The
departures follow from D(k); the offset has the variance that the scan-to-scan figure leaves over.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from calnoise.errors import SettingsError
from calnoise.instruments import instrument_class
from calnoise.kernels.types import Bools, Floats
from calnoise.montecarlo.rounding import Rounding
from calnoise.noise.axes import weighted_mean
from calnoise.noise.flags import Quality
from calnoise.product.record import dims_of, from_dataset
from calnoise.product.variables import FILE_VARIABLES

if TYPE_CHECKING:
    import xarray as xr

_NEEDED = (
    *("time", "time_bounds", "channel_name", "view_name", "averaging_scans", "quality_flag"),
    *("scan_count", "mean_counts", "level", "knot_spacing", "burst_pattern", "structure_function"),
    *("allan_deviation", "allan_deviation_upper_bound", "scan_allan_deviation", "striping"),
    *("mean_allan_deviation", "mean_hadamard_deviation", "mean_allan_terms"),
    *("channel_correlation", "scan_channel_correlation", "other_channel_name"),
    *("gain", "warm_temperature", "warm_radiance", "b1"),
)
_MOST_LEVELS = 2000  # Scans of a block at which its rounding is worked out.
_LEAST_RESPONSE = 0.3
_AT_A_THRESHOLD = 1.1  # The response from which the level counts as near one.
_ROUNDS = 8
_LEAST_EIGENVALUE = 1e-3  # Keeps a Cholesky factor within reach, in single precision too.


@dataclass
class Model:
    """Arrays are (channel, view, time) and in counts, with any further axes last."""

    values: dict[str, Any]
    """The product's variables."""
    attrs: dict[str, Any]
    known: Bools
    """The block has a level, and noise or a bound on it."""
    bounded: Bools
    """It is unresolved, and its noise is taken as white and at the upper bound."""
    step: Floats
    """Of the converter; 0 for counts that were not rounded."""
    uneven: Floats
    """(channel, time): the rms of the codes' widths, as a fraction of the step."""
    pattern: Floats
    shape: Floats
    """The matrix that turns white noise of unit variance into a burst's departures."""
    allan_variance: Floats
    offset_variance: Floats
    sample_variance: Floats
    response: Floats
    bias: Floats
    """The converter's error in a mean of any length: that of rounding, and of uneven codes."""

    @property
    def period(self) -> float:
        return float(self.attrs["scan_period"])

    @property
    def steady(self) -> bool:
        """Whether calibrations follow so closely that several can be averaged."""
        return instrument_class(self.attrs["instrument"]).steady_between_scans

    def slots(self, block: int) -> int:
        """Return the number of scan periods in a block."""
        start, end = self.values["time_bounds"][block]
        return max(round((end - start) / np.timedelta64(1, "s") / self.period), 1)

    def level(self, channel: int, view: int, block: int, scans: Floats) -> Floats:
        """Return the level at scans from the block's start; NaN where nothing was measured."""
        knots = self.values["level"][channel, view, :, block]
        if not (given := np.flatnonzero(np.isfinite(knots))).size:
            return np.full(len(scans), self.values["mean_counts"][channel, view, block])
        place = scans * self.period / self.values["knot_spacing"][block]
        near = np.isfinite(knots[np.minimum(np.rint(place).astype(np.intp), len(knots) - 1)])
        return np.where(near, np.interp(place, given, knots[given]), np.nan)

    def pixel_variance(self, samples: int) -> Floats:
        """Return the analogue variance of the mean of so many neighbouring samples."""
        runs = sliding_window_view(self.shape, samples, axis=-2).mean(-1)
        return self.offset_variance + (runs**2).sum(-1).mean(-1)

    def pooled(self, values: Floats) -> Floats:
        """Return the mean over the known blocks, weighted by their scans."""
        with np.errstate(invalid="ignore"):
            return weighted_mean(values, self.values["scan_count"] * self.known)[..., 0]

    @np.errstate(all="ignore")
    def sample_correlation(self) -> Floats:
        """Return, by view, the correlation between channels of the analogue noise in a burst."""
        steps = np.diff(self.pattern) ** 2
        patterned = steps.sum(-1) / (2 * max(steps.shape[-1], 1))
        measured = np.maximum(self.values["allan_deviation"] ** 2 - patterned, 0)
        analogue = self.response**2 * self.allan_variance
        ratio = np.sqrt(self.pooled(measured) / self.pooled(analogue))
        return undilute(self.values["channel_correlation"], ratio)

    @np.errstate(all="ignore")
    def offset_correlation(self) -> Floats:
        """Return, by view, the correlation between channels of the analogue burst means."""
        analogue = self.pooled(self.response**2 * self.offset_variance)
        ratio = self.values["mean_allan_deviation"][..., 0] / np.sqrt(analogue)
        return undilute(self.values["scan_channel_correlation"], ratio)


def model_of(product: "xr.Dataset") -> Model:
    """Return the model of one orbit's product, or say why it has none."""
    values, attrs = _checked(product)
    by_block = values["mean_counts"].shape
    samples = values["burst_pattern"].shape[2]
    bound = np.where(
        np.isnan(values["allan_deviation_upper_bound"]),
        np.fmax(values["allan_deviation"], values["scan_allan_deviation"]),
        values["allan_deviation_upper_bound"],
    )
    structure = np.moveaxis(values["structure_function"], 2, -1)
    known = np.isfinite(values["mean_counts"] + bound)
    bounded = known & np.isnan(structure[..., 0])
    structure = np.where(bounded[..., None], 2 * bound[..., None] ** 2, structure)
    # A lag can be lost where the first is not; it is then taken as white.
    structure = np.where(np.isnan(structure), structure[..., :1], structure)
    rounded = values["quality_flag"] & Quality.NOT_ROUNDED == 0
    model = Model(
        values,
        attrs,
        known,
        bounded,
        step=rounded * np.nan_to_num(values.get("code_width", 1.0), nan=1.0),
        uneven=np.nan_to_num(values.get("code_unevenness", np.zeros(by_block[::2]))),
        pattern=np.nan_to_num(np.moveaxis(values["burst_pattern"], 2, -1)),
        shape=_departures(np.nan_to_num(structure), samples),
        allan_variance=structure[..., 0] / 2,
        offset_variance=np.full(by_block, np.nan),
        sample_variance=np.full(by_block, np.nan),
        response=np.ones(by_block),
        bias=np.zeros(by_block),
    )
    for channel, view, block in np.argwhere(known).tolist():
        _scan_to_scan(model, (channel, view, block))
    return model


def square_root(matrices: Floats) -> Floats:
    """Return the symmetric root of each matrix, with any negative eigenvalue taken as 0."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)


def undilute(measured: Floats, ratio: Floats) -> Floats:
    """Return (view, channel, channel) correlations of the part of the noise that channels share.

    Rounding adds variance but no covariance. ``measured`` is (channel, view, channel), and
    ``ratio``, (channel, view), is the measured deviation over that of the part.
    """
    ratio = np.where(np.isfinite(ratio), ratio, 1.0).T
    matrices = np.nan_to_num(measured.swapaxes(0, 1).astype(np.float64))
    matrices = np.clip(matrices * ratio[:, :, None] * ratio[:, None, :], -1, 1)
    identity = np.eye(ratio.shape[1], dtype=bool)
    matrices = np.where(identity, 1.0, matrices)
    # Each pair has its own scans and its own scaling, so the matrix need not be a possible one.
    values, vectors = np.linalg.eigh(matrices)
    matrices = vectors * np.maximum(values, _LEAST_EIGENVALUE)[:, None] @ vectors.swapaxes(1, 2)
    scale = np.sqrt(matrices.diagonal(0, 1, 2))
    matrices = (matrices + matrices.swapaxes(1, 2)) / (2 * scale[:, :, None] * scale[:, None, :])
    return np.where(identity, 1.0, matrices)


def _checked(product: "xr.Dataset") -> tuple[dict[str, Any], dict[str, Any]]:
    attrs = getattr(product, "attrs", {})
    if "scan_period" not in attrs or "product_kind" not in attrs:
        raise SettingsError("this takes a noise product, from open_product or characterise")
    if attrs["product_kind"] != "orbit":
        raise SettingsError(
            f"this takes the product of an orbit (*.noise.nc), and this one's kind is "
            f"'{attrs['product_kind']}'"
        )
    values = from_dataset(product, _NEEDED).values
    if values["view_name"].tolist() != ["space", "warm"] or not values["scan_count"].size:
        raise SettingsError("this needs both views, and at least one channel and block")
    if any("time" in dims_of(name, values[name]) for name in FILE_VARIABLES.keys() & values.keys()):
        raise SettingsError("this takes one product, not several that were joined")
    others = values["other_channel_name"].tolist()
    if lost := set(values["channel_name"].tolist()) - set(others):
        raise SettingsError(f"'other_channel' must keep channel {min(lost)}")
    chosen = [others.index(name) for name in values["channel_name"].tolist()]
    for name in ("channel_correlation", "scan_channel_correlation"):
        values[name] = values[name][:, :, chosen]
    return values, dict(attrs)


def _departures(structure: Floats, samples: int) -> Floats:
    """Departures from a burst's mean have the covariance -D/2, centred in rows and columns."""
    lags = np.abs(np.subtract.outer(np.arange(samples), np.arange(samples)))
    by_pair = np.concatenate([np.zeros_like(structure[..., :1]), structure], -1)[..., lags]
    centre = np.eye(samples) - 1 / samples
    return square_root(-centre @ by_pair @ centre / 2)


def _scan_to_scan(model: Model, at: tuple[int, int, int]) -> None:
    """Fill in what follows from the block's level and its scan-to-scan deviation."""
    slots = model.slots(at[2])
    scans = np.linspace(0, slots - 1, min(slots, _MOST_LEVELS))
    level = model.level(*at, scans)
    drift = np.diff(level) / np.diff(scans)
    drift = drift[np.isfinite(drift)]
    level, step = level[np.isfinite(level)], model.step[at]
    rounding = None
    if step and level.size:
        rounding = Rounding((level[:, None] + model.pattern[at]) / step)

    within = (model.shape[at] ** 2).sum() / model.pattern.shape[-1]
    drifting = float(drift @ drift) / max(2 * len(drift), 1)
    offset = _offset_variance(model, at, within, drifting, rounding)
    model.offset_variance[at], model.sample_variance[at] = offset, within + offset
    if rounding:
        sigma = np.sqrt(within + offset) / step
        model.response[at] = max(rounding.response(sigma), _LEAST_RESPONSE)
        if model.bounded[at]:
            bias = rounding.bias_under_bound(sigma, model.values["mean_counts"][at] / step)
        else:
            bias = rounding.bias(sigma)
        uneven = model.uneven[at[0], at[2]]
        model.bias[at] = step * np.hypot(bias, rounding.threshold_error(sigma, uneven))


def _offset_variance(
    model: Model, at: tuple[int, int, int], within: float, drift: float, rounding: Rounding | None
) -> float:
    """Return the variance of a burst's mean with which the counts scatter as was measured.

    ``within`` is the variance of the departures, and ``drift`` the level's share of the
    scan-to-scan variance.
    """
    values, step, samples = model.values, model.step[at], model.pattern.shape[-1]
    measured = values["scan_allan_deviation"][at] ** 2
    white = model.allan_variance[at] / samples
    if np.isnan(measured):
        return white
    if model.bounded[at]:
        # The counts hardly depend on the noise here, so they cannot be turned back into it.
        return white + np.fmax(measured - drift - values["allan_deviation"][at] ** 2, 0)
    found = measured - drift - within
    if rounding:
        # Near a threshold the counts' variance is 1/4 whatever the noise. What the samples of a
        # burst have in common still tells, through a response that depends on the answer.
        shared, found = values["striping"][at] * measured - drift, white
        for _ in range(_ROUNDS):
            response = rounding.response(np.sqrt(within + found) / step)
            found = np.fmax(shared / max(response, 1.0) ** 2 + within / (samples - 1), 0)
        if response < _AT_A_THRESHOLD:
            found = rounding.analogue_variance((measured - drift) / step**2) * step**2 - within
    # A difference of two variances can come out at nothing, which the burst means then deny.
    of_means = values["mean_allan_deviation"][*at[:2], 0] ** 2 - step**2 / (4 * samples) - drift
    return np.fmax(found, np.clip(np.nan_to_num(of_means), 0, white) / 2)
