"""Non-negative least squares (NNLS), for fitting sums of variances, which cannot be negative.

The fits of the noise spectrum and of periodic pickup both use it.
"""

import numpy as np

from calnoise.kernels.types import Floats


def non_negative_fit(design: Floats, target: Floats) -> Floats:
    """Return the coefficients, none below 0, with which the columns of ``design`` best fit.

    A column that is not in use gets exactly 0, and callers rely on that. The quick solver may cycle
    where columns depend on each other. Bounded-variable least squares (BVLS) then takes over.
    """
    import scipy.optimize  # It is slow to import, and reading a product does not need it.

    steps = 50 * design.shape[1]
    try:
        return np.asarray(scipy.optimize.nnls(design, target, maxiter=steps)[0])
    except (RuntimeError, np.linalg.LinAlgError):
        fit = scipy.optimize.lsq_linear(design, target, (0, np.inf), "bvls", max_iter=steps)
        return np.where(fit.active_mask, 0.0, fit.x)
