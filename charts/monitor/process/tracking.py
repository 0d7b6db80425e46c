"""Following a diagnosed fault: how large it is now, and what form it has taken."""

from collections.abc import Collection
from math import isnan
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.alarms import Fault
from stagewatch.charts.core.arrays import Flags, Floats
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.diagnosis.contract import Cause
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.diagnosis.sizes import Departures
from stagewatch.charts.monitor.baselines import LEVELS, MODELS, ONE_STEP
from stagewatch.charts.monitor.process.episode import Episode
from stagewatch.charts.monitor.scoring import Scorer

_MOVED = 4.0  # standard deviations; a sensor that moved so far with a fault must not raise another
_JUMP = 6.0  # standard deviations
_WILD = 20.0  # standard deviations
_FEWEST_FOR_A_FORM = 16  # readings
_ADEQUATE = 2.0  # times the normal variance; what leaves less than this unexplained needs no better explanation
_PARAMETER = 2.0  # each parameter of a form must shrink what is unexplained by this factor


class Measurement(NamedTuple):
    """In the sensor's unit. shift: as a record gives it. level: how far the reading is from the `expected` one."""

    shift: float
    level: float
    expected: float


def measure(scorer: Scorer, episode: Episode, cause: Cause) -> Measurement:
    """The cause as the latest readings show it. For a spike, the level is the one that it reached."""
    departures, expected = _departures(scorer, episode, cause)
    model, j, shift = scorer.model, cause.variable, cause.shift
    if cause.fault == "variance":
        level = float(departures.values[-1]) if len(departures.values) else 0.0
    else:
        shift = level = shift if cause.fault == "spike" else departures.agreed(shift)
    if _widest_move(scorer.layers, model.readers[j], j) > _WILD:
        # A prediction from a sensor that has itself moved far holds only within the normal range.
        low, high, actual = model.sizes.low[j], model.sizes.high[j], expected + level
        expected = min(max(expected, low), high)
        level = actual - expected
        shift = min(shift, max(actual, high) - min(actual, low)) if cause.fault == "variance" else level
    return Measurement(shift, level, expected)


@kernel
def _widest_move(layers: Floats, predictors: Flags, sensor: int) -> float:
    """Of the level errors of a sensor's predictors, in the window. A missing one counts as 0."""
    widest = 0.0
    for j in range(len(predictors)):
        low, high = np.inf, -np.inf
        for t in range(len(layers) if predictors[j] and j != sensor else 0):
            error = 0.0 if np.isnan(layers[t, LEVELS, j]) else layers[t, LEVELS, j]
            low, high = min(low, error), max(high, error)
        widest = max(widest, high - low)
    return widest


def _departures(scorer: Scorer, episode: Episode, cause: Cause) -> tuple[Departures, float]:
    """The readings since the onset against the normal from before it, and the expected value of the last."""
    j, scale = cause.variable, scorer.model.levels.scale[cause.variable]
    level, _, square = (episode.normal.get(scorer.mode, {}).get(j) or scorer.baselines().normal(j))[LEVELS]
    reading, error = scorer.latest(j)
    age, errors = scorer.row - 1 - cause.onset_row, scorer.layers[:, LEVELS, j].astype(float)
    if isnan(errors[-1]) and np.isnan(errors[-age - 1 :]).all():  # such as a lab result
        errors[-1] = error
    found = Departures.of(scorer.model, j, (errors - level) * scale, age, cause.before, max(square, 1) ** 0.5)
    return found, reading - (error - level) * scale + found.carried


def follow(scorer: Scorer, episode: Episode, levels: list[float]) -> bool:
    """Revise the causes by how far their `levels` are from normal now. True if the fault has grown."""
    grown = False
    for cause, level, (low, high) in zip(episode.causes, levels, episode.bands(scorer), strict=True):
        is_news = not low <= level / scorer.model.levels.scale[cause.variable] <= high and not isnan(level)
        if is_news:
            grown |= abs(level) > abs(cause.furthest)
            cause.furthest = level
        if not (is_news or episode.record):
            continue
        departures = _departures(scorer, episode, cause)[0]
        form = likeliest_form(departures, cause, scorer.row - cause.onset_row)
        # Without news, a level that no longer fits has mostly ended. Only hunting shows in no level.
        if not (is_news or (form and cause.fault == "spike") or (form == "variance" and _swings(departures))):
            continue
        cause.became = form or cause.became
        if cause.became == "variance":
            cause.shift = float(max(departures.values.std() - departures.noise[1], 0))
        elif cause.fault != "spike":
            cause.shift = departures.agreed(level)
    return grown


