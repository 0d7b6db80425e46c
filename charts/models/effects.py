"""What a move of one sensor does to the errors of the others."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.core.samples import Taps
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.levels import LevelModel

_MARGIN = 3.0  # times the cascade's gain, which noise in the sensors makes too small
_STEEPEST = 2.0  # times the ratio of two sensors' deviations; a near random walk has a gain that means nothing
_LEAK = 0.25  # of a level model's weight, which holds less well far from the history
# No model is exact, so a share of a fault leaks into other variables: at most the first into those that the model
# ties to it, and the second into any that are not upstream.
_LEAK_NEAR, _LEAK_FAR = 0.25, 0.04


class Effects(NamedTuple):
    """Each is (sensors, sensors): the row's level error for a unit move of the column's sensor, in their units.

    bias: if only the instrument has moved. low, high: the least and the most, whether or not the others follow.
    """

    bias: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, cascade: Cascade, levels: LevelModel, deviation: Floats) -> "Effects":
        """`deviation` is that of each sensor's readings."""
        own, scale = np.eye(cascade.sensors), cascade.scale[: cascade.sensors]
        bias = own - among_sensors(levels.taps, cascade.sensors)
        steady = np.linalg.inv(1.001 * own - among_sensors(cascade.taps, cascade.sensors))
        steepest = _STEEPEST * np.outer(deviation, 1 / deviation)
        gains = np.clip(_MARGIN * steady / np.diag(steady) * np.outer(scale, 1 / scale), -steepest, steepest)
        followed = bias @ (own + gains * (cascade.depths[:, None] > cascade.depths))
        np.fill_diagonal(followed, 1)
        leak = _LEAK * np.abs(bias - own)
        return cls(bias, np.min([bias, own, followed], axis=0) - leak, np.max([bias, own, followed], axis=0) + leak)


def among_sensors(taps: Taps, sensors: int) -> Floats:
    """(sensors, sensors): the weight of the column's sensor in the row's prediction, over all lags."""
    weights, read = np.zeros((sensors, sensors)), taps.column < sensors
    np.add.at(weights, (taps.row[read], taps.column[read]), taps.weight[read])
    return weights


def leaks(cascade: Cascade) -> Floats:
    """(variables, variables): the share of a fault in the column's variable that may show in the row's."""
    reference = cascade.reference
    unit = np.sqrt(np.diag(reference.precision))
    ties = np.abs(reference.precision) / np.outer(unit, unit)
    np.add.at(ties, (reference.taps.row, reference.taps.column), np.abs(reference.taps.weight))
    depth = cascade.depths
    shares = np.minimum(ties / 2, _LEAK_NEAR) + _LEAK_FAR * (depth[:, None] >= depth)
    np.fill_diagonal(shares, 0)
    return shares
