"""Sensors that read on another scale than in the history, as after a change of unit.

Such a sensor no longer moves with the others as the model expects, so each normal swing of the plant would be a signal.
Its readings are left out until they are back in its range, and a data episode says so.
"""

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.monitor.conditions import OFF_SCALE, Condition, Conditions
from stagewatch.charts.monitor.scoring import Scorer

_OTHER_SCALE = 0.4  # the least share by which the readings differ from the history's
_UNIT = 8.0  # a sudden change by this factor is the instrument's, whatever its diagnosis
_TIED = 0.3  # correlation


class OffScale:
    def __init__(self, scorer: Scorer, conditions: Conditions) -> None:
        self._scorer, self._conditions = scorer, conditions

    @property
    def sensors(self) -> list[int]:
        return [each.subject for each in self._conditions.state.present if each.kind == OFF_SCALE]

    def explains(self, signal: Cause, move: Cause) -> bool:
        """Whether this signal would follow if an earlier `move` were a change of gain. That sensor is then left out."""
        model, k, j = self._scorer.model, signal.variable, move.variable
        low, high, reading = model.sizes.low, model.sizes.high, self._scorer.latest(j)[0]
        if j in self.sensors or low[j] * high[j] <= 0 or low[j] == high[j] or self._is_near(j, np.array(reading)):
            return False
        usual = float(low[j] + high[j]) / 2
        gain, is_tied = reading / usual, model.readers[k, j] or model.readers[j, k]
        is_tied |= abs(model.cascade.correlation[j, k]) > _TIED
        # Wear may take a sound sensor as far, and must stay watched.
        is_bias = move.fault == "sensor_bias" and not move.close_rival and abs(gain - 1) > _OTHER_SCALE
        is_instrument = abs(move.shift) > abs(reading - usual) / 2 and (is_bias or not 1 / _UNIT < gain < _UNIT)
        if not (is_tied and is_instrument and abs(signal.shift) < abs(gain - 1) * (high[k] - low[k])):
            return False
        self._conditions.begin(Condition(OFF_SCALE, j, move.onset, gain))
        self._scorer.replace_reading(j, usual)
        return True

    def hide(self, values: Floats) -> int:
        """Blank these sensors in the rows before one of them is back, and return how many rows that is."""
        for j in self.sensors:
            if self._is_near(j, values[0, j]):
                self._conditions.end((OFF_SCALE,), j)
        sensors = self.sensors
        rows = min((int(np.r_[self._is_near(j, values[:, j]), True].argmax()) for j in sensors), default=len(values))
        values[:rows, sensors] = np.nan
        return rows

    def _is_near(self, sensor: int, readings: Floats) -> np.ndarray:
        """Within the normal range, or outside it by less than its width and than would mean another scale."""
        low, high = self._scorer.model.sizes.low[sensor], self._scorer.model.sizes.high[sensor]
        margin = min(high - low, _OTHER_SCALE * min(abs(low), abs(high)))
        return np.asarray((readings >= low - margin) & (readings <= high + margin))
