"""Values that follow from others in the same way for a block and for a pooled file."""

import numpy as np

from calnoise.noise.axes import Values
from calnoise.noise.flags import Quality
from calnoise.noise.statistics.colour import fit_colour
from calnoise.noise.statistics.pairs import b1_from_structure

_HEAVY_SCREENING = 0.1


def from_structure(values: Values) -> Values:
    """Return the corrected Allan deviation, B1(M) and the colour."""
    structure, covariance = values["structure_function"], values["structure_function_covariance"]
    deviation = np.sqrt(structure[:, :, 0] / 2)
    return {
        "allan_deviation_corrected": deviation,
        "u_allan_deviation_corrected": np.sqrt(covariance[:, :, 0, 0]) / (4 * deviation),
        "b1_corrected": b1_from_structure(structure.swapaxes(2, 3)).swapaxes(2, 3),
    } | fit_colour(structure, covariance)


def comparisons(values: Values, specified: np.ndarray, headline: str) -> Values:
    """Return the ratios of the views, and the margin to the ``specified`` NEDT (channel, time)."""
    result = {"nedt_margin": specified - values[headline][:, 1]}
    for suffix in ("", "_corrected"):
        space, warm = values[f"allan_deviation{suffix}"].swapaxes(0, 1)
        result[f"warm_to_space_ratio{suffix}"] = warm / np.where(space > 0, space, np.nan)
    return result


def screening_flag(values: Values) -> np.ndarray:
    """Return the quality bit for a large share of bursts screened out."""
    screened = values["screened_count"].sum(2)
    heavy = screened > _HEAVY_SCREENING * (screened + values["scan_count"])
    return heavy * int(Quality.HEAVILY_SCREENED)
