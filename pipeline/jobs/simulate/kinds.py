"""Gives simulated readings the kinds of tag and the modes that the plant file names."""

import zlib

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.layout import Layout, Sensor
from stagewatch.charts.core.states import state_code

_MODE_STEPS = 600
_STATE_STEPS = 100
_USUAL_LEVEL = 100.0, 1.0
_MODE_OFFSET = 10.0  # deviations of the noise, at most
_MODE_GAIN = 2.0  # a factor either way, at most


def levels(layout: Layout) -> dict[str, tuple[float, float]]:
    """The mean and the noise's deviation of each tag that must stay within a range."""
    gauges = {when.sensor for when in layout.gauges}
    ranges = {tag.name: tag.range for tag in layout.columns if tag.range and tag.name not in gauges}
    return {name: ((low + high) / 2, (high - low) / 200) for name, (low, high) in ranges.items()}


def is_state(layout: Layout, tag: Sensor) -> bool:
    return tag.kind == "state" or bool(layout.mode and layout.mode.name == tag.name)


class TagShaper:
    """Takes one line's blocks of plain readings, in order."""

    def __init__(self, layout: Layout) -> None:
        self._layout, self._levels = layout, levels(layout)
        self._rows = 0
        self._totals = np.zeros(len(layout.columns))

    def shape(self, values: Floats) -> Floats:
        layout, rows = self._layout, self._rows + np.arange(len(values))
        self._rows += len(values)
        values, missing = values.copy(), np.isnan(values)
        for column, tag in enumerate(layout.columns):
            if is_state(layout, tag):
                values[:, column] = self._states(tag, rows)
                continue
            if layout.mode and tag in layout.sensors:
                values[:, column] = self._in_modes(tag, values[:, column], self._states(layout.mode, rows))
            if tag.kind == "counter":
                values[:, column] = (
                    self._totals[column] + np.nan_to_num(values[:, column], nan=_USUAL_LEVEL[0]).cumsum()
                )
                self._totals[column] = values[-1, column]
        return np.where(missing, np.nan, values)

    def _states(self, tag: Sensor, rows: Ints) -> Floats:
        """Each state has its turn, but the plant never stops."""
        mode = self._layout.mode
        running = next((when.states for when in self._layout.gauges if when.sensor == tag.name), ())
        codes = np.array([state_code(word) for word in running or tag.states] or [1.0, 0.0])
        return codes[rows // (_MODE_STEPS if mode and mode.name == tag.name else _STATE_STEPS) % len(codes)]

    def _in_modes(self, sensor: Sensor, readings: Floats, modes: Floats) -> Floats:
        """A mode's level and gain follow from its name and the sensor's, as the plant's coefficients do."""
        if any(when.sensor == sensor.name for when in self._layout.gauges):
            return readings
        mean, deviation = self._levels.get(sensor.name, _USUAL_LEVEL)
        for code in np.unique(modes):
            offset, power = np.random.default_rng(zlib.crc32(f"{sensor.name} {code}".encode())).uniform(-1, 1, 2)
            shaped = mean + _MODE_OFFSET * offset * deviation + _MODE_GAIN**power * (readings - mean)
            readings = np.where(modes == code, shaped, readings)
        return readings
