"""Whether an episode's sensors are still away from what was normal before it.

Each is judged on the mean and the noise of its latest errors. That memory is finite, so nothing can latch.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.monitor.baselines import LEVELS, ONE_STEP

TOLERANCE = 2.5  # standard deviations within which a sensor is back to normal
SHORTEST_MEAN = 8  # readings, so that a single one ends no episode
_PLAIN = 2.0  # times the tolerance; a departure this large still counts as a signal
_OFF_DELAY = 8  # rows; a sensor that hunts passes through its normal
_FEWEST_READINGS = 12  # in a mode that has just been entered; fewer would end an episode by chance

# A normal that a cause's sensor may return to. Pairs are for the one-step errors and the levels, in their own units.
NORMAL = np.dtype(
    [
        ("cause", np.int64),
        ("sensor", np.int64),
        ("onset_row", np.int64),
        ("level", np.float64, 2),
        ("square", np.float64, 2),  # the mean square about the level
        ("variance", np.float64, 2),  # of the level itself, by now
        ("noise_spread", np.float64),
        ("negligible", np.float64),  # a move of the level that holds no alarm
        ("low", np.float64),  # a level outside this band is news
        ("high", np.float64),
        ("signals", np.bool_),  # a sensor that was constant has no noise, and so no chart that it could keep signalling
    ]
)


class Window(NamedTuple):
    """layers: as a `Scorer`'s, from row `first_row` on. The mode was entered at row `entered`.

    length: how many readings are averaged. spread: `ModeModel.spread_by_count`.
    """

    layers: Floats
    first_row: int
    entered: int
    length: int
    spread: Floats


@kernel
def departure(window: Window, row: int, most_rows: int, normal: np.ndarray) -> tuple[float, float]:
    """At `row`, how far a sensor is from a `NORMAL`, over the tolerance, and the mean departure of its level.

    A sensor that hunts passes through its normal, so it is back only if it was nearly so a little earlier too.
    """
    ratio, level = distance(window, row, most_rows, normal)
    if ratio < 1 and distance(window, row - _OFF_DELAY, most_rows - _OFF_DELAY, normal)[0] >= _PLAIN:
        return 1.0, level
    return ratio, level


@kernel
def distance(window: Window, row: int, most_rows: int, normal: np.ndarray) -> tuple[float, float]:
    """As `departure`, by the one mean that ends at `row`."""
    oldest = max(row + 1 - most_rows, int(normal["onset_row"]))
    ratio, level, noise, judged = 0.0, np.nan, 0.0, False
    for layer in (ONE_STEP, LEVELS):
        count, total, squares = 0, 0.0, 0.0
        for at in range(row, max(oldest, window.entered) - 1, -1):
            error = window.layers[at - window.first_row, layer, normal["sensor"]] - normal["level"][layer]
            if count < window.length and not np.isnan(error):
                count, total, squares = count + 1, total + error, squares + error**2
            if count == window.length:
                break
        if not count or (oldest < window.entered and count < min(window.length, _FEWEST_READINGS)):
            continue
        mean, square, judged = total / count, normal["square"][layer], True
        spread = window.spread[layer, normal["sensor"], count]
        ratio = max(ratio, abs(mean) / np.sqrt(square * spread**2 + normal["variance"][layer]) / TOLERANCE)
        deviation = np.sqrt(max(squares / count - mean**2, 0.0))
        if layer == ONE_STEP:
            rise = deviation / np.sqrt(square) - 1
            ratio = max(ratio, rise * np.sqrt(2 * count) / normal["noise_spread"] / TOLERANCE)
        else:
            level, noise = mean, deviation
    if np.hypot(level, noise) < normal["negligible"]:
        return 0.0, level
    return ratio if judged else np.inf, level


@kernel
def first_news(window: Window, start: int, most_rows: int, normals: np.ndarray, shows: Flags) -> int:
    """Of `len(shows)` rows from `start`, the first at which every cause is back to a normal, or one leaves its band.

    `normals` are in the order of their causes. `shows` is set where some cause is plainly still there.
    """
    for t in range(len(shows)):
        furthest, nearest, news = 0.0, np.inf, False
        for i in range(len(normals)):
            ratio, level = departure(window, start + t, most_rows, normals[i])
            nearest = min(nearest, ratio)
            news |= level < normals[i]["low"] or level > normals[i]["high"]
            if i + 1 == len(normals) or normals[i + 1]["cause"] != normals[i]["cause"]:
                shows[t] |= normals[i]["signals"] and _PLAIN < nearest < np.inf
                furthest, nearest = max(furthest, nearest), np.inf
        if news or furthest < 1:
            return t
    return len(shows)
