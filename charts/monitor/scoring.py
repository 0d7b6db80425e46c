"""From readings to the charts' statistics, in one mode, with a window on the latest rows."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from stagewatch.charts.catalogue.multivariate.glrt import Glrt
from stagewatch.charts.catalogue.multivariate.level import Level
from stagewatch.charts.core.arrays import Arrays, Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel, line_of
from stagewatch.charts.core.samples import Samples
from stagewatch.charts.diagnosis.contract import DiagnosisWindow
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models import baseline
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.monitor.baselines import LEVELS, ONE_STEP, Baselines

WEIGHTED, LAYERS = 2, 3  # the window's layers are the two models' errors, and the charts' evidence
ONE_LINE = np.zeros(1, np.int64)
_CELLS_FOR_A_THREAD = 40_000
_CEILING = 2.0  # times the limit; a cumulative sum would otherwise remember one wild reading for long


class Scored(NamedTuple):
    """residuals: (rows, sensors), standardised. statistics: (charts, rows). stage_scores: (charts, stages, rows).

    sources: the window's layers, and the readings. variances: of the level model's predictions.
    """

    residuals: Floats
    statistics: Floats
    stage_scores: Floats
    sources: tuple[Floats, ...]
    variances: Floats

    def layers(self, rows: slice) -> Floats:
        """(rows, LAYERS, sensors). They are made on demand, since a quiet line needs only the last few."""
        return _layers(tuple(source[rows] for source in self.sources))


class Recent(NamedTuple):
    """Each has the lines first. layers, steps: a ring of the latest rows, in which row n is at n % WINDOW.

    rows: judged so far. latest: each sensor's last fresh reading, and its level error. counts: of those readings.
    """

    layers: Floats
    steps: Ints
    rows: Ints
    latest: Floats
    counts: Ints


def start(line: LineModel) -> dict[str, Arrays]:
    """One line's arrays: each mode's residual models, the present mode's charts, and the window."""
    sensors, parts = line.usual.cascade.sensors, dict[str, Arrays]()
    for number, model in enumerate(line.by_mode):
        for name, residual_model in model.residual_models.items() if model else ():
            parts[f"{name}{number}"] = residual_model.start()
    for number, state in enumerate(line.usual.charts.start(line.usual.constants)):
        parts[f"chart{number}"] = {key: array[None] for key, array in state.items()}
    recent = Recent(
        layers=np.full((1, WINDOW, LAYERS, sensors), np.nan, np.float32),
        steps=np.zeros((1, WINDOW), np.int64),
        rows=np.zeros(1, np.int64),
        latest=np.full((1, 2, sensors), np.nan),
        counts=np.zeros((1, sensors), np.int64),
    )
    return parts | {"recent": recent._asdict()}


