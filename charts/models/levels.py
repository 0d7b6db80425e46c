"""The level model: each sensor from the inputs and the stages upstream, with no regard to its own past.

A one-step model follows a slow fault, and so predicts it away. This one does not.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import clip, kernel, line_of
from stagewatch.charts.core.samples import Taps
from stagewatch.charts.models import baseline
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.contract import Readings

SLOW_RATE = 1 / 256  # of a wandering level's baseline, which must not follow a slow fault
_SETTLING_STEPS = 30  # that a plant is given to follow its inputs
_LONGEST_LAG = 1e3  # deviations; however far a prediction leaps, its lag is forgotten in a bounded time
_LARGEST = 1e30  # within single precision


class LevelResiduals(NamedTuple):
    """As `Residuals`, with the variance that moving or unread predictors add to each error."""

    errors: Floats
    standard: Floats
    variances: Floats


@dataclass(frozen=True)
class LevelModel:
    """taps, intercept: each sensor's prediction, in its own unit. No tap has a lag.

    scale, wander: as in `Cascade`.
    lag_error: the error to expect, in units of `scale`, for each unit that the prediction has lately moved.
    stale_error: for each tap, the error to expect once its column has gone unread.
    """

    taps: Taps
    intercept: Floats
    scale: Floats
    lag_error: Floats
    stale_error: Floats
    wander: Wander

    def start(self) -> Arrays:
        return {
            "last": np.full((1, len(self.taps.row)), np.nan),
            "unread": np.zeros((1, len(self.taps.row)), np.int64),
            "recent": np.full((1, len(self.scale)), np.nan),
            "baseline": self.wander.start(),
        }

    def errors(self, state: Arrays, readings: Readings) -> tuple[Floats, Floats]:
        """The errors, and the variance that moving or unread predictors add to each, in units of `scale`."""
        taps = self.taps
        return _errors(
            readings.values,
            readings.judged,
            (taps.row, taps.column, taps.weight, self.stale_error),
            (self.intercept, self.scale, self.lag_error),
            (state["last"], state["unread"], state["recent"]),
        )

    def residuals(self, state: Arrays, readings: Readings, pace: Ints) -> LevelResiduals:
        errors, variances = self.errors(state, readings)
        standard = baseline.standardise(errors, variances, readings.steps, state["baseline"], self.wander, pace)
        return LevelResiduals(errors, standard, variances)

    def replace_reading(self, state: Arrays, sensor: int, value: float) -> None:
        """Take `value` for the sensor's last reading, and one that is long out of date."""
        reads = self.taps.column == sensor
        state["last"][:, reads], state["unread"][:, reads] = value, _SETTLING_STEPS
        state["recent"][:, self.taps.row[reads]] = np.nan


@kernel
def _errors(
    values: Floats,
    judged: Flags,
    taps: tuple[Ints, Ints, Floats, Floats],
    sensors: tuple[Floats, Floats, Floats],
    state: tuple[Floats, Ints, Floats],
) -> tuple[Floats, Floats]:
    row, column, weight, stale_error = taps
    intercept, scale, lag_error = sensors
    last, unread, recent = state
    errors, variances = np.empty((len(values), len(scale))), np.empty((len(values), len(scale)))
    predictions = np.empty(len(scale))
    for t in range(len(values)):
        i = line_of(t, len(recent))
        for j in range(len(scale)):
            predictions[j], variances[t, j] = intercept[j], 0.0
        for tap in range(len(row)):
            own, value = np.uint64(row[tap]), values[t, np.uint64(column[tap])]
            if np.isnan(value):
                unread[i, tap] += 1
                variances[t, own] += stale_error[tap] ** 2 * min(unread[i, tap] / _SETTLING_STEPS, 1.0)
            else:
                last[i, tap], unread[i, tap] = clip(value, _LARGEST), 0
            predictions[own] += weight[tap] * last[i, tap]
        for j in range(len(scale)):
            before = predictions[j] if np.isnan(recent[i, j]) else recent[i, j]
            lag = clip(predictions[j] - before, _LONGEST_LAG * scale[j])
            recent[i, j] = predictions[j] - lag * (1 - 1 / _SETTLING_STEPS)
            variances[t, j] += (lag * lag_error[j]) ** 2
        for j in range(len(scale)):
            errors[t, j] = clip((values[t, j] - predictions[j]) / scale[j], _LARGEST)
        if not judged[t]:
            errors[t].fill(np.nan)
    return errors, variances