def likeliest_form(departures: Departures, cause: Cause, age: int) -> Fault | None:
    """The form that explains a fault's readings best, by penalised least squares. None if that is its present one."""
    values, noise, present = departures.values, departures.noise[1], cause.fault
    if len(values) < _FEWEST_FOR_A_FORM:
        return None
    # Its diagnosis stands for the readings that have gone.
    gone = len(values) if age > WINDOW and present not in ("spike", "variance") else 0
    about_zero, without_largest, about_the_mean, about_a_line = _misfits(values, age, gone, cause.diagnosed)
    forms: dict[Fault, tuple[float, int]] = {
        "variance": (about_zero, 0),
        "spike": (without_largest, 1),
        "sensor_bias" if present == "sensor_bias" else "process_shift": (about_the_mean, 1),
        "drift": (about_a_line, 2),
    }
    if forms[present][0] < _ADEQUATE * noise**2:
        return None
    best = min(forms, key=lambda form: max(forms[form][0], noise**2) * _PARAMETER ** forms[form][1])
    return None if best in (present, "spike") else best


@kernel
def _misfits(values: Floats, age: int, gone: int, first: float) -> tuple[float, float, float, float]:
    """Mean squares of `values`, which end at this `age`, together with `gone` readings of `first` at the onset."""
    count, mean, middle = gone + len(values), gone * first, 0.0
    for t in range(len(values)):
        mean, middle = mean + values[t], middle + age - len(values) + t
    mean, middle = mean / count, middle / count
    squares = largest = variance = along = span = 0.0
    for t in range(-gone, len(values)):
        value, time = (values[t], age - len(values) + t - middle) if t >= 0 else (first, -middle)
        squares, largest, variance = squares + value**2, max(largest, value**2), variance + (value - mean) ** 2
        along, span = along + time * value, span + time**2
    return squares / count, (squares - largest) / count, variance / count, (variance - along**2 / span) / count


def _swings(departures: Departures) -> bool:
    return bool(min(departures.values.max(), -departures.values.min()) > departures.values.std())


def jumped(scorer: Scorer, cause: Cause) -> bool:
    """Whether any single step since the onset was plainly more than noise."""
    j, baselines = cause.variable, scorer.baselines()
    errors = scorer.layers[-(scorer.row - cause.onset_row) :, ONE_STEP, j] - baselines.levels(ONE_STEP)[j]
    return bool((np.abs(errors) > _JUMP * baselines.noise(ONE_STEP)[j]).any())


def moved(scorer: Scorer, rows: int) -> list[int]:
    """The sensors whose errors over the last `rows` are plainly off their baselines."""
    baselines, layers = scorer.baselines(), scorer.layers[-rows:]
    off = np.zeros(layers.shape[2], bool)
    for model in MODELS:
        errors = layers[:, model] - baselines.levels(model)
        means = errors.sum(axis=0, where=errors == errors) / rows
        off |= np.abs(means) > _MOVED * scorer.model.spread_by_count[model, :, rows] * baselines.noise(model)
    return off.nonzero()[0].tolist()


def take_noise(scorer: Scorer, episode: Episode, rows: int, passed: Collection[int] = ()) -> None:
    """Let the held sensors' spread be that of their last `rows`, where that is plainly more than it was.

    Where the fault has `passed`, those rows would give the fault's spread and not the sensor's.
    """
    baselines = scorer.baselines()
    for sensor, before in episode.normal.get(scorer.mode, {}).items():
        for model, (_, _, normal) in enumerate(before):
            errors = scorer.layers[-max(rows, 1) :, model, sensor]
            errors = errors[np.isfinite(errors)].astype(float)
            square = float(errors.var()) if len(errors) and sensor not in passed else 0.0
            baselines.set_noise(model, [sensor], (square if square > _ADEQUATE * max(normal, 1) else normal) ** 0.5)
