"""The cascade model: each sensor from its own stage's past, the stages upstream and the inputs (Kim 2014, 5.2)."""

from dataclasses import dataclass, replace
from functools import cached_property
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import clip, inlined, inner, kernel
from stagewatch.charts.core.samples import Reference, Taps, complete
from stagewatch.charts.models import baseline
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.contract import Readings, Residuals
from stagewatch.charts.models.tails import compress

_LARGEST = 1e8  # keeps a wild reading from overflowing the charts' single precision
_RESPONSE_STEPS = 2048
_UNKNOWN_INPUT = 4.0  # deviations; the error of an input that has long gone unread lasts, and so weighs more
_SOUND = 1.0  # an error whose prediction may be further out than this says little of the sensor itself
_Equations = tuple[Ints, Ints, Floats, Floats]


@dataclass(frozen=True)
class Cascade:
    """The model's columns are the watched sensors, then the inputs; it works on `(reading - centre) / scale`.

    A sensor's scale is the standard deviation of its residual.
    taps, intercept: each sensor's prediction.
    order: the stages, upstream first.
    held: columns whose last value stands until the next, where others are predicted while they are missing.
    imputation_sd: the most that a predicted value can be wrong, as a long-run standard deviation.
    max_hold_steps: the steps for which a missing sensor holds the charts; after that, they let its evidence fade.
    input_drift: for each input, how much less certain its last value grows with each step that it goes unread.
    wander: see `models.baseline`. compression: see `models.tails`.
    """

    centre: Floats
    scale: Floats
    taps: Taps
    intercept: Floats
    correlation: Floats
    bounds: Ints
    upstream: Ints
    order: Ints
    held: Flags
    imputation_sd: Floats
    max_hold_steps: Ints
    wander: Wander
    compression: Floats
    input_drift: Floats

    @property
    def sensors(self) -> int:
        return len(self.intercept)

    @cached_property
    def reference(self) -> Reference:
        """The residuals' distribution, and how an error in each sensor reaches them."""
        own, taps, read = Taps.identity(self.sensors), self.taps, self.taps.column < self.sensors
        row = np.r_[own.row, taps.row[read]]
        order = np.argsort(row, kind="stable")
        parts = (row, np.r_[own.column, taps.column[read]], np.r_[own.lag, taps.lag[read]])
        error_taps = Taps(*(part[order] for part in (*parts, np.r_[own.weight, -taps.weight[read]])))
        return Reference(self.correlation, self.bounds, error_taps, self.upstream)

    @cached_property
    def depths(self) -> Ints:
        """For each sensor, the number of stages on the longest path to its own."""
        depths = np.zeros(len(self.order), np.int64)
        for k in self.order:
            depths[k] = ((depths + 1) * self.upstream[k]).max()
        return np.repeat(depths, np.diff(self.bounds))

    @cached_property
    def _equations(self) -> _Equations:
        """Where each sensor's taps begin, how far back each reads in the flat array of values, and the weights."""
        first = np.searchsorted(self.taps.row, np.arange(self.sensors + 1))
        back = (self.taps.lag + 1) * len(self.centre) - self.taps.column
        return first.astype(np.uint64), back.astype(np.uint64), self.taps.weight, self.intercept

    def start(self) -> Arrays:
        past = (1, max(self.taps.lag.max(initial=0), 1), len(self.centre))
        return {
            "values": np.zeros(past),
            "sds": np.full(past, np.inf),
            "absent": np.zeros((1, self.sensors), np.int64),
            "baseline": self.wander.start(),
        }

    def residuals(self, state: Arrays, readings: Readings, pace: Ints) -> Residuals:
        memory = (state["values"], state["sds"], state["absent"], state["baseline"])
        errors, standard = _residuals(readings, self._columns, self._equations, self._stages, self.wander, pace, memory)
        return Residuals(errors, compress(standard, self.compression))

    def replace_reading(self, state: Arrays, sensor: int, value: float) -> None:
        """Take `value` for the sensor's past readings, and as no more than an estimate."""
        state["values"][..., sensor] = (value - self.centre[sensor]) / self.scale[sensor]
        state["sds"][..., sensor] = np.maximum(state["sds"][..., sensor], self.imputation_sd[sensor])

    @cached_property
    def _columns(self) -> "_Columns":
        drift = np.r_[np.zeros(self.sensors), self.input_drift]
        return _Columns(self.centre, self.scale, self.held, self.imputation_sd, self.max_hold_steps, drift)

    @cached_property
    def _stages(self) -> "_Stages":
        return _Stages(self.order, self.bounds, self.reference.precision, self._sequence)

    @cached_property
    def _sequence(self) -> Ints:
        """The sensors stage by stage, each after those of its stage whose present value it is predicted from."""
        stage, taps = np.repeat(np.arange(len(self.order)), np.diff(self.bounds)), self.taps
        sorter = TopologicalSorter[int](dict.fromkeys(range(self.sensors), ()))
        for tap in np.flatnonzero((taps.lag == 0) & (taps.column < self.sensors)):
            if stage[taps.row[tap]] == stage[taps.column[tap]]:
                sorter.add(int(taps.row[tap]), int(taps.column[tap]))
        return np.array(sorted(sorter.static_order(), key=stage.__getitem__), np.int64)

    def response(self, sensor: int, age: int, ramp: bool = False) -> float:
        """How far a unit step or ramp in a sensor's own equation has moved that sensor, `age` steps after it began."""
        if sensor not in self._responses:
            shape = int(self.taps.lag.max(initial=0)) + 2, len(self.centre)
            self._responses[sensor] = _step_response(sensor, *shape, self._equations, self._stages)
        path = self._responses[sensor][: age + 1]
        return float(path.sum() + path[-1] * (age + 1 - len(path)) if ramp else path[-1])

    @cached_property
    def _responses(self) -> dict[int, Floats]:
        return {}

    def rescaled(self, factors: Floats) -> "Cascade":
        """The same model with each sensor's scale multiplied by its factor."""
        every = np.r_[factors, np.ones(len(self.centre) - self.sensors)]
        taps = replace(self.taps, weight=self.taps.weight * every[self.taps.column] / every[self.taps.row])
        shrunk = {name: getattr(self, name) / factors for name in ("intercept", "imputation_sd")}
        return replace(self, scale=self.scale * every, taps=taps, **shrunk)


