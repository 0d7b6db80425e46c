"""Which sensors have moved, when some are off their fitted levels only because of others.

As in a diagnosis, the likeliest origin is taken, what it explains is subtracted, and the rest is looked at again.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import CLOSE_CALL
from stagewatch.charts.fitted.line import LineModel


class Origin(NamedTuple):
    """sensor: the one that moved. witness: the one that showed it most plainly. explains: all that it has displaced.

    weights: its displacement is their product with all the sensors'. rival: one that would explain nearly as much.
    """

    sensor: int
    witness: int
    explains: list[int]
    weights: Floats
    rival: "Origin | None" = None


def origins(line: LineModel, levels: Floats, named: list[int], witnesses: list[int]) -> list[Origin]:
    """`levels` are the displacements, NaN where unknown. Those of open episodes count down to half of the limit."""
    limit, effects = line.trend.limit, line.lasting_effects
    left, precision = np.nan_to_num(levels), np.isfinite(levels) * (limit / 5) ** -2.0
    needed, free, found = limit.copy(), np.isfinite(levels), list[Origin]()
    needed[named + witnesses] = limit[named + witnesses] / 2
    while (excess := free * np.abs(left) / needed).max() > 1:
        witness = int(excess.argmax())
        suspects = np.flatnonzero(free & ((effects.low[witness] != 0) | (effects.high[witness] != 0)))

        # If the instrument has drifted, the level model says exactly what that does to the others.
        bias = effects.bias[:, suspects]
        estimators = bias * precision[:, None] / np.maximum(precision @ bias**2, 1e-300)
        as_bias = precision @ (left[:, None] ** 2 - (left[:, None] - bias * (left @ estimators)) ** 2)
        # If the process has, the others follow by a gain that is only roughly known. Normal wander has no such effect.
        beyond = np.sign(left[suspects]) * np.maximum(np.abs(left[suspects]) - limit[suspects] / 2, 0)
        rest = _unexplained(left[:, None], effects.low[:, suspects], effects.high[:, suspects], beyond)
        rest[suspects, np.arange(len(suspects))] = 0
        as_process = precision @ (left[:, None] ** 2 - rest**2)

        evidence = np.maximum(as_bias, as_process)
        ranked = np.argsort(-(evidence + CLOSE_CALL * np.isin(suspects, named)), kind="stable")[:2]
        # One that has kept within its own range can only be measured by the others.
        is_plain = (as_process >= as_bias) | (np.abs(left[suspects]) > limit[suspects])
        weights = [np.arange(len(left)) == suspects[i] if is_plain[i] else estimators[:, i] for i in ranked]
        sensor, rival = int(suspects[ranked[0]]), None
        rest = _unexplained(left, effects.low[:, sensor], effects.high[:, sensor], left @ weights[0])
        explains = np.flatnonzero(np.abs(left - rest) > limit / 4).tolist()
        if len(ranked) > 1 and evidence[ranked[0]] - evidence[ranked[1]] < CLOSE_CALL:
            rival = Origin(int(suspects[ranked[1]]), witness, [], 1.0 * weights[1])
        witness = witness if witness in explains else sensor
        found.append(Origin(sensor, witness, explains, 1.0 * weights[0], rival))
        left, free[sensor] = rest, False
    return found


def _unexplained(levels: Floats, low: Floats, high: Floats, size: Floats | float) -> Floats:
    """What is left of `levels` by an origin of this `size`, whose effects for each unit are from `low` to `high`."""
    ends = low * size, high * size
    return levels - np.clip(levels, np.minimum(*ends), np.maximum(*ends))
