"""The random error of one Earth sample, in counts, as each calibration view shows it.

The level of an Earth sample lies anywhere within a code, so quantisation adds 1/12 of a squared
code to the analogue variance s². The error that is wanted is therefore √(s² + 1/12), in codes.

From about 0.6 code of noise up, the variance measured in a calibration view is that sum already.
Below that (*low noise*), it depends on where the view's own level lies within a code. s² is then
found as the value for which quantised Gaussian noise gives the measured variance; the formulae are
in `quantised_gaussian`. The pixel NEDT and the pixel error model call this module.

``values`` are a product's variables, on (channel, view, further axes, block). A block is
*unresolved* if the digitisation correction could not determine its noise.
"""

import numpy as np

from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import block_of_each_scan
from calnoise.noise.declaration import Values
from calnoise.noise.digitisation.dither import MEASURED_SIGMA_WITHOUT_LEVEL_EFFECT
from calnoise.noise.digitisation.quantised_gaussian import burst_variance, scan_differences


def code_width(values: Values) -> Floats:
    """Return the step between the codes in use, in counts, which is 1 where it was not measured."""
    return np.nan_to_num(values.get("code_width", np.ones(values["mean_counts"].shape)), nan=1.0)


def is_low_noise(measured: Floats, values: Values) -> Bools:
    """Say where a ``measured`` deviation is so low that it depends on the level within a code."""
    return measured < MEASURED_SIGMA_WITHOUT_LEVEL_EFFECT * code_width(values)


def from_scan_to_scan(values: Values) -> Floats:
    """Return the error of a sample from each block's scan-to-scan Allan deviation.

    This is for instruments whose calibration views recur on every scan, so that the error includes
    the noise that is slower than a burst. For low noise, the effect of the block's fitted level and
    pattern is replaced by the 1/12 of an Earth sample; an unresolved block then has NaN.

    While an orbit is analysed, the interim values ``fitted_sigma`` and ``first_count`` make the
    result more exact. A stored product does without them.
    """
    measured = values["scan_allan_deviation"]
    error = np.where(low_noise := is_low_noise(measured, values), np.nan, measured)
    correctable = low_noise & (values["allan_deviation_corrected"] > 0)
    if correctable.any():
        width = code_width(values)[correctable]
        level, pattern = (
            values[name].swapaxes(2, 3)[correctable] / width[:, None]
            for name in ("level", "burst_pattern")
        )
        sigma = np.full(len(width), MEASURED_SIGMA_WITHOUT_LEVEL_EFFECT)
        if sigma_is_fitted := "fitted_sigma" in values:
            sigma = values["fitted_sigma"][correctable] / width
            # Where only every few counts occur, these need not be multiples of their spacing.
            level -= (values["first_count"][correctable] / width)[:, None]
        variance = (measured[correctable] / width) ** 2
        harmonics = scan_differences.level_harmonics(level, pattern)
        analogue = scan_differences.analogue_variance(variance, sigma, harmonics, sigma_is_fitted)
        error[correctable] = width * np.sqrt(analogue + 1 / 12)
    return error


def whole_burst_scatter(values: Values) -> Floats:
    """Return the standard deviation of a burst's samples, as measured and with its pattern.

    The variance of all M samples of a burst is B1(M) times the Allan variance.
    """
    return np.sqrt(np.nan_to_num(values["b1"][:, :, -1]) * values["allan_deviation"] ** 2)


def from_whole_bursts(values: Values, burst_means: Floats, edges: Ints) -> Floats:
    """Return the error of a sample from the scatter within bursts, by channel, view and block.

    This is for instruments such as HIRS, where a burst is a whole scan line, so that its whole
    scatter is the error. ``burst_means`` is (channel, view, scan), and block b holds the scans from
    ``edges[b]`` up to ``edges[b + 1]``.

    The few bursts of a block cannot separate a low noise from its level. So all low-noise blocks of
    a view give one s together. Each block is then corrected by the variance that quantisation adds
    beyond 1/12, for that s and for the means of its own bursts.
    """
    error, samples = whole_burst_scatter(values), values["burst_pattern"].shape[2]
    low_noise = is_low_noise(error, values) & (error > 0) & (code_width(values) == 1)
    block_of_scan = block_of_each_scan(edges)
    for series in map(tuple, np.argwhere(low_noise.any(-1))):  # Each is a channel and a view.
        selected = low_noise[series]
        used = selected[block_of_scan] & np.isfinite(burst_means[series])
        blocks = block_of_scan[used]
        expected = burst_variance.expected_variances(burst_means[series][used], samples)
        # Between two codes only a third one determines s. Half a sample is taken to have reached
        # it, which adds 1 to the sum of squares, so that s is not 0 merely because none did.
        measured = np.mean(error[series][blocks] ** 2) + 1 / (samples * len(blocks))
        expected_by_sigma = np.maximum.accumulate(expected.mean(1))
        excess = expected - burst_variance.SIGMAS[:, None] ** 2 - 1 / 12
        scan_excess = [np.interp(measured, expected_by_sigma, by_sigma) for by_sigma in excess.T]
        block_excess = np.bincount(blocks, scan_excess, low_noise.shape[-1])[selected]
        scans = values["scan_count"][series][selected]
        variance = error[series][selected] ** 2 - block_excess / scans
        least = 1 / 12 + scan_differences.MIN_SIGMA**2
        error[series][selected] = np.sqrt(np.maximum(variance, least))
    return error


def sigma_of_unresolved_blocks(values: Values, unresolved: Bools) -> Floats:
    """Return by channel and view the analogue s that the ``unresolved`` blocks show together.

    It is the s for which the variances expected at the blocks' mean counts add up to the measured
    ones. Each level is taken as constant, so any drift or pattern makes s too high. The result is
    NaN where no unresolved block has a low noise and more than one code.
    """
    spread, sigma = values["standard_deviation"], np.full(unresolved.shape[:2], np.nan)
    selected = unresolved & (spread > 0) & is_low_noise(spread, values) & (code_width(values) == 1)
    for series in map(tuple, np.argwhere(selected.any(-1))):  # Each is a channel and a view.
        blocks = selected[series]
        means, scans = (values[name][series][blocks] for name in ("mean_counts", "scan_count"))
        samples = scans * values["burst_pattern"].shape[2]
        expected = burst_variance.expected_variances(means, int(samples.mean()))
        # Half a sample is taken to have reached a third code, as in `from_whole_bursts`.
        sum_of_squares = spread[series][blocks] ** 2 @ samples + 1
        expected_by_sigma = np.maximum.accumulate(expected @ samples)
        sigma[series] = np.interp(sum_of_squares, expected_by_sigma, burst_variance.SIGMAS)
    return sigma
