"""The noise of each block as it was before digitisation, and without the burst pattern.

The model is ``count = round(level[scan] + pattern[sample] + offset[scan] + noise)``, where the
level is linear between *knots*. `refits` fits the level, the pattern and the total sigma of offset
and noise. `structure_function` then finds D(k), the mean squared difference of the noise at lag k,
with its covariance. The corrected Allan variance is D(1) / 2.

This module joins those steps, has `goodness_of_fit` test the model, and gives each block an upper
bound. A block is *resolved* if its counts determine D(k) and do not contradict the model.
`variables` calls `correct_blocks` for each view, and `noise.orbit.regimes` for each regime.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from calnoise.kernels.sums import code_width, pair_sums
from calnoise.kernels.types import Bools, Floats, Ints
from calnoise.noise.axes import MIN_SCANS
from calnoise.noise.digitisation import dnl_evidence, high_noise_bursts, upper_bounds
from calnoise.noise.digitisation.block_fit import BlockFit
from calnoise.noise.digitisation.goodness_of_fit import contradicts_model
from calnoise.noise.digitisation.refits import BurstsToCorrect, Refits
from calnoise.noise.digitisation.structure_function import estimate_structure
from calnoise.noise.unresolved_reasons import UnresolvedReason

# Empirical. A block is flagged `mixed_regimes` if its high-noise bursts add this share to the
# variance. A lower value would flag additions that are within the uncertainty; a higher one would
# hide that the result is a mixture. The bursts count in the result either way.
_MIN_FLAGGED_VARIANCE_SHARE = 0.05

# Empirical. Those bursts must also hold so many differences of neighbouring samples, which one
# burst of the AVHRR does. With fewer, a spike or two in a sounder's short bursts would be called a
# regime; with more, a single high-noise burst of the AVHRR would not be flagged.
_MIN_FLAGGED_DIFFERENCES = 8


@dataclass
class CorrectedBlocks:
    """The analogue noise of each block of a view, in counts. NaN if a block has too few scans."""

    level: Floats
    """(block, knot); NaN at knots that no scan is nearest to."""
    pattern: Floats
    """(block, sample), about a mean of 0."""
    structure: Floats
    """(block, lag): D(k). It is meaningless unless the block is ``resolved``."""
    covariance: Floats
    """(block, lag, lag): of the sampling errors of D(k)."""
    upper_bound: Floats
    """The one-sided 95 % bound of the corrected Allan deviation, for unresolved blocks too."""
    sigma: Floats
    """Of the noise and the scan offsets together; infinite if it fully dithers the ADC."""
    code_width: Floats
    """The step between the codes in use; 0 for counts that are not whole numbers."""
    resolved: Bools
    reasons: Ints
    """Why a block that has enough scans is not ``resolved``: the bits of `UnresolvedReason`."""
    mixed_regimes: Bools
    """High-noise bursts, which the fit left out, are a notable part of D(k) or of the bound."""
    unsteady: Bools
    """The level jumped, or swung faster than the usual knots can follow."""
    excluded_scans: Bools
    """By scan: it has an outlying sample, or lies about a jump, and does not count."""
    dnl_evidence: np.ndarray
    """Each block's `CodeWidthEvidence`, or None."""

    @property
    def misfit(self) -> Bools:
        """Whether the counts contradict the model, so that the block is not ``resolved``."""
        return self.reasons & UnresolvedReason.MODEL_MISFIT > 0