@inlined
def _predict(values: Floats, end: int, sensor: int, equations: _Equations) -> float:
    """`end` is the index after the current step in the flat `values`."""
    first, back, weight, intercept = equations
    total = intercept[sensor]
    for tap in range(first[sensor], first[sensor + 1]):
        total += weight[tap] * values[np.uint64(end) - back[tap]]
    return total


class _Columns(NamedTuple):
    centre: Floats
    scale: Floats
    held: Flags
    imputation_sd: Floats
    max_hold_steps: Ints
    drift: Floats


class _Stages(NamedTuple):
    order: Ints
    bounds: Ints
    precision: Floats
    sequence: Ints


class _Memory(NamedTuple):
    """values, sds: (the past and a block's steps, columns). errors, standard: the block's `Residuals`."""

    values: Floats
    sds: Floats
    absent: Ints
    baselines: Floats
    errors: Floats
    standard: Floats


@kernel
def _residuals(
    readings: Readings,
    columns: _Columns,
    equations: _Equations,
    stages: _Stages,
    wander: Wander,
    pace: Ints,
    state: tuple[Floats, Floats, Ints, Floats],
) -> tuple[Floats, Floats]:
    (rows, width), (lines, past, _) = readings.values.shape, state[0].shape
    errors, standard, each = np.empty((rows, len(pace))), np.empty((rows, len(pace))), rows // lines
    for i in range(lines):
        a, b = i * each, (i + 1) * each
        values, sds = np.empty((past + each, width)), np.zeros((past + each, width))
        memory = _Memory(values, sds, state[2][i], state[3][i], errors[a:b], standard[a:b])
        own = Readings(readings[0][a:b], readings[1][a:b], readings[2][a:b], readings[3][a:b])
        _run_line(own, columns, equations, stages, wander, pace, memory, state[0][i], state[1][i])
    return errors, standard


@inner
def _run_line(
    readings: Readings,
    columns: _Columns,
    equations: _Equations,
    stages: _Stages,
    wander: Wander,
    pace: Ints,
    memory: _Memory,
    past_values: Floats,
    past_sds: Floats,
) -> None:
    values, sds, absent, baselines, errors, standard = memory
    (steps, width), sensors, past = readings.values.shape, len(absent), len(past_values)
    flat, inverse = values.reshape(-1), 1 / columns.scale
    (rate, overall), levels = wander, baselines[:, baseline.LEVEL].copy()
    followed = baseline.moving(baselines, rate, pace)
    returned = np.zeros(sensors, np.bool_)
    last_imputed = -1  # the last row that holds an estimate
    for row in range(past):
        for j in range(width):
            values[row, j], sds[row, j] = past_values[row, j], past_sds[row, j]
            last_imputed = past - 1 if sds[row, j] else last_imputed
    for t in range(steps):
        now, missing = past + t, False
        if readings.restarts[t]:
            sds[t:now].fill(np.inf)
            last_imputed = now - 1
        for j in range(width):
            value = (readings.values[t, j] - columns.centre[j]) * inverse[j]
            values[now, j] = clip(value, _LARGEST)
            missing |= np.isnan(value)
        if not missing and last_imputed < t and readings.judged[t]:
            for j in range(sensors):
                errors[t, j] = values[now, j] - _predict(flat, (now + 1) * width, j, equations)
            for j in range(sensors):
                standard[t, j], absent[j] = errors[t, j] - levels[j], 0
            for j in followed:
                step = readings.steps[t]
                standard[t, j] = baseline.follow(errors[t, j], 0.0, step, j, baselines, rate[j], overall[j], pace[j])
            continue
        for j in range(width):
            if columns.held[j] and np.isnan(values[now, j]):
                values[now, j], sd = values[now - 1, j], sds[now - 1, j]
                sds[now, j] = max(sd, min(sd + columns.drift[j], _UNKNOWN_INPUT))
        for j in range(sensors):
            was_out = absent[j] > columns.max_hold_steps[j] and sds[now - 1, j] > 0
            returned[j] = rate[j] > 0 and was_out and not np.isnan(values[now, j])
            if returned[j]:
                _lose_levels(j, equations, memory)
        for k in stages.order:
            _imputing_stage(k, t, now, readings, columns, equations, stages, wander, pace, memory)
        for j in range(sensors):
            if returned[j]:  # its estimates have judged this reading, but must not predict later ones
                _lose_levels(j, equations, memory)
                for row in range(t, now):
                    sds[row, j] = np.inf if sds[row, j] else 0.0
        for j in range(width):
            last_imputed = now if sds[now, j] else last_imputed
    for row in range(past):
        for j in range(width):
            past_values[row, j], past_sds[row, j] = values[steps + row, j], sds[steps + row, j]


