"""Find periodic pickup within bursts: spectral lines in the structure function and burst pattern.

The structure function D(k) is the mean squared difference of samples k apart, and the burst pattern
is the mean burst. Frequencies are in cycles a sample, and variances in counts². There are two kinds
of line:

- A *free* line has another phase in every burst, and shows in D(k). `pickup_free` fits those.
- A *locked* line has the same phase in every burst, so it is part of the burst pattern.
  `pickup_locked` fits it.

This module combines the two kinds. The analysis stores the strongest line of each channel and view.
The report lists all of them, by calling `find_lines`.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from calnoise.kernels.types import Floats
from calnoise.noise.axes import weighted_mean
from calnoise.noise.declaration import Pooled, Values, interim, per_file
from calnoise.noise.orbit.pickup_free import fit_free_lines
from calnoise.noise.orbit.pickup_locked import fit_locked_line
from calnoise.noise.sample_pairs import difference_variances, pair_positions
from calnoise.noise.stages import GoodBursts, Statistic

# Derived. The shortest burst that has the lags for one line. A shorter one cannot distinguish a
# line from its background, and a limit above ten would exclude the AVHRR.
_MIN_BURST_SAMPLES = 8

# Empirical. Lines with a smaller share of the variance are dropped. Errors of the digitisation
# correction and of the background can mimic less than this; a higher limit hides weak pickups.
_MIN_LINE_SHARE = 0.02


class PickupLine(NamedTuple):
    """A periodic pickup."""

    frequency: float
    """In cycles a sample, up to 0.5. A faster pickup shows at its alias."""
    share: float
    """Its share of the variance within a burst."""
    locked: bool
    """Whether most of it has the same phase in every burst. The corrected noise then leaves it out,
    with the rest of the burst pattern."""


@np.errstate(all="ignore")
def find_lines(
    structure: Floats, covariance: Floats | None, pattern: Floats, scans: float
) -> list[PickupLine]:
    """Return the free and the locked lines of one channel and view, the strongest first.

    The arguments are the pooled ``structure_function``, ``structure_function_covariance``,
    ``burst_pattern`` and ``scan_count``. A locked pickup whose amplitude varies shows as both
    kinds, so a free line within half a cycle a burst of a locked one is merged with it.
    """
    if len(pattern) < _MIN_BURST_SAMPLES or not (structure > 0).all():
        return []
    free, background = fit_free_lines(structure, covariance, scans)
    locked = fit_locked_line(pattern, structure / scans)
    total = background + sum(free.values()) + sum(locked.values())
    lines = []
    for frequency, variance in locked.items():
        nearby = [other for other in free if abs(other - frequency) < 0.5 / len(pattern)]
        free_variance = sum(free.pop(other) for other in nearby)
        lines.append(
            PickupLine(
                frequency, float((variance + free_variance) / total), bool(variance > free_variance)
            )
        )
    lines += [
        PickupLine(frequency, float(variance / total), False)
        for frequency, variance in free.items()
    ]
    return sorted(
        (line for line in lines if line.share >= _MIN_LINE_SHARE), key=lambda line: -line.share
    )


@cache
def _pairs_to_structure(samples: int) -> Floats:
    """Return the (lag, pair) matrix that gives D(k) from the mean squared difference of each pair.

    Quantisation adds a different variance to each position of a burst, which in a plain mean over
    the pairs could pass for a line. So the pair (a, b) is fitted by least squares as
    D(b - a) + v[a] + v[b], where the v add up to 0.
    """
    first, second = pair_positions(samples)
    identity = np.eye(samples)
    design = np.hstack(
        [identity[second - first, 1:], identity[first] + identity[second] - 2 / samples]
    )
    return np.linalg.pinv(design, 1e-9)[: samples - 1].astype(float)


def _measured_structure(bursts: GoodBursts) -> Values:
    """Return each block's D(k), (lag, block), without the burst pattern but with quantisation.

    It is searched instead of the corrected D(k) where the noise is unresolved. Each pair's term is
    the sample variance of its difference over the scans, which removes the pattern.
    """
    if (samples := bursts.counts.shape[1]) < _MIN_BURST_SAMPLES:
        return {}
    variances = difference_variances(bursts.pair_sums, bursts.sample_sums, bursts.scans)
    return {"measured_structure": _pairs_to_structure(samples) @ variances.T}


def _strongest_lines(_: Values, pooled: Pooled) -> Values:
    """Return the frequency and share of each channel's and view's strongest line; NaN for none.

    The file's pooled corrected D(k) is searched, which rests on the resolved scans only. Where that
    is missing, the measured D(k) of all scans is used, in which a line's share reads low.
    """
    scans = pooled["scan_count"][..., 0]
    frequency, share = np.full((2, *scans.shape), np.nan)
    measured = weighted_mean(pooled.blocks["measured_structure"], pooled.scans[:, :, None])
    for index in map(tuple, np.argwhere(scans)):
        structure, pattern = pooled["structure_function"][index], pooled["burst_pattern"][index]
        covariance = pooled["structure_function_covariance"][index][..., 0]
        scans_used = scans[index] * pooled["resolved_share"][index].item()
        if np.isnan(structure).any():
            structure, covariance, scans_used = measured[index], None, scans[index]
        if lines := find_lines(structure[:, 0], covariance, pattern[:, 0], scans_used):
            frequency[index], share[index] = lines[0].frequency, lines[0].share
    return {"pickup_frequency": frequency, "pickup_share": share}


PICKUP = Statistic(
    {
        "measured_structure": interim(
            "structure function D(k) with the burst pattern removed", "lag"
        ),
        "pickup_frequency": per_file(
            "frequency of the strongest periodic pickup within bursts, in cycles a sample", since=2
        ),
        "pickup_share": per_file(
            "share of the variance within bursts that the strongest pickup holds", since=2
        ),
    },
    measure=_measured_structure,
    finish=_strongest_lines,
)
