"""What an orbit's warm views say of the converter's codes, and of the tails of the noise.

The warm level passes through many codes, and a wide code then holds more samples than the fitted
model expects. Each block gives the score s of the codes' widths and its information I, less what
a change of level, pattern or sigma would explain as well. These add up over the orbit. If the
widths depart from 1 independently, with the rms d, then s is Gaussian with the covariance
I + d² I², and d follows from that likelihood. A single width is too uncertain to correct with.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import pdtrc

from calnoise.kernels import level_fit, model_checks
from calnoise.kernels.types import Bools, Floats
from calnoise.noise.flags import Quality
from calnoise.noise.stages import Orbit
from calnoise.noise.statistics.digitisation import Correction

_LOUDEST = 6.0  # Codes. Louder noise averages over so many that their widths hardly matter.
_QUIETEST = 0.1  # Codes. A fit to less has too few changes of code to be trusted.
_WIDEST_BLOCK = 256  # Codes. Work and memory grow with the square of the number that a block spans.
_MOST_CODES = 48  # The best measured ones are used, which give d to a tenth of itself.
_UNEVEN = 6.0  # The gain in log-likelihood over even codes that chance gives once in 4,000 orbits.
_TRIED = np.geomspace(0.003, 1.0, 100)  # The values of d whose likelihoods are compared.
_HEAVY = 2.0  # The counts in the tails must exceed this multiple of what Gaussian noise gives,
_HEAVY_CHANCE = 1e-3  # and by so much that chance does it this rarely.
# Such blocks mix two sizes of noise, or have lost their tails, so one Gaussian cannot fit them.
_UNFIT = Quality.MIXED_REGIMES | Quality.CLIPPED


class Evidence(NamedTuple):
    """What one block says of the widths of some codes, and of the tails."""

    codes: np.ndarray
    score: Floats
    information: Floats
    in_tail: float
    expected_in_tail: float


class Unevenness(NamedTuple):
    """The rms departure of the codes' widths from 1, by channel."""

    found: Floats  # 0 unless the codes are clearly uneven.
    possible: Floats  # What the warm view's own codes may have all the same; NaN if unknown.


def evidence(correction: Correction) -> Evidence | None:
    """Return the evidence of a block, if it has any."""
    fit = correction.fit
    if fit is None or not correction.code_width or not _QUIETEST < fit.sigma < _LOUDEST:
        return None
    block, (level, pattern, _) = fit.block, fit.model
    reached = level[int(block.place[0]) : int(block.place[-1]) + 2].tolist()
    margin = 4 * fit.sigma + 2
    lowest = math.floor(min(reached) + min(pattern.tolist()) - margin)
    count = math.ceil(max(reached) + max(pattern.tolist()) + margin) - lowest
    if count > _WIDEST_BLOCK:
        return None
    model = level_fit.Model(level, pattern, fit.sigma)
    sums = model_checks.threshold_sums(block.counts, block.place, model, lowest, count)

    # Take out what the model's own parameters explain: the Schur complement of their information.
    own, cross = sums.information[:count, :count], sums.information[count:, :count].T
    explained = level_fit.solve(sums.information[count:, count:].copy(), cross.copy())
    score = sums.score[:count] - explained @ sums.score[count:]
    information = own - explained @ cross.T
    # A wider code raises every threshold from its own upper one on.
    score = score[::-1].cumsum()[::-1]
    information = information[::-1, ::-1].cumsum(0).cumsum(1)[::-1, ::-1]
    codes = np.arange(count) + lowest
    return Evidence(codes, score, information, sums.in_tail, sums.expected_in_tail)


def estimate(orbit: Orbit) -> Unevenness:
    """Return what the warm views say of d, by channel.

    A channel with no evidence, such as one that does not see the warm target, is taken to be like
    the others, as channels commonly share one converter.
    """
    possible, gain = np.array([_unevenness(blocks) for blocks in _usable(orbit)]).T
    found, known = np.where(gain > _UNEVEN, possible, 0.0), ~np.isnan(possible)
    others = math.sqrt(found @ found / max(known.sum(), 1))
    return Unevenness(np.where(known, found, others), possible)


def _usable(orbit: Orbit) -> list[list[Evidence]]:
    """Return, by channel, the evidence of the warm blocks that one Gaussian can fit."""
    noted = orbit.values["code_evidence"][:, 1]
    sound = orbit.values["quality_flag"][:, 1] & _UNFIT == 0
    return [[one for one in own[use] if one] for own, use in zip(noted, sound, strict=True)]


def _unevenness(blocks: Sequence[Evidence]) -> tuple[float, float]:
    """Return d, and by how much the likeliest d raises the log-likelihood over even codes."""
    if not blocks:
        return math.nan, 0.0
    score, information = _add_up(blocks)
    # Along the eigenvectors of I the scores are independent. Where the eigenvalue is under 1, not
    # even a code of twice the width would show.
    strengths, directions = np.linalg.eigh(information)
    strengths, scores = strengths[strengths > 1], (score @ directions)[strengths > 1]
    if not len(strengths):
        return math.nan, 0.0
    ratios = 1 + _TRIED[:, None] ** 2 * strengths  # Of a score's variance to that for even codes.
    gains = 0.5 * (scores**2 / strengths * (1 - 1 / ratios) - np.log(ratios)).sum(1)
    # The rms of d over its likelihood is a little above the likeliest d where the codes are few,
    # which allows for how poorly they tell it.
    weights = np.exp(gains - gains.max())
    return math.sqrt(weights @ _TRIED**2 / weights.sum()), gains.max()


def _add_up(blocks: Sequence[Evidence]) -> tuple[Floats, Floats]:
    """Return the orbit's score and information, for the codes that are measured best."""
    codes, index = np.unique(np.concatenate([one.codes for one in blocks]), return_inverse=True)
    strength = np.bincount(index, np.concatenate([one.information.diagonal() for one in blocks]))
    codes = np.sort(codes[np.argsort(-strength, kind="stable")[:_MOST_CODES]])
    score, information = np.zeros(len(codes)), np.zeros((len(codes), len(codes)))
    for one in blocks:
        at = slice(*codes.searchsorted((one.codes[0], one.codes[-1] + 1)))
        own = codes[at] - one.codes[0]
        score[at] += one.score[own]
        information[at, at] += one.information[own[:, None], own]
    return score, information


def tail_counts(orbit: Orbit) -> Floats:
    """Return the warm counts in the tails and the number that is expected, as (2, channel)."""
    totals = [
        (sum(one.in_tail for one in blocks), sum(one.expected_in_tail for one in blocks))
        for blocks in _usable(orbit)
    ]
    return np.array(totals, np.float64).T


def heavy_tails(counted: Floats, expected: Floats) -> Bools:
    """Say whether clearly more counts lie in the tails than Gaussian noise would put there."""
    return (counted > 0) & (pdtrc(np.maximum(counted - 1, 0), _HEAVY * expected) < _HEAVY_CHANCE)