class Scorer:
    """Advances the `parts` of one line, or of many by a step. first_row: the first since the mode was entered."""

    def __init__(self, line: LineModel, parts: dict[str, Arrays], mode: int = 0, first_row: int = 0) -> None:
        self.line, self.parts, self.first_row = line, parts, first_row
        self._window: tuple[int, Floats] | None = None
        self._set_mode(mode)

    def _set_mode(self, mode: int) -> None:
        model = self.line.by_mode[mode]
        assert model
        self.mode, self.model = mode, model
        self._scans = [i for i, slot in enumerate(model.charts.slots) if isinstance(slot.chart, Glrt)]
        self.scored_parts = [f"cascade{mode}", f"levels{mode}", *(f"chart{i}" for i in range(len(self.line.limits)))]

    def enter(self, mode: int) -> None:
        """Start afresh in this mode, with no memory of the last rows. Its baselines stay."""
        self._set_mode(mode)
        self.first_row = self.row
        self.parts["recent"]["layers"].fill(np.nan)
        self.parts[f"cascade{mode}"]["sds"].fill(np.inf)
        self.reset_charts()

    def reset_charts(self) -> None:
        for number, state in enumerate(self.model.charts.start(self.model.constants)):
            _put(self.parts[f"chart{number}"], state)
        self.parts["recent"]["layers"][:, :, WEIGHTED], self._window = np.nan, None

    def replace_reading(self, sensor: int, value: float) -> None:
        """Predict the others from a guess at this sensor, and no longer from its last readings."""
        for name, model in self.model.residual_models.items():
            model.replace_reading(self.parts[f"{name}{self.mode}"], sensor, value)

    @property
    def row(self) -> int:
        """The number of the next row to be judged."""
        return int(self.parts["recent"]["rows"][0])

    @property
    def layers(self) -> Floats:
        """(WINDOW, LAYERS, sensors), oldest first, and NaN where there was no fresh reading."""
        row = self.row
        if not self._window or self._window[0] != row:
            self._window = row, in_order(self.parts["recent"]["layers"][0], row)
        return self._window[1]

    def latest(self, sensor: int) -> tuple[float, float]:
        """A sensor's last fresh reading and that one's level error, however long ago it came."""
        reading, error = self.parts["recent"]["latest"][0, :, sensor].tolist()
        return reading, error

    def count(self, sensor: int) -> int:
        """Of its fresh readings so far."""
        return int(self.parts["recent"]["counts"][0, sensor])

    def baselines(self, mode: int | None = None) -> Baselines:
        return Baselines(self.parts, self.mode if mode is None else mode)

    def snapshot(self) -> dict[str, Arrays]:
        """A copy of all that `score` changes, for `rewind`."""
        return {name: {key: array[0].copy() for key, array in self.parts[name].items()} for name in self.scored_parts}

    def rewind(self, snapshot: dict[str, Arrays]) -> None:
        for name, arrays in snapshot.items():
            _put(self.parts[name], arrays)

    def follow(self, readings: Readings, pace: Ints) -> None:
        """Take rows that only serve as the past of later ones."""
        for name, model in self.model.residual_models.items():
            model.residuals(self.parts[f"{name}{self.mode}"], readings, pace)

    def score(self, readings: Readings, pace: Ints) -> Scored:
        """Advance the models and the charts, but not the window."""
        model, rows = self.model, len(readings.steps)
        statistics = np.empty((len(self.line.limits), rows), np.float32)
        stage_scores = np.empty((len(statistics), model.charts.residual.stages, rows), np.float32)
        begin: Callable[..., Callable[[], Any]] = partial if readings.values.size < _CELLS_FOR_A_THREAD else _beside
        level_model = begin(model.levels.residuals, self.parts[f"levels{self.mode}"], readings, pace)
        one_step = model.cascade.residuals(self.parts[f"cascade{self.mode}"], readings, pace)
        residuals = Samples(one_step.standard, model.charts.residual)
        weighted, levels = residuals.weighted, level_model()
        watched = model.charts.samples(residuals, levels.standard, self._observed(readings, pace))
        # The GLRT costs as much as the other default charts together.
        scans = [begin(self._run, i, watched[i], statistics, stage_scores) for i in self._scans]
        for i, samples in enumerate(watched):
            if i not in self._scans:
                self._run(i, samples, statistics, stage_scores)
        for finish in scans:
            finish()
        sources = one_step.errors, levels.errors, weighted, readings.values
        return Scored(one_step.standard, statistics, stage_scores, sources, levels.variances)

    def trend_rows(self, steps: Ints, scored: Scored) -> tuple[Ints, Floats, Floats, Floats, Floats]:
        """What `trend.advance` takes of these rows."""
        _, errors, _, readings = scored.sources
        return steps, readings, errors, scored.variances, self.line.trend_scales[self.mode]

    def _observed(self, readings: Readings, pace: Ints) -> Floats:
        """A chart on the readings has no baseline to move to a fault's level, so it is not shown the moved sensors."""
        if not self.model.charts.watches_readings:
            return readings.values
        moved = (pace == baseline.QUICK) | ((self.model.levels.wander.rate == 0) & self.baselines().uncertain())
        return np.where(moved, np.nan, readings.values[:, : len(moved)])

    def _run(self, i: int, samples: Samples, statistics: Floats, stage_scores: Floats) -> None:
        slot, stacked = self.model.charts.slots[i], self.parts[f"chart{i}"]
        # Most charts know nothing of lines, and are only ever given one.
        state = stacked if slot.side_by_side else self._chart_state(i)
        statistics[i], stages = slot.chart.update(
            self.model.constants[i], state, samples, _CEILING * self.line.limits[i]
        )
        if state is not stacked:
            _put(stacked, state)
        if slot.stage is None:
            stage_scores[i] = stages.T
        else:
            stage_scores[i], stage_scores[i, slot.stage] = np.nan, stages[:, 0]

    def _chart_state(self, chart: int) -> Arrays:
        return {key: array[0, ...] for key, array in self.parts[f"chart{chart}"].items()}

    def look(self) -> DiagnosisWindow:
        """The window, for a diagnosis."""
        model, departures = self.model, np.zeros(self.model.cascade.sensors)
        for i, slot in enumerate(model.charts.slots):
            if isinstance(slot.chart, Level):
                own = slot.chart.departures(model.constants[i], self._chart_state(i))
                departures[model.charts.variables(slot)] = own / self.line.limits[i]
        levels = (self.layers[:, LEVELS] - self.baselines().levels(LEVELS)) * model.levels.scale
        # No fault can be dated before the mode was entered, so earlier rows take that step.
        steps = in_order(self.parts["recent"]["steps"][0], self.row)
        steps[: max(WINDOW - self.row + self.first_row, 0)] = steps[max(self.first_row - self.row, -WINDOW)]
        weighted = np.ascontiguousarray(self.layers[:, WEIGHTED])
        return DiagnosisWindow(self.row - 1, steps, weighted, levels, departures, self.baselines().noise(LEVELS))

    def selected(self, chart: int) -> list[int]:
        """The variables that this chart singles out now."""
        charts, constants = self.model.charts, self.model.constants[chart]
        slot = charts.slots[chart]
        chosen = slot.chart.selected(constants, self._chart_state(chart), charts.references[chart])
        return [] if chosen is None else [int(j + charts.variables(slot).start) for j in chosen]


