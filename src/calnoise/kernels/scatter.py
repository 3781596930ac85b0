"""What the scatter between batches of scans says: the uncertainty of D(k), and jumps of the level.

`model` has the terms. ``lag_sums`` is (block, lag, batch): the sum over a batch's scans of their
mean squared difference at that lag.
"""

import numpy as np

from calnoise.kernels.jit import kernel
from calnoise.kernels.model import Blocks
from calnoise.kernels.types import Floats


@kernel
def batch_sums(blocks: Blocks, lag_means: Floats) -> Floats:
    """Return the ``lag_sums`` of each scan's (lag, scan) mean squared differences."""
    sums = np.zeros((len(blocks.batches), len(lag_means), blocks.batch_edges.shape[1] - 1))
    for block in range(len(sums)):
        edges = blocks.batch_edges[block]
        for lag in range(len(lag_means)):
            row = lag_means[lag, blocks.edges[block] :]
            for batch in range(blocks.batches[block]):
                total = 0.0
                for i in range(np.uint64(edges[batch]), np.uint64(edges[batch + 1])):
                    total += row[i]
                sums[block, lag, batch] = total
    return sums


@kernel
def level_steps(
    blocks: Blocks, residuals: Floats, lag_sums: Floats, variance: Floats
) -> tuple[Floats, Floats]:
    """Compare the mean ``residuals`` of the three batches after each batch and the three before.

    Returns those steps, and their squares in standard errors. A sample's variance is its block's
    ``variance``, or in a loud batch its Allan variance less the 1/4 that rounding can add at most.
    """
    steps, squares = np.zeros(residuals.shape), np.zeros(residuals.shape)
    variances, samples = np.empty(residuals.shape[1]), blocks.counts.shape[1]
    for block in range(len(steps)):
        batches, edges = blocks.batches[block], blocks.batch_edges[block]
        for b in range(batches):
            size = edges[b + 1] - edges[b]
            loud = lag_sums[block, 0, b] / (2 * size) - 0.25
            variances[b] = max(variance[block], loud) / (size * samples)
        for b in range(batches):
            before, after = 1 / max(min(b, 3), 1), 1 / max(min(batches - 1 - b, 3), 1)
            step = step_variance = 0.0
            for j in range(max(b - 3, 0), max(b, 1)):
                step -= residuals[block, j] * before
                step_variance += variances[j] * before * before
            for j in range(min(b + 1, batches - 1), min(b + 4, batches)):
                step += residuals[block, j] * after
                step_variance += variances[j] * after * after
            steps[block, b] = step
            squares[block, b] = step * step / step_variance if step else 0.0
    return steps, squares
