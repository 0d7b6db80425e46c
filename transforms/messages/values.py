"""From a value as it was sent to a reading. What a word means depends on the sensor."""

import math
from typing import Any

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, Sensor
from stagewatch.charts.core.states import SWITCH_WORDS, state_code, state_reading
from stagewatch.transforms.messages.fields import UNSENT, Enumerated, number


class Meaning:
    """How one column's values are read.

    A state may be any word. An input, or the tag of `running_when`, may be a switch's word such as ON. From any
    other sensor a word is a bad value, since `Open` is then a broken thermocouple.
    """

    def __init__(self, layout: Layout | None, sensor: Sensor, is_input: bool) -> None:
        gauges, mode = (layout.gauges, layout.mode) if layout else ((), None)
        gauges = tuple(when for when in gauges if when.sensor == sensor.name)
        is_mode = mode is not None and mode.name == sensor.name
        self.states = sensor.states + tuple(word for when in gauges for word in when.states)
        self.states += mode.states if mode and is_mode else ()
        self._codes = set(map(state_code, self.states))
        self.is_state = sensor.kind == "state" or is_mode or bool(self.states)
        self.takes_words = self.is_state or bool(gauges) or is_input

    def reading(self, value: Any) -> float:
        """A number or BAD, or NaN for what was not sent."""
        if type(value) is float:
            return value if math.isfinite(value) else BAD
        if value is UNSENT:
            return math.nan
        if isinstance(value, Enumerated):
            codes = (state_code(word) for word in (value.text, value.name) if word)
            return next((code for code in codes if code in self._codes), number(value.number))
        if isinstance(value, bytes):
            value = value.decode(errors="replace")
        if not (self.takes_words and isinstance(value, str)):
            return number(value)
        if not self.is_state:
            return SWITCH_WORDS.get(value.strip().rstrip(".").casefold(), number(value))
        code = state_reading(value, self.states)
        return code if math.isfinite(code) else BAD


def meanings(layout: Layout) -> list[Meaning]:
    """One for each of the layout's columns. Archives and Beam rows use them too, so a word means one thing in all."""
    watched = len(layout.sensors)
    return [Meaning(layout, column, index >= watched) for index, column in enumerate(layout.columns)]
