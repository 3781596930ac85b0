"""The common pooling rules. Variances are averaged, weighted by their counts; deviations never."""

from collections.abc import Callable

import numpy as np

from calnoise.noise.axes import root_mean_square, weighted_mean
from calnoise.noise.declaration import Pooled, Rule, Values


def total(pooled: Pooled, name: str) -> np.ndarray:
    """Add up a number of things."""
    return np.rint((pooled.blocks[name] * pooled.weights).sum(-1, keepdims=True)).astype(np.int64)


def mean(pooled: Pooled, name: str) -> np.ndarray:
    """Average the values, weighted by good scans."""
    return weighted_mean(pooled.blocks[name], pooled.scans_for(name))


def rms(pooled: Pooled, name: str) -> np.ndarray:
    """Average the squares of a deviation, weighted by good scans."""
    return root_mean_square(pooled.blocks[name], pooled.scans_for(name))


def rms_of_known(pooled: Pooled, name: str, scans: np.ndarray | None = None) -> np.ndarray:
    """Do what `rms` does, for a rule that may withhold the result: the squares are carried."""
    scans = pooled.scans_for(name, scans)
    squares = pooled.total(f"{name}_squares", scans * pooled.blocks[name] ** 2)
    return np.sqrt(squares / scans.sum(-1, keepdims=True))


def largest(pooled: Pooled, name: str) -> np.ndarray:
    """Take the largest value of the time steps that count."""
    return np.fmax.reduce(pooled.blocks[name][..., pooled.weights > 0], -1, keepdims=True)


def together(function: Callable[[Pooled], Values]) -> Rule:
    """Make a rule of a function that pools several variables, or derives them from pooled ones."""

    def rule(pooled: Pooled, name: str) -> np.ndarray:
        pooled.update(results := function(pooled))
        return results[name]

    return rule


def pool_b1(b1: np.ndarray, deviation: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the mean M-sample variances. Constant counts have variances of 0, though no B1."""
    variance = deviation[:, :, None] ** 2
    return weighted_mean(np.where(variance == 0, 0.0, b1 * variance), weights)
