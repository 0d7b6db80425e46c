"""Turning counters, angles and codes into plain readings, and inputs into the terms that a linear model needs."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import kernel, line_of
from stagewatch.charts.core.layout import Sensor

FULL_TURN = 360.0
_LONGEST_REBOOT = 10  # steps; a total that stays where it fell for longer has a rate of 0
_STEADY = 0.5  # the mean resultant length above which an angle keeps to one side of the circle


def drop_bad_values(values: Floats, column: int, sensor: Sensor) -> None:
    """In place. A code is matched in single precision too, since 3.4028235e38 is seldom written out in full."""
    readings = values[:, column]
    bad = np.isclose(readings[:, None], sensor.missing_values, rtol=1e-7, atol=0).any(axis=1)
    if sensor.range:
        bad |= (readings < sensor.range[0]) | (readings > sensor.range[1])
    readings[bad] = np.inf


@kernel
def counter_rates(steps: Ints, values: Floats, columns: Ints, totals: Floats, fallen: Floats) -> None:
    """In place, each counter's rise for a step. `totals` is (lines, counters, 2): the latest, and its step.

    A fall is a reset or a rollover, and gives no rate. But a meter that reboots reads 0 for a while, and then goes on
    from where it was. So `fallen` keeps the total before a fall, and its step, until the counter moves again.
    """
    for t in range(len(values)):
        last, before = totals[line_of(t, len(totals))], fallen[line_of(t, len(totals))]
        for i, j in enumerate(columns):
            total = values[t, j]
            if not np.isfinite(total):
                continue
            rise, since = total - last[i, 0], last[i, 1]
            if rise < 0 and np.isnan(before[i, 0]):
                before[i, 0], before[i, 1] = last[i, 0], since
            elif rise > 0:
                if total >= before[i, 0]:
                    rise, since = total - before[i, 0], before[i, 1]
                before[i, 0], before[i, 1] = np.nan, np.nan
            elif steps[t] - before[i, 1] <= _LONGEST_REBOOT:
                rise = np.nan
            values[t, j] = rise / (steps[t] - since) if rise >= 0 else np.nan
            last[i, 0], last[i, 1] = total, steps[t]


class Angles(NamedTuple):
    """The `columns` that wrap. Each reading is moved by whole turns to lie nearest to its column's `centre`.

    An angle that goes right round has NaN for a centre, and is kept nearest to its last reading.
    """

    columns: Ints
    centres: Floats

    @classmethod
    def of(cls, values: Floats, columns: list[int]) -> "Angles":
        centres = np.full(len(columns), np.nan)
        for i, column in enumerate(columns):
            readings = values[np.isfinite(values[:, column]), column]
            mean = np.exp(2j * np.pi * readings / FULL_TURN).sum() / max(len(readings), 1)
            if abs(mean) > _STEADY:
                centres[i] = np.angle(mean, deg=True) % FULL_TURN
        return cls(np.array(columns, np.int64), centres)

    def start(self) -> Floats:
        return np.nan_to_num(self.centres)[None]

    def unwrapped(self, near: Floats, values: Floats) -> Floats:
        """`near` is the state that `start` gives."""
        return _unwrap(values.copy(), self.columns, self.centres, near) if len(self.columns) else values


@kernel
def _unwrap(values: Floats, columns: Ints, centres: Floats, state: Floats) -> Floats:
    for t in range(len(values)):
        near = state[line_of(t, len(state))]
        for i, j in enumerate(columns):
            if np.isfinite(values[t, j]):
                values[t, j] -= FULL_TURN * np.rint((values[t, j] - near[i]) / FULL_TURN)
                if np.isnan(centres[i]):
                    near[i] = values[t, j]
    return values


class InputTerms(NamedTuple):
    """The model's last columns are functions of an input, which keeps a curved response linear in the sensors.

    Where `exact`, a term is 1 while its input equals `knots`, and else 0. Otherwise it is the excess over the knot.
    mix: (terms, the inputs and their terms). Where a row is not all 0, the excess is that of this sum of them.
    tilt: this share of the excess is taken off again, whatever its sign. A watched sensor's terms have no slope on
    average, so that its fault shows through its own taps, which the diagnosis knows.
    """

    knots: Floats
    exact: Ints
    mix: Floats
    tilt: Floats

    @classmethod
    def none(cls) -> "InputTerms":
        return cls(np.zeros(0), np.zeros(0, np.int64), np.zeros((0, 0)), np.zeros(0))

    def apply(self, fresh: Floats) -> None:
        """In place, on (steps, the model's columns)."""
        if len(self.knots):
            _terms(fresh, self.knots, self.exact, self.mix, self.tilt)


@kernel
def _terms(fresh: Floats, knots: Floats, exact: Ints, mix: Floats, tilt: Floats) -> None:
    first_term, first_input = fresh.shape[1] - len(knots), fresh.shape[1] - mix.shape[1]
    for row in fresh:
        for i in range(len(knots)):
            excess = row[first_term + i] - knots[i]
            row[first_term + i] = 1 - np.sign(abs(excess)) if exact[i] else np.maximum(excess, 0.0) - tilt[i] * excess
        for i in range(len(mix)):
            total, is_mixed = 0.0, False
            for j in range(mix.shape[1]):
                if mix[i, j]:
                    total, is_mixed = total + mix[i, j] * row[first_input + j], True
            if is_mixed:
                row[first_term + i] = np.maximum(total - knots[i], 0.0)
