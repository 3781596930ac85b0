"""Find the scans whose views do not show the calibration targets: a stalled or slipping mirror.

The *contrast* of a scan is its warm level less its space level, which is the gain but for a
factor. All channels behind a mirror look the same way, so each rule is a vote among them. That
leaves alone what happens to one channel: a gain step, a failure, a loud period, sunlight on 3b.
The Moon is told from a fault by coming and going smoothly, and by being small.
"""

from dataclasses import dataclass

import numpy as np

from calnoise._medians import MAD_TO_SIGMA, nan_median
from calnoise.config import Screening
from calnoise.instruments import Instrument
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.prepare.stretches import closed, holding, trimmed, window_means

SPACE, WARM = 0, 1

# These are shares of the orbit's usual contrast.
_JUMP = 0.003  # A step between scans of about 1 K. Drift and the Moon are far slower.
_ALWAYS_A_JUMP = 0.05  # Even if every step of the file is as large.
_DEPARTED = 0.05  # The target's temperature moves the contrast by about 2 % along an orbit.
_GAIN_STEP = 0.11  # The largest step, in all channels at once, that is put down to the electronics.
_FAR = 0.2  # The Moon fills at most about 12 % of a sounder's beam.
_GARBLED = 0.15  # As a burst's deviation: TIROS-N's channel 3 reaches that, but no two channels do.

_JUMP_DEVIATIONS = 4.0  # Of the samples in the bursts close by. Loud noise makes no such step.
_LOUD = 2.0  # Times the usual variance within a burst.
_ROUNDING_VARIANCE = 0.15  # Counts squared: up to here, it depends on where the level sits.
_REACH = 8  # Scans on either side, for local means.
_SETTLED_SECONDS, _SETTLED_SCANS = 20.0, 5  # A mirror that holds for less has not recovered.
_PROBES = 400  # Scans, evenly spread, from which the orbit's medians are taken.
_LONE_CAUTION = 4.0  # A channel that has no other to confirm it must show this much more.


@dataclass
class _Course:
    """The bursts of the channels that vote, as (channel, view, scan); NaN where not good."""

    level: Floats
    """Counts, signed so that they rise with radiance."""
    variance: Floats
    caution: float
    settings: Screening

    def most(self, ratio: Floats) -> Bools:
        """Say by scan whether the (channel, scan) ratio is over 1 in most channels, and in two."""
        votes = (ratio > 1).sum(0)
        return (2 * votes > (~np.isnan(ratio)).sum(0)) & (votes >= min(len(ratio), 2))


