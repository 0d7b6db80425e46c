"""What a residual model is given, and what it gives.

All that a model remembers is in the state that its `start` gives, whose first axis is the lines. Where that has
several, the readings are one step of each.
"""

from typing import NamedTuple

from stagewatch.charts.core.arrays import Flags, Floats, Ints


class Readings(NamedTuple):
    """values: (steps, columns), the watched sensors and then the inputs, NaN where there is no fresh reading.

    restarts: no lag may reach back past this step. judged: other steps only serve as the past of later ones.
    """

    steps: Ints
    values: Floats
    restarts: Flags
    judged: Flags

    def between(self, start: int, end: int) -> "Readings":
        return Readings(self.steps[start:end], self.values[start:end], self.restarts[start:end], self.judged[start:end])


class Residuals(NamedTuple):
    """Each is (steps, sensors), NaN where there is no evidence.

    errors: of the predictions, in units of the model's `scale`. standard: the errors against their baselines.
    """

    errors: Floats
    standard: Floats