@np.errstate(all="ignore")
def correct_blocks(view: BurstsToCorrect, with_dnl_evidence: bool = False) -> CorrectedBlocks:
    """Correct a view's blocks for digitisation and burst pattern.

    The counts are converted to codes of the ADC, and fitted. Each final fit gives D(k) and a
    verdict on it. High-noise bursts, which the fit left out, are then added in, and the results
    converted back to counts. ``with_dnl_evidence`` also collects what the blocks say of the codes'
    widths, which is worth while only where the level sweeps through many codes, as in the warm
    view.
    """
    view, width, origin = _convert_to_codes(view)
    refits = Refits(view, width > 0)
    blocks, samples = len(width), view.counts.shape[1]
    result = CorrectedBlocks(
        level=np.full((blocks, view.knots), np.nan),
        pattern=np.full((blocks, samples), np.nan),
        structure=np.full((blocks, samples - 1), np.nan),
        covariance=np.full((blocks, samples - 1, samples - 1), np.nan),
        upper_bound=np.full(blocks, np.nan),
        sigma=np.full(blocks, np.nan),
        code_width=width,
        resolved=np.zeros(blocks, bool),
        reasons=np.zeros(blocks, np.int64),
        mixed_regimes=np.zeros(blocks, bool),
        unsteady=refits.unsteady,  # These two arrays are shared, and fill as the refits proceed.
        excluded_scans=refits.excluded,
        dnl_evidence=np.full(blocks, None),
    )
    for fit, view_blocks, final in refits.final_fits():
        jump_free = refits.jump_free[view_blocks]
        _evaluate_fit(fit, view_blocks, final, jump_free, result)
        if with_dnl_evidence:
            selected = final & jump_free & (refits.high_noise_scans[view_blocks] == 0)
            structure = result.structure[view_blocks]
            for block, evidence in dnl_evidence.evidence_by_block(fit, structure, selected):
                result.dnl_evidence[view_blocks[block]] = evidence
    for block in np.flatnonzero(refits.high_noise_scans).tolist():
        scans = slice(view.edges[block], view.edges[block + 1])
        structures = high_noise_bursts.burst_structures(
            view.counts[scans][refits.high_noise[scans]], result.pattern[block]
        )
        _add_high_noise_bursts(result, block, structures, refits.scans[block])
    if (width > 1).any():
        _convert_to_counts(result, np.fmax(width, 1), origin)
    return result


def _convert_to_codes(view: BurstsToCorrect) -> tuple[BurstsToCorrect, Floats, Floats]:
    """Return the view in codes of the ADC, with each block's code width and the count of code 0.

    The width is the greatest common divisor of the differences between a block's counts. It is
    above 1 where only every few counts occur, as when they were shifted left by some bits. It is 0
    for counts that are not whole numbers, and NaN for a block with too few scans.
    """
    edges = view.edges.tolist()
    width, origin = np.full(len(edges) - 1, np.nan), np.zeros(len(edges) - 1)
    for block, (start, stop) in enumerate(pairwise(edges)):
        if stop - start >= MIN_SCANS:
            width[block] = code_width(view.counts[start:stop].ravel())
    if (wide := width > 1).any():
        origin[wide] = view.counts[view.edges[:-1][wide], 0] % width[wide]
        zero, step = np.repeat([origin, np.fmax(width, 1)], np.diff(edges), 1)[..., None]
        codes = (view.counts - zero) / step
        view = view._replace(counts=codes, lag_means=pair_sums(codes, view.edges)[2])
    return view, width, origin


def _convert_to_counts(result: CorrectedBlocks, width: Floats, origin: Floats) -> None:
    """Convert the results from codes of the ADC to counts, in place; see `_convert_to_codes`."""
    result.level = result.level * width[:, None] + origin[:, None]
    result.pattern *= width[:, None]
    result.structure *= width[:, None] ** 2
    result.covariance *= width[:, None, None] ** 4
    result.upper_bound *= width
    result.sigma *= width


