"""The slowly moving baseline of a sensor that wanders in normal running.

The baseline is an EWMA of the sensor's residual. It stops while a faster average shows the sensor displaced, so
that a fault is not learned away, and goes on once the displacement is no more than the sensor could have wandered
in that time.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.arrays import Floats
from stagewatch.charts.compiled import kernel

DISPLACEMENT_SMOOTHING = 0.1
DOUBLINGS = 24
LEVEL, SEEN, DISPLACEMENT, STOPPED = range(4)  # the columns of the state
_WARM_UP = 4  # values that only find the level


class Wander(NamedTuple):
    """Per sensor, in units of its residual.

    rate: the baseline's smoothing, 0 where the sensor does not wander.
    gate: the displacement that stops the baseline.
    reach: (sensors, DOUBLINGS); how far the baseline moved, in normal running, within 2**k steps.
    """

    rate: Floats
    gate: Floats
    reach: Floats

    @classmethod
    def none(cls, sensors: int) -> "Wander":
        return cls(np.zeros(sensors), np.full(sensors, np.inf), np.zeros((sensors, DOUBLINGS)))


@kernel
def follow(residual: float, state: Floats, rate: float, gate: float, reach: Floats) -> float:
    """Advance one sensor's baseline, and return the residual from it: NaN while the level is being found."""
    error, seen = residual - state[LEVEL], state[SEEN]
    if seen >= _WARM_UP:
        state[DISPLACEMENT] += DISPLACEMENT_SMOOTHING * (error / np.sqrt(1 + 1 / seen) - state[DISPLACEMENT])
    displacement = abs(state[DISPLACEMENT])
    if state[STOPPED]:
        state[STOPPED] += 1
        wandered = _within(reach, state[STOPPED])
        if displacement < gate / 2 + wandered:
            # Catch up as quickly as the stop has made the level uncertain.
            state[SEEN] = max(_WARM_UP, 1 / (1 / seen + wandered**2))
            state[STOPPED] = state[DISPLACEMENT] = 0
    elif displacement > gate:
        state[STOPPED] = 1
    else:
        state[SEEN] = min(seen + 1, 1 / rate)
        state[LEVEL] += error / state[SEEN]
    return error / np.sqrt(1 + 1 / seen) if seen >= _WARM_UP else np.nan


@kernel
def _within(reach: Floats, steps: float) -> float:
    doubling = min(int(np.log2(steps)), len(reach) - 2)
    return reach[doubling] + (reach[doubling + 1] - reach[doubling]) * (steps / 2**doubling - 1)
