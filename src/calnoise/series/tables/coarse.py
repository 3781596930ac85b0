"""Time stamps that were rounded to about the interval, such as 1 s data in days to five places.

Their steps take two neighbouring values in a regular pattern, which would pass for gaps or repeats.
"""

import numpy as np

_FEWEST = 5  # Steps of each of the two lengths, for a pattern to show.
_COARSE = 4  # Ticks in a step. With more, rounding is within the jitter that any grid allows.
_SLACK = 0.01  # Of a tick: days as floats are not exact.
_WINDOW = 200  # Rows over which a mean step is taken; most such windows hold no gap.


def coarse_grid(times: np.ndarray, interval: float | None) -> tuple[np.ndarray, float] | None:
    """Return each row's index and the step of an even grid that rounds to ``times``, if one does.

    ``interval``, in the units of ``times``, is the step if the user has stated it.
    """
    direction = -1 if times[-1] < times[0] else 1
    times = (times - times[0]) * direction
    if (tick := last_digit(np.diff(times))) is None:
        return None
    width = min(_WINDOW, len(times) // 4)
    usual = float(np.median(times[width:] - times[:-width])) / width
    guesses = [float(f"{usual:.{digits}g}") for digits in range(1, 5)]
    for step in [interval] if interval else guesses:
        index = _nearest_places(times, step, tick)
        if index is not None and np.mean(np.diff(index) > 1) < 0.05:
            break
    else:
        # Without gaps the rows themselves are the grid, whatever its step.
        index = np.arange(len(times))
        step, start = np.polyfit(index, times, 1)
        stray = np.ptp(times - start - step * index) > 1.1 * tick
        if stray or (interval and abs(interval / step - 1) > 0.01):
            return None
        doubt = tick / len(times)
        step = next(s for s in (*guesses, step) if abs(s - step) <= doubt)
    return (index if direction > 0 else index[-1] - index), float(step)


def last_digit(steps: np.ndarray) -> float | None:
    """Return the last digit of the stamps, if the two shortest steps differ by it and are usual."""
    if steps.size < 2 * _FEWEST or steps.min() < 0:
        return None
    short = steps.min()
    longer = steps[steps > short * (1 + _SLACK)]
    if min(longer.size, steps.size - longer.size) < _FEWEST:
        return None
    tick = float(longer.min() - short)
    ticks = short / tick
    usual = np.count_nonzero(longer < short + 1.5 * tick) >= _FEWEST
    return tick if usual and ticks < _COARSE and abs(ticks - round(ticks)) < _SLACK else None


def _nearest_places(times: np.ndarray, step: float, tick: float) -> np.ndarray | None:
    """Return each time's place on a grid of that step, if all lie within half a tick of one."""
    if step < tick or abs(step / tick - round(step / tick)) < _SLACK:
        return None
    phases = np.sort(times % step)
    empty = np.diff(phases, append=phases[0] + step)
    if empty.max() < step - tick * (1 + _SLACK):
        return None
    boundary = phases[empty.argmax()] + empty.max() / 2
    index = np.floor((times - boundary) / step).astype(np.int64)
    return index - index[0] if (np.diff(index) > 0).all() else None