def _evaluate_fit(
    fit: BlockFit, view_blocks: Ints, final: Bools, jump_free: Bools, result: CorrectedBlocks
) -> None:
    """Derive D(k), the verdict and the bound from a fit, and store them in rows ``view_blocks``.

    Rows for which the fit is not ``final`` are overwritten later, so the costly steps skip them.
    The upper bound of a block is one of three:

    - resolved: from its value and uncertainty;
    - unresolved, but with a valid model: from the profile likelihood of sigma;
    - with a misfit or a remaining jump: from the measured differences, without the model.
    """
    estimate = estimate_structure(fit)
    determined = estimate.reasons == 0
    misfit = contradicts_model(fit, estimate.fitted_structure, final & fit.quantised & determined)
    model_valid = jump_free & ~misfit
    resolved, bound = determined & model_valid, estimate.upper_bound
    if not resolved[final].all():
        bound = np.where(
            resolved, bound, np.where(model_valid, np.nan, upper_bounds.model_free_bound(fit))
        )
        if (profiled := final & model_valid & ~resolved & fit.quantised).any():
            bound[profiled] = upper_bounds.profile_likelihood_bound(fit, profiled)[profiled]
    # A constant can be moved between level and pattern. The pattern is given a mean of 0.
    pattern_mean = fit.models.pattern.mean(1, keepdims=True)
    level = np.where(_knots_with_data(fit), fit.models.level + pattern_mean, np.nan)
    knot_refinement = (fit.blocks.knots - 1) // (result.level.shape[1] - 1)
    result.level[view_blocks] = level[:, ::knot_refinement]
    result.pattern[view_blocks] = fit.models.pattern - pattern_mean
    result.structure[view_blocks] = estimate.structure
    result.covariance[view_blocks] = estimate.covariance
    result.resolved[view_blocks] = resolved
    result.reasons[view_blocks] = (
        estimate.reasons
        | misfit * UnresolvedReason.MODEL_MISFIT.value
        | ~jump_free * UnresolvedReason.LEVEL_JUMPS.value
    )
    result.upper_bound[view_blocks] = bound
    result.sigma[view_blocks] = np.where(fit.by_likelihood, fit.sigma, np.inf)


def _knots_with_data(fit: BlockFit) -> Bools:
    """Mark, as (block, knot), the knots that some scan is nearest to; the others are extrapolated.

    If all of a block's scans lie between the same two knots, both are marked, so that the level of
    those scans can still be interpolated.
    """
    knot_time, edges, knots = fit.blocks.knot_time, fit.blocks.edges, fit.blocks.knots
    has_data = np.zeros(len(fit.scans) * knots, bool)
    offsets = np.arange(0, len(has_data), knots)
    has_data[(knot_time + 0.5).astype(np.int64) + offsets.repeat(fit.scans)] = True
    first_knot = knot_time[edges[:-1]].astype(np.int64)
    only_interval = (first_knot + offsets)[first_knot == knot_time[edges[1:] - 1].astype(np.int64)]
    has_data[only_interval] = has_data[only_interval + 1] = True
    return has_data.reshape(-1, knots)


def _add_high_noise_bursts(
    result: CorrectedBlocks, block: int, structures: Floats, scans: int
) -> None:
    """Average the D(k) of a block's high-noise bursts, (scan, lag), with that of its other scans.

    The weights are the numbers of scans, of which the block has ``scans`` in all. The number of
    high-noise bursts is itself random (Poisson), so each one's contribution is as uncertain as it
    is large. That is added to the covariance, or to the upper bound if the block is unresolved.
    """
    usual_share, bound = 1 - len(structures) / scans, result.upper_bound[block]
    added_share = structures[:, 0].sum() / (2 * scans * bound**2)
    result.mixed_regimes[block] = (
        added_share > _MIN_FLAGGED_VARIANCE_SHARE and structures.size >= _MIN_FLAGGED_DIFFERENCES
    )
    result.structure[block] = usual_share * result.structure[block] + structures.sum(0) / scans
    if result.resolved[block]:
        excess = (structures - np.nan_to_num(result.structure[block])) / scans
        result.covariance[block] = usual_share**2 * result.covariance[block] + excess.T @ excess
    else:
        at_lag_1 = structures[:, 0]
        sum_bound = at_lag_1.sum() + upper_bounds.ONE_SIDED_95 * np.linalg.norm(at_lag_1)
        result.upper_bound[block] = np.sqrt(usual_share * bound**2 + sum_bound / (2 * scans))
