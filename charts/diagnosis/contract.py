"""What a diagnosis is given, and what it must provide."""

from typing import NamedTuple, Protocol

import msgspec
import numpy as np

from stagewatch.charts.core.alarms import Fault
from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitted.line import ModeModel
from stagewatch.charts.models.signatures import DRIFT, KINDS, RAMP

# Beside the signatures' kinds: more noise, and a move too slow for any of them, which only the level shows.
VARIANCE, GRADUAL = len(KINDS), len(KINDS) + 1
FAULTS: tuple[Fault, ...] = (
    *("process_shift", "process_shift", "sensor_bias", "drift", "drift", "spike"),
    *("variance", "drift"),
)
CLOSE_CALL = 2 * np.log(10)  # a rival within odds of ten to one is mentioned


class DiagnosisWindow(NamedTuple):
    """The latest rows of a line, of which the last is number `row`. Arrays are NaN where there was no fresh reading.

    weighted: (rows, sensors), the precision times the one-step residuals.
    levels: (rows, sensors), how far each sensor was from its normal level, in its unit.
    departures: (sensors,), the level chart's statistics over its limit.
    noise: (sensors,), that of the levels, over the history's.
    """

    row: int
    steps: Ints
    weighted: Floats
    levels: Floats
    departures: Floats
    noise: Floats


class Rival(msgspec.Struct, frozen=True):
    """The next best explanation, and by how much it loses, as twice the log odds."""

    variable: int
    kind: int
    margin: float


class Cause(msgspec.Struct, kw_only=True):
    """One faulty variable.

    onset: a step. onset_row, named_row: the rows of the onset, and of the look that first found this cause.
    size: the multiple of the signature of this `kind`. shift: how far the variable has moved, in its unit.
    before: its last deviation from normal before the onset. became: the form that it has taken since its diagnosis.
    diagnosed: its shift at the end of that diagnosis. furthest: the largest move of its level so far, with its sign.
    """

    variable: int
    kind: int
    onset: int
    onset_row: int = msgspec.field(name="began")
    named_row: int = msgspec.field(name="named")
    size: float
    shift: float
    z: float
    rival: Rival | None = None
    became: Fault | None = None
    furthest: float = 0.0
    before: float = 0.0
    diagnosed: float = 0.0

    @property
    def fault(self) -> Fault:
        return self.became or FAULTS[self.kind]

    @property
    def close_rival(self) -> Rival | None:
        return self.rival if self.rival and self.rival.margin < CLOSE_CALL and not self.became else None

    @property
    def shown(self) -> tuple[float, float]:
        """The rows between which the cause began to show. A weak step's onset is vague, and a drift's is early."""
        size, named = max(abs(self.size), 1e-9), max(self.named_row, self.onset_row)
        if self.kind in (DRIFT, RAMP, GRADUAL):
            return min(self.onset_row + 1 / size, named), named
        vagueness = 2 if self.kind == VARIANCE else 8 / size**2
        return self.onset_row - vagueness, min(self.onset_row + vagueness, named)


class Diagnosis(Protocol):
    def __call__(self, model: ModeModel, look: DiagnosisWindow, earlier: list[Cause]) -> list[Cause]:
        """The causes of a signal, likeliest origin first. `earlier` are those of the last look at the same signal."""
