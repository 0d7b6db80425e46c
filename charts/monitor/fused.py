"""A step of each of many lines with a model each, in two compiled calls: `screen_each`, and then `score_each`.

Such lines cannot be stacked, and for a single step the Python between the kernels costs ten times their work. This
calls the same kernels in the same order as `Scorer.score` does for the default charts, so the results are the same.
"""

from typing import NamedTuple

import numpy as np
from numba.core.types import Type
from numba.typed import List

from stagewatch.charts.catalogue.multivariate import cmewma, dispersion, glrt, level
from stagewatch.charts.core import smoothing
from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import inlined, kernel, leaf
from stagewatch.charts.core.samples import multiply
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models import baseline, cascade, levels, signatures, trend
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.models.tails import compress
from stagewatch.charts.monitor.scoring import ONE_LINE, Scorer, remember
from stagewatch.charts.screening import screen

SIGNAL, QUIET, TREND_DUE = range(3)
_CHARTS = [cmewma.Cmewma, glrt.Glrt, dispersion.Dispersion, level.Level]


class Bound(NamedTuple):
    """The kernels' arguments for one line in one mode: its model's constants, and its state."""

    screen: tuple
    cascade: tuple
    levels: tuple
    reference: tuple
    charts: tuple
    kept: tuple


def has_default_charts(line: LineModel) -> bool:
    return [slot.stage is None and type(slot.chart) for slot in line.usual.charts.slots] == _CHARTS


def bind(scorer: Scorer, max_silence: int) -> Bound:
    line, model, parts = scorer.line, scorer.model, scorer.parts
    one_step, slow, reference = model.cascade, model.levels, model.charts.residual
    own, own_levels, *states = (parts[name] for name in scorer.scored_parts)
    memory = tuple(own.values())
    pace, taps = np.full(one_step.sensors, baseline.NORMAL), slow.taps
    mean, scan, spread, shift = model.constants
    rates = [float(getattr(slot.chart, "smoothing", 0)) for slot in model.charts.slots]
    reach = signatures.Reach(scan["first"], scan["row"], scan["lag"], scan["weight"])
    return Bound(
        screen=(line.screen, screen.ScreenState(**parts["screen"]), max_silence),
        cascade=(
            (one_step._columns, one_step._equations, one_step._stages, one_step.wander, pace, memory),
            one_step.compression,
        ),
        levels=(
            (taps.row, taps.column, taps.weight, slow.stale_error),
            (slow.intercept, slow.scale, slow.lag_error),
            (own_levels["last"], own_levels["unread"], own_levels["recent"]),
            (own_levels["baseline"], slow.wander, pace),
        ),
        reference=(reference.whitener, reference.precision, reference.groups, reference.bounds, line.limits),
        charts=(
            (states[0]["average"][0], rates[0], mean["gain"], mean["moved"], mean["normaliser"]),
            (states[1]["recent"][0], reach, scan["gain"]),
            (states[2]["variance"][0], rates[2], spread["unit"], spread["gain"], spread["stage_gain"]),
            (states[3]["average"][0], rates[3], shift["gain"]),
        ),
        kept=(
            tuple(parts["recent"].values()),
            (line.trend, trend.TrendArrays(**parts["trend"]), ONE_LINE),
            line.trend_scales[scorer.mode],
        ),
    )


@kernel
def empty_list(kind: Type) -> List:
    """A list that stays on the compiled side, since handing one `Bound` over costs as much as its step."""
    return List.empty_list(kind)


@kernel
def add(lines: List, bound: Bound) -> int:
    lines.append(bound)
    return len(lines) - 1