@np.errstate(all="ignore")
def find_off_target(
    means: Floats, variances: Floats, least: Floats, instrument: Instrument, settings: Screening
) -> Bools:
    """Return, by scan, whether one mirror was off its targets.

    ``means`` and ``variances`` are those of the bursts of the channels behind it, as (channel,
    view, scan) with NaN where a burst is not good. ``least`` is their `Instrument.least_contrast`.
    """
    level = means * np.sign(least)[:, None, None]
    contrast = level[:, WARM] - level[:, SPACE]
    measured, possible = ~np.isnan(contrast), contrast >= np.abs(least)[:, None]
    channels = measured.any(1).sum()
    if not possible.any():  # One channel alone may be dead, which has its own flag.
        return np.full(means.shape[-1], channels > 1)
    impossible = (2 * measured.sum(0) > channels) & ~possible.any(0)

    voters = possible.sum(1) > (measured & ~impossible).sum(1) / 4
    judged = np.flatnonzero(measured[voters].any(0))
    off = impossible.copy()
    if len(judged):
        course = _Course(
            level[voters].take(judged, -1),
            variances[voters].take(judged, -1),
            _LONE_CAUTION if voters.sum() == 1 else 1.0,
            settings,
        )
        settled = max(round(_SETTLED_SECONDS / instrument.scan_period), _SETTLED_SCANS)
        settled = min(settled, len(judged) // 4)
        found = _off_course(course, impossible[judged], settled, instrument.steady_between_scans)
        # A scan that could not be judged goes with its neighbours, if both are off.
        off |= np.interp(np.arange(len(off)), judged, found) == 1
    return off


def _off_course(course: _Course, impossible: Bools, settled: int, steady: bool) -> Bools:
    """Return the scans that leave the orbit's course. ``settled`` is a number of scans."""
    contrast = course.level[:, WARM] - course.level[:, SPACE]
    usual = _usual_contrast(course, ~impossible)
    jumps = _jumps(course, usual) if steady else np.zeros(len(impossible) - 1, bool)
    lengths = np.diff(np.flatnonzero(np.concatenate([[True], jumps, [True]])))
    restless = (lengths < settled).repeat(lengths)
    if (calm := ~restless & ~impossible).any() and restless.any():
        usual = _usual_contrast(course, calm)

    departure = np.abs(contrast / usual - 1)
    garbled = course.variance.max(1) / (_GARBLED * course.caution * usual) ** 2
    off = impossible | restless | course.most(departure / _FAR) | course.most(garbled)
    if off.any() or jumps.any():
        # A smaller departure is a fault if it begins or ends abruptly, or leads into one.
        jumps = jumps & ~_gain_step(course, jumps, usual, settled)
        abrupt = np.append(jumps, False) | np.append(False, jumps)
        off = holding(off | course.most(departure / _DEPARTED), off | abrupt)
    if steady and not off.all():
        off |= _seeing_a_scene(course, usual, off)
    return closed(off, settled)


def _probes(chosen: Bools) -> np.ndarray:
    """Return some of the chosen scans, evenly spread: enough for a median."""
    scans = np.flatnonzero(chosen)
    return scans[:: max(len(scans) // _PROBES, 1)]


def _usual_contrast(course: _Course, chosen: Bools) -> Floats:
    """Return the contrast of sound scans, (channel, 1).

    That is the median, unless a tenth of the scans have both a colder space view and more
    contrast. Nothing is colder than space, so those are then the sound ones, although the fewer.
    """
    space, warm = course.level[..., _probes(chosen)].swapaxes(0, 1)
    contrast = warm - space
    usual = nan_median(contrast)[:, None]
    colder = np.minimum(nan_median(space)[:, None] - space, contrast - usual)
    sounder = course.most(colder / (_DEPARTED * usual))
    return nan_median(contrast[:, sounder])[:, None] if sounder.mean() > 0.1 else usual


def _least_shift(course: _Course, usual: Floats) -> Floats:
    """Return the smallest change of level that means anything, (channel, 1, 1)."""
    return course.caution * np.maximum(_JUMP * usual, course.settings.floor)[..., None]


def _jumps(course: _Course, usual: Floats) -> Bools:
    """Say for each pair of neighbouring scans whether either level jumps between them."""
    steps = np.abs(np.diff(course.level))
    if not steps.size:
        return np.zeros(0, bool)
    scatter = MAD_TO_SIGMA * nan_median(steps[..., _probes(np.ones(steps.shape[-1], bool))])
    limit = np.fmin(course.settings.factor * scatter, _ALWAYS_A_JUMP * usual)[..., None]
    limit = np.fmax(limit, _least_shift(course, usual))
    jumps = course.most((steps / limit).max(1))
    if jumps.any():
        noise = np.sqrt(window_means(course.variance, _REACH))[..., 1:]
        jumps = course.most((steps / np.fmax(limit, _JUMP_DEVIATIONS * noise)).max(1))
    return jumps


def _gain_step(course: _Course, jumps: Bools, usual: Floats, settled: int) -> bool:
    """Say whether the orbit's only jump is a step of the gain in all channels.

    Such a step is small, and moves the warm level more than that of space.
    """
    if jumps.sum() != 1:
        return False
    at = int(jumps.argmax()) + 1
    before = nan_median(course.level[..., max(at - settled, 0) : at])
    space, warm = (nan_median(course.level[..., at : at + settled]) - before).T[..., None]
    too_large = np.abs(warm - space) / (_GAIN_STEP * usual)
    return not course.most(np.maximum(too_large, np.abs(space / warm)))[0]


def _seeing_a_scene(course: _Course, usual: Floats, off: Bools) -> Bools:
    """Return the stretches in which the warm bursts are loud, and the levels are displaced too.

    A scene has texture, which hides small jumps. Loud noise leaves the levels where they were.
    """
    probes = _probes(~off)
    centre = nan_median(course.level[..., probes])[..., None]
    distance = np.abs(course.level - centre)
    swing = nan_median(distance[..., probes])[..., None]
    limit = np.fmax(_least_shift(course, usual), course.settings.factor * swing)
    if not (off.any() or course.most((distance / limit).max(1)).any()):
        return off

    variance = window_means(course.variance, _REACH)
    quiet = np.fmax(nan_median(variance[:, WARM, probes]), _ROUNDING_VARIANCE)[:, None]
    loud = trimmed(
        course.most(variance[:, WARM] / (_LOUD * quiet)),
        course.most(course.variance[:, WARM] / (_LOUD * quiet)),
    )
    shift = np.abs(window_means(course.level, _REACH) - centre)
    displaced = course.most((shift / np.fmax(limit, np.sqrt(variance))).max(1))
    return holding(loud, off | displaced, share=0.25)
