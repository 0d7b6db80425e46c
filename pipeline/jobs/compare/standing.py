"""The faults and the wear that still stand when the data ends, and which of them a new model takes for normal."""

from collections.abc import Collection
from typing import NamedTuple

from stagewatch.charts.core.alarms import Alarm, FaultyVariable
from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.pipeline.results import sentences

_STILL_SEEN = 0.75  # of a change, that the new model must show


class Standing:
    """Follows one model's episodes through the data."""

    def __init__(self, model: PlantModel) -> None:
        self.model = model
        self._open: dict[str, tuple[int, Alarm]] = {}  # when each was raised, and its latest record
        self._spans: dict[str, tuple[int, int]] = {}

    def add(self, line: str, result: Result) -> None:
        if len(result.steps):
            first, last = (int(step) * self.model.layout.period_ms for step in result.steps[[0, -1]])
            self._spans[line] = self._spans.get(line, (first,))[0], last
        for alarm in result.alarms:
            raised, _ = self._open.pop(alarm.id, (parse_instant(alarm.time), alarm))
            if alarm.event != "cleared" and alarm.category != "data" and alarm.variables:
                self._open[alarm.id] = raised, alarm

    def changes(self) -> dict[tuple[str, str], FaultyVariable]:
        """By line and sensor: each open trend, and each process episode that has been open for half of the data."""
        lasting = [
            alarm
            for raised, alarm in self._open.values()
            if alarm.category == "trend" or 2 * raised < sum(self._spans[alarm.line])
        ]
        lasting.sort(key=lambda alarm: alarm.category == "trend")  # which has the whole size
        return {(alarm.line, alarm.variables[0].name): alarm.variables[0] for alarm in lasting}


class Learned(NamedTuple):
    """`variable` is as the old model sees it, and `left` is the shift that the new one shows."""

    line: str
    variable: FaultyVariable
    left: float

    @property
    def sentence(self) -> str:
        variable, place = self.variable, f" on {self.line}" * (self.line != DEFAULT_LINE)
        seen = f"shows only {sentences.signed(self.left, variable.unit)}" if self.left else "takes that for normal"
        size = f" by {sentences.signed(variable.shift, variable.unit)}" * bool(variable.shift)
        return f"{variable.name}{place} is off the old model's normal{size}, and the new model {seen}."


def learned_as_normal(old: Standing, new: Standing, accepted: Collection[tuple[str | None, str]]) -> list[Learned]:
    """Of the sensors that the new model still watches. `accepted` is as for `run_compare`."""
    after, watched, found = new.changes(), {sensor.name for sensor in new.model.layout.sensors}, []
    for (line, name), variable in old.changes().items():
        if name in watched and (line, name) not in accepted and (None, name) not in accepted:
            left = after.get((line, name))
            if left is None or (variable.shift and left.shift / variable.shift < _STILL_SEEN):
                found.append(Learned(line, variable, left.shift if left else 0.0))
    return found