@kernel
def screen_each(lines: List, chosen: Ints, steps: Ints, values: Floats, fresh: Floats, quiet: Flags) -> None:
    """Of the lines that are still `quiet`, fill the first columns of `fresh`, and see which stay so."""
    watched, idle = np.ones(1, np.bool_), np.zeros((1, 0), np.bool_)
    for i in range(len(chosen)):
        if quiet[i]:
            own, stuck, events = screen._screen(
                steps[i : i + 1], values[i : i + 1], watched, idle, *lines.getitem_unchecked(chosen[i]).screen
            )
            quiet[i] = not stuck[0] and not len(events)
            for j in range(own.shape[1]):
                fresh[i, j] = own[0, j]


@kernel
def score_each(lines: List, chosen: Ints, readings: Readings, statistics: Floats, stage_scores: Floats) -> Ints:
    """Fill `statistics` (lines, charts) and `stage_scores` (lines, charts, stages), and give each line's outcome.

    A line that is not `judged` counts as a SIGNAL, which leaves its window and its trends as they were.
    """
    (steps, fresh, restarts, judged), outcomes = readings, np.empty(len(chosen), np.int64)
    for i in range(len(chosen)):
        bound = lines.getitem_unchecked(chosen[i])
        values = fresh[i, : len(bound.screen[0].source)].reshape(1, -1)
        own = Readings(steps[i : i + 1], values, restarts[i : i + 1], judged[i : i + 1])
        outcomes[i] = _score(own, bound, statistics[i], stage_scores[i]) if judged[i] else SIGNAL
    return outcomes


@inlined
def _score(readings: Readings, bound: Bound, statistics: Floats, stage_scores: Floats) -> int:
    errors, standard = cascade._residuals(readings, *bound.cascade[0])
    compress(standard, bound.cascade[1])
    level_errors, variances = levels._errors(readings.values, readings.judged, *bound.levels[:3])
    level_standard = baseline.standardise(level_errors, variances, readings.steps, *bound.levels[3])
    whitener, precision, groups, bounds, limits = bound.reference
    whitened = weighted = standard
    if len(groups) <= len(precision):
        whitened = multiply(standard, whitener, precision, groups)
        weighted = multiply(standard, precision, precision, groups)

    average, rate, gain, moved, normaliser = bound.charts[0]
    averages = smoothing._smooth(whitened, average, rate, np.inf)
    statistic, stages = cmewma._score(averages, bounds, gain, moved, normaliser)
    _note(stages.T, 0, statistics, stage_scores)
    statistics[0] = statistic[0]

    recent, reach, gains = bound.charts[1]
    scores, peaks = signatures.by_variable(weighted, recent), np.empty((len(bounds) - 1, 1), np.float32)
    for j in range(len(recent)):
        for t in range(recent.shape[1]):
            recent[j, t] = scores[j, t + 1]
    signatures._stage_peaks(signatures.latest(scores, reach, gains, 0), bounds, 0, peaks)
    _note(peaks, 1, statistics, stage_scores)

    variance, rate, unit, gain, stage_gain = bound.charts[2]
    squares = smoothing._smooth(dispersion._squares(weighted, unit), variance, rate, np.inf)
    _note(dispersion._score(squares, bounds, gain, stage_gain), 2, statistics, stage_scores)

    average, rate, gain = bound.charts[3]
    averages = smoothing._smooth(level_standard, average, rate, level._FURTHEST)
    _note(level._largest(averages, gain, bounds), 3, statistics, stage_scores)

    for i in range(len(limits)):
        if not statistics[i] <= limits[i]:
            return SIGNAL
    window, (model, state, lines), scale = bound.kept
    remember(window, lines, readings.steps, (errors, level_errors, weighted, readings.values))
    rows = readings.steps, readings.values, level_errors, variances, scale
    return TREND_DUE if len(trend.advance(model, state, lines, 0, rows)[1]) else QUIET


@leaf
def _note(stages: Floats, chart: int, statistics: Floats, stage_scores: Floats) -> None:
    statistics[chart] = stages[0, 0]
    for k in range(len(stages)):
        stage_scores[chart, k] = stages[k, 0]
        statistics[chart] = max(statistics[chart], stage_scores[chart, k])
