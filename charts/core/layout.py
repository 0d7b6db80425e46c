"""What the statistics know of a plant, and how it is to be fitted. Light to import."""

from collections import Counter
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any, Literal

import msgspec

from stagewatch.charts.core.errors import InputError

DEFAULT_LINE = "main"  # the line of data that names none
SensorKind = Literal["reading", "counter", "angle", "state"]


class Sensor(msgspec.Struct, frozen=True):
    """One measured variable.

    on_change: it is sent only when it changes, and its last value is held.
    kind: a counter's rate is watched, an angle wraps at 360, and a state is one of a few words or numbers.
    range, missing_values: readings outside the range, or equal to one of these codes, are bad values.
    min_shift: the smallest move worth an alarm, in its unit; None leaves that to `fit`.
    states: the words of a state, by which alarms name it.
    operating_limits: where it must not go; either may be None. A trend episode forecasts when it will get there.
    formula: it is not read, but worked out from other tags.
    """

    name: str
    unit: str = ""
    description: str = ""
    on_change: bool = False
    kind: SensorKind = "reading"
    range: tuple[float, float] | None = None
    missing_values: tuple[float, ...] = ()
    min_shift: float | None = None
    states: tuple[str, ...] = ()
    operating_limits: tuple[float | None, float | None] = (None, None)
    formula: str = ""

    @property
    def operands(self) -> list[str]:
        """The tags that its formula reads."""
        if not self.formula:
            return []
        from stagewatch.charts.core.formulas import formula

        return formula(self.formula).tags


class RunningWhen(msgspec.Struct, frozen=True):
    """The plant or stage runs while `sensor` is within these bounds, or in one of these `states`.

    It is watched from `settle_steps` after a start.
    """

    sensor: str
    above: float | None = None
    below: float | None = None
    settle_steps: int = 0
    states: tuple[str, ...] = ()


class Stage(msgspec.Struct, frozen=True):
    """`after` names the stages that feed this one, and `delay_steps` is the transport time from them.

    running_when: for a stage that stops by itself.
    """

    name: str
    sensors: tuple[Sensor, ...]
    after: tuple[str, ...] = ()
    delay_steps: int = 0
    running_when: RunningWhen | None = None


class Layout(msgspec.Struct, frozen=True):
    """A plant's stages and sensors. `after` holds no cycle. `inputs` explain the sensors and are never alarmed on.

    mode: the tag whose value names the operating mode.
    """

    plant: str
    period_ms: int
    stages: tuple[Stage, ...]
    inputs: tuple[Sensor, ...] = ()
    running_when: RunningWhen | None = None
    mode: Sensor | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.period_ms, Real) or self.period_ms < 1 or self.period_ms % 1:
            raise InputError(f"period_ms is a whole number of milliseconds, not {self.period_ms!r}")
        _refuse_others(self.stages, Stage, "stages")
        _refuse_others(self.inputs, Sensor, "inputs")
        for stage in self.stages:
            _refuse_others(stage.sensors, Sensor, f"the sensors of {stage.name!r}")
            _refuse_others(stage.after, str, f"`after` of {stage.name!r}")
        if not self.sensors:
            raise InputError("a layout needs at least one stage with a sensor")
        for what, named in (("stages", self.stages), ("sensors or inputs", (*self.sensors, *self.inputs))):
            name, count = Counter(each.name for each in named).most_common(1)[0]
            if count > 1:
                raise InputError(f"{count} {what} are called {name!r}")
        later = {tag.name for tag in (*self.sensors, *self.inputs) if tag.formula}
        for tag in (*self.inputs, *self.sensors):
            if unknown_yet := later.intersection(tag.operands):
                raise InputError(f"the formula of {tag.name!r} needs {min(unknown_yet)!r} to be worked out before it")
            later.discard(tag.name)
        feeds = {stage.name: stage.after for stage in self.stages}
        if unknown := [(stage, name) for stage, after in feeds.items() for name in after if name not in feeds]:
            raise InputError("the stage {!r} comes after {!r}, which is no stage".format(*unknown[0]))
        try:
            TopologicalSorter(feeds).prepare()
        except CycleError as error:
            raise InputError(f"the stages form a cycle: {' -> '.join(map(repr, error.args[1]))}") from None

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        """The watched sensors, stage by stage."""
        return tuple(sensor for stage in self.stages for sensor in stage.sensors)

    @property
    def columns(self) -> tuple[Sensor, ...]:
        """The columns of every array of readings: the sensors, the inputs, then any other tags that are needed.

        Those are the tags of `running_when`, `mode` and the formulas, in that order. Nothing is read into a formula's.
        """
        columns = self.sensors + self.inputs
        extras = [Sensor(w.sensor, kind="state" if w.states else "reading", states=w.states) for w in self.gauges]
        extras += [self.mode] if self.mode else []
        extras += [Sensor(name) for tag in columns if tag.formula for name in tag.operands]
        by_name = {tag.name: tag for tag in columns} if extras else {}
        for extra in extras:
            by_name.setdefault(extra.name, extra)
        return tuple(by_name.values()) or columns

    @property
    def gauges(self) -> tuple[RunningWhen, ...]:
        """The plant's `running_when`, and then its stages'."""
        return tuple(filter(None, (self.running_when, *(stage.running_when for stage in self.stages))))


def _refuse_others(items: Any, kind: type, what: str) -> None:
    if not isinstance(items, tuple | list | set | frozenset) or not all(isinstance(item, kind) for item in items):
        raise InputError(f"{what} must be a tuple of {kind.__name__}, not {repr(items)[:80]}")


class ChartChoice(msgspec.Struct, frozen=True):
    """A registered chart and its parameters, for the whole line or for one `stage`."""

    type: str
    parameters: dict[str, Any] = {}
    stage: str | None = None


class Exclusion(msgspec.Struct, frozen=True):
    """A period of the history to leave out, ends included, on one line or on all."""

    start_ms: int
    end_ms: int
    line: str | None = None


class FitSettings(msgspec.Struct, frozen=True):
    """`false_alarm_every_ms` is the mean time to a false process alarm, per line, for all charts together.

    accept_after_ms: a change that has lasted this long, and has stopped growing, no longer keeps its alarm open.
    pooled: one model is learned from all the lines of the history, and serves any line.
    """

    false_alarm_every_ms: int = 30 * 86_400_000
    lags: int | Literal["auto"] = "auto"
    charts: tuple[ChartChoice, ...] = tuple(map(ChartChoice, ("cmewma", "glrt", "dispersion", "level")))
    diagnosis: Literal["signatures", "step_down"] = "signatures"
    exclude: tuple[Exclusion, ...] = ()
    accept_after_ms: int | None = None
    pooled: bool = False


def default_max_silence(period_ms: int) -> int:
    """Five periods, and a minute at least."""
    return max(5 * period_ms, 60_000)