@inner
def _lose_levels(sensor: int, equations: _Equations, memory: _Memory) -> None:
    """A wandering sensor is back from an outage, and may be far from the estimates that stood for it.

    The baselines of the sensors predicted from it have taken up that error, so they must find their levels again.
    """
    (first, back, _, _), width = equations, memory.sds.shape[1]
    for j in range(len(memory.absent)):
        for tap in range(first[j], first[j + 1]):
            if (np.int64(back[tap]) + sensor) % width == 0:
                memory.baselines[j, baseline.LAST_STEP] = -np.inf


@inner
def _imputing_stage(
    k: int,
    t: int,
    now: int,
    readings: Readings,
    columns: _Columns,
    equations: _Equations,
    stages: _Stages,
    wander: Wander,
    pace: Ints,
    memory: _Memory,
) -> None:
    """One stage's step where a value is missing, or a prediction rests on one that was.

    A missing value is replaced by its best estimate, whose standard deviation is passed on. Those add up directly,
    since a lasting gap makes lasting errors. A residual with an uncertain prediction is shrunk back to unit variance.
    """
    first, back, weight, _ = equations
    values, sds, absent, baselines, errors, standard = memory
    start, end, precision, out = stages.bounds[k], stages.bounds[k + 1], stages.precision, standard[t]
    flat, flat_sds, after = values.reshape(-1), sds.reshape(-1), (now + 1) * values.shape[1]
    sound, noise = True, np.zeros(end - start)
    for j in stages.sequence[start:end]:
        prediction, sd = _predict(flat, after, j, equations), 0.0
        for tap in range(first[j], first[j + 1]):
            if weight[tap]:
                sd += abs(weight[tap]) * flat_sds[np.uint64(after) - back[tap]]
        errors[t, j] = out[j] = np.nan
        if readings.judged[t] and not np.isnan(readings.values[t, j]) and not np.isinf(sd):
            error = values[now, j] - prediction
            rate, overall = wander.rate[j], wander.variance[j]
            out[j] = baseline.follow(error, sd**2, readings.steps[t], j, baselines, rate, overall, pace[j])
            errors[t, j] = error if sd < _SOUND else np.nan
        absent[j] = absent[j] + 1 if np.isnan(out[j]) else 0
        sound &= not (sd or absent[j])
        alone = 1 / precision[j, j]  # the residual's variance given the rest of its stage
        noise[j - start] = np.inf if absent[j] else alone * (np.sqrt(1 + sd**2 / alone) - 1)
        if np.isnan(values[now, j]):
            values[now, j] = prediction + baselines[j, baseline.LEVEL]
            sds[now, j] = min(sd + np.sqrt(alone), columns.imputation_sd[j])
    if sound:
        return
    complete(out[start:end], precision[start:end, start:end], noise)
    for j in range(start, end):
        if np.isnan(readings.values[t, j]) and not columns.held[j]:
            bound = max(abs(values[now - 1, j]), columns.imputation_sd[j])  # predictions of predictions can run away
            values[now, j] = min(max(values[now, j] + out[j], -bound), bound)
        if 0 < absent[j] <= columns.max_hold_steps[j] or not readings.judged[t]:
            out[j] = np.nan


@kernel
def _step_response(sensor: int, past: int, width: int, equations: _Equations, stages: _Stages) -> Floats:
    first, back, weight, intercept = equations
    shift = np.zeros(len(intercept))
    shift[sensor] = 1
    values = np.zeros((past + _RESPONSE_STEPS, width))
    flat = values.reshape(-1)
    for now in range(past, len(values)):
        for k in stages.order:
            for j in stages.sequence[stages.bounds[k] : stages.bounds[k + 1]]:
                value = _predict(flat, (now + 1) * width, j, (first, back, weight, shift))
                values[now, j] = min(max(value, -_LARGEST), _LARGEST)
    return values[past:, sensor].copy()
