"""What a monitor returns for a block of steps."""

from typing import NamedTuple

from stagewatch.charts.core.alarms import Alarm, Fault
from stagewatch.charts.core.arrays import Flags, Floats, Ints

# Why a step was not watched. A plant counts as stopped until it has settled after a start.
UNWATCHED = ("", "stopped", "paused", "changing_mode", "unknown_mode")
WATCHED, STOPPED, PAUSED, CHANGING_MODE, IN_UNKNOWN_MODE = range(len(UNWATCHED))


class FittedCause(NamedTuple):
    """`variable` is a sensor's name, and `share` its part of the evidence.

    footprint: the fault's fitted signature in that sensor's standardised residual, for the steps up to the record's
    own, from the onset or from a bounded time back. For a fault first found as noise, it is the residual's
    standard deviation.
    """

    variable: str
    fault: Fault
    onset_step: int
    shift: float
    share: float
    footprint: Floats


class Explanation(NamedTuple):
    """The workings behind one raised or updated process record."""

    id: str
    time_step: int
    causes: tuple[FittedCause, ...]
    runner_up: str


class Evidence(NamedTuple):
    """Each (steps, sensors): the readings, their fitted levels, and the standardised one-step residuals.

    spread: the standard deviation of a healthy reading about its fitted level.
    """

    values: Floats
    expected: Floats
    residuals: Floats
    explanations: list[Explanation]
    spread: Floats


class Result(NamedTuple):
    """alarms: in time order. The arrays have a row for each of `steps`.

    signal: a chart is above its limit, an open fault still shows plainly, or a sensor is stuck.
    alarm: a process episode is open.
    statistics: (steps, charts). stage_scores: (steps, charts, stages). Both are NaN while the line is unwatched, and
    so are the scores of a stage that the chart does not watch, or that has stopped by itself.
    modes: (steps,), each step's place in the line model's `mode_names`, or -1; None where the plant has one mode.
    moved: (sensors,), how far each sensor is from its fitted level after these steps, in its unit.
    unwatched: (steps,), each step's place in `UNWATCHED`; None where all were watched.
    """

    alarms: list[Alarm]
    steps: Ints
    signal: Flags
    alarm: Flags
    statistics: Floats
    stage_scores: Floats
    evidence: Evidence | None
    modes: Ints | None = None
    moved: Floats | None = None
    unwatched: Ints | None = None