def in_order(ring: np.ndarray, rows: int) -> np.ndarray:
    """A copy of a ring that has taken so many `rows`, oldest first."""
    return np.concatenate([ring[rows % WINDOW :], ring[: rows % WINDOW]])


def _put(stacked: Arrays, state: Arrays) -> None:
    """In place, since other lines may share the arrays' memory. A chart of the user's may change their shape."""
    for key, array in state.items():
        if key in stacked and stacked[key].shape[1:] == np.shape(array):
            stacked[key][0] = array
        else:
            stacked[key] = np.asarray(array)[None]


def _beside(*call: Any) -> Callable[[], Any]:
    """Start a call on another thread. Gives a function that waits for its result."""
    return _threads(os.getpid()).submit(*call).result


@cache
def _threads(process: int) -> ThreadPoolExecutor:
    """By `process`, since threads do not outlive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="scoring")


@kernel
def remember(recent: tuple, lines: Ints, steps: Ints, sources: tuple) -> None:
    """Move the `Recent` of these lines on over the rows of a `Scored`."""
    layers, ring_steps, rows, latest, counts = recent
    _, errors, _, readings = sources
    for t in range(len(steps)):
        i = lines[line_of(t, len(lines))]
        for j in range(errors.shape[1]):
            is_fresh = errors[t, j] == errors[t, j]
            latest[i, 0, j] = readings[t, j] if is_fresh else latest[i, 0, j]
            latest[i, 1, j] = errors[t, j] if is_fresh else latest[i, 1, j]
            counts[i, j] += is_fresh
        if len(lines) > 1 or len(steps) - t <= WINDOW:
            ring_steps[i, rows[i] % WINDOW] = steps[t]
            _fill_layers(layers[i, rows[i] % WINDOW], sources, t)
        rows[i] += 1


@kernel
def _layers(sources: tuple) -> Floats:
    layers = np.empty((len(sources[0]), LAYERS, sources[0].shape[1]), np.float32)
    for t in range(len(layers)):
        _fill_layers(layers[t], sources, t)
    return layers


@inner
def _fill_layers(out: Floats, sources: tuple, t: int) -> None:
    one_step, levels, weighted, readings = sources
    for j in range(levels.shape[1]):
        out[ONE_STEP, j], out[LEVELS, j] = one_step[t, j], levels[t, j]
        out[WEIGHTED, j] = np.nan if np.isnan(readings[t, j]) else weighted[t, j]
