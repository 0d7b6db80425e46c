"""What the records of one line's episodes have in common."""

import hashlib
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import msgspec

from stagewatch.charts.core.alarms import Alarm, Fault, FaultyVariable, Reason
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.diagnosis.sentences import LocalNow, Place
from stagewatch.charts.fitted.model import PlantModel

_ENDINGS: dict[Reason, str] = {
    "normal": "Back to normal",
    "accepted": "Accepted as the new normal",
    "stopped": "The plant has stopped",
    "paused": "Watching has been paused",
    "new_model": "Closed because the model was replaced",
}


class Records:
    """Writes records, and gathers them in `alarms` with their steps. `mode` gives the number of the present mode."""

    def __init__(self, model: PlantModel, line: str, mode: Callable[[], int]) -> None:
        self.layout, self._model_id, self._line = model.layout, model.id, line
        self.fitted, self._mode = model.for_line(line), mode
        self._zone = model.timezone
        self.alarms: list[tuple[int, Alarm]] = []

    def take(self) -> list[Alarm]:
        """The records so far, in time order."""
        told, self.alarms = self.alarms, []
        return [record for _, record in sorted(told, key=lambda entry: entry[0])]

    @cached_property
    def places(self) -> list[Place]:
        """Of the watched variables."""
        every = [
            Place(sensor.name, sensor.unit, stage.name, k, sensor.operating_limits)
            for k, stage in enumerate(self.layout.stages)
            for sensor in stage.sensors
        ]
        return [every[column] for column in self.fitted.watched_columns]

    def time(self, step: int) -> str:
        return format_instant(step * self.layout.period_ms)

    def local(self, instant: str) -> LocalNow:
        return LocalNow(instant, self._zone)

    def variable(
        self, sensor: int, fault: Fault, onset: int, shift: float, expected: float, level: float | None = None
    ) -> FaultyVariable:
        """`level` is how far the reading is from the `expected` one, where that is not the `shift`."""
        place, shift = self.places[sensor], rounded(shift)
        decimals = 3 - math.floor(math.log10(abs(shift) or self.fitted.usual.levels.scale[sensor]))
        actual, expected = (round(float(expected + move), decimals) for move in (shift if level is None else level, 0))
        return FaultyVariable(place.name, place.stage, shift, place.unit, fault, self.time(onset), actual, expected)

    def record(self, key: tuple[str | int, ...], **fields: Any) -> Alarm:
        """`key` makes the id, with the plant's and the line's names."""
        plant, modes = self.layout.plant, self.fitted.mode_names
        episode_id = hashlib.sha256(msgspec.json.encode((plant, self._line, *key))).hexdigest()[:16]
        fields = {"charts": (), "mode": modes[self._mode()] if modes else None} | fields
        return Alarm(id=episode_id, plant=plant, line=self._line, model=self._model_id, **fields)


def cleared(last: Alarm, time: str, reason: Reason, has_trend: bool = False) -> Alarm:
    """The record that ends an episode. It repeats the last diagnosis."""
    message = (
        f"{'Its trend episode follows it from here on' if has_trend else _ENDINGS[reason]}. It was: {last.message}"
    )
    return msgspec.structs.replace(last, event="cleared", time=time, reason=reason, message=message)


def rounded(value: float, digits: int = 4) -> float:
    return float(f"{value:.{digits}g}")
