"""From history to a model file's contents."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from stagewatch.charts import signatures
from stagewatch.charts.arrays import Arrays, Flags, Ints, Steps
from stagewatch.charts.design.limits import check_reachable
from stagewatch.charts.diagnosis.pursuit import WINDOW, bar_for
from stagewatch.charts.errors import InputError
from stagewatch.charts.fitting.account import summarise
from stagewatch.charts.fitting.dynamics import clean, correlation, fit_cascade
from stagewatch.charts.fitting.history import History, gather
from stagewatch.charts.fitting.limits import calibrate
from stagewatch.charts.fitting.regression import fold_edges
from stagewatch.charts.layout import DEFAULT_LINE, FitSettings, Layout
from stagewatch.charts.model import LineModel, PlantModel
from stagewatch.charts.monitor.panel import Panel, Seat, seat_charts
from stagewatch.charts.samples import Samples

_MOST_ROWS_TO_PREPARE = 24_000
_PIECES = 16
_BLOCK = 4096
_SHORTEST_BUDGET = 20  # steps


def fit(
    layout: Layout,
    history: Iterable[Steps],
    settings: FitSettings = FitSettings(),  # noqa: B008 (frozen)
    progress: Callable[[float], None] | None = None,
) -> PlantModel:
    """Learn normal running, and set the limits that keep the budget of false alarms.

    Blocks of `DEFAULT_LINE` alone give one model that serves any line; otherwise each line gets its own.
    `progress` is called with the share of the work that is done.
    """
    if settings.false_alarm_every_ms < _SHORTEST_BUDGET * layout.period_ms:
        raise InputError(f"false_alarm_every must be at least {_SHORTEST_BUDGET} periods")
    seats = seat_charts(settings.charts, [stage.name for stage in layout.stages])
    blocks = defaultdict(list)
    for block in history:
        if len(block.steps):
            blocks[block.line].append(block.checked(len(layout.columns)))
    if not blocks:
        raise InputError("the history is too short to fit: it has no steps")

    lines, names = {}, sorted(blocks)
    for done, line in enumerate(names):

        def advance(share: float, done: int = done) -> None:
            if progress:
                progress((done + share) / len(names))

        exclusions = [exclusion for exclusion in settings.exclude if exclusion.line in (None, line)]
        try:
            lines[line] = _fit_line(gather(layout, blocks.pop(line), exclusions), settings, seats, advance)
        except InputError as error:
            raise InputError(str(error) if line == DEFAULT_LINE else f"line {line}: {error}") from None
    return PlantModel(layout, settings, lines)


def _fit_line(
    history: History, settings: FitSettings, seats: tuple[Seat, ...], advance: Callable[[float], None]
) -> LineModel:
    layout, sensors = history.layout, history.sensors
    budget = settings.false_alarm_every_ms / layout.period_ms
    history, upsets = clean(history, settings.lags)
    advance(0.3)
    cascade, residuals = fit_cascade(history, settings.lags)
    advance(0.6)
    reference = replace(cascade.reference, stage_names=tuple(stage.name for stage in layout.stages))
    panel = Panel(seats, reference, np.zeros((0, 0)), cascade.centre[:sensors], history.moments[1][:sensors])

    def prepared(rows: Flags, panel: Panel) -> tuple[Panel, list[Arrays], Samples]:
        taken = _thinned(np.flatnonzero(rows))
        if any(seat.chart.watches == "observations" for seat in seats):
            observations = (history.fresh[taken, :sensors] - panel.centre) / panel.deviation
            panel = replace(panel, observed=correlation(observations, np.array([0, sensors])))
        samples = Samples(residuals[taken], panel.residual)
        return panel, _prepare(panel, panel.samples(samples, history.fresh[taken]), budget), samples

    # The correlation and the charts' constants are estimates too, so each fold is scored with the others'.
    statistics, states = [], None
    for start, end in pairwise(fold_edges(history)):
        others = history.usable.copy()
        others[start:end] = False
        related = correlation(residuals[_thinned(np.flatnonzero(others))], cascade.bounds)
        fold, constants, _ = prepared(others, replace(panel, residual=replace(reference, correlation=related)))
        states = _carried(states, fold.start(constants))
        rows = start + np.flatnonzero(history.usable[start:end])
        for part in np.array_split(rows, len(rows) // _BLOCK + 1):
            watched = fold.samples(Samples(residuals[part], fold.residual), history.fresh[part])
            parts = zip(seats, constants, states, watched, strict=True)
            statistics.append([seat.chart.update(*rest, np.inf).statistic for seat, *rest in parts])
        advance(0.6 + 0.35 * end / len(history.steps))
    limits = calibrate(np.hstack(statistics), [seat.chart.tail_power for seat in seats], budget)

    panel, constants, samples = prepared(history.usable, panel)
    summary = summarise(history, upsets, cascade, limits, settings.false_alarm_every_ms)
    gains = signatures.gains(reference, WINDOW, samples)
    banks = [limit for seat, limit in zip(seats, limits.limits, strict=True) if seat.name == "glrt"]
    bar = max(bar_for(sensors, 0 if banks else budget), *banks, 0.0)
    advance(1)
    return LineModel(
        history.screen, cascade, panel, constants, limits.limits, limits.releases, gains, float(bar), summary
    )


def _thinned(rows: Ints) -> Ints:
    """At most `_MOST_ROWS_TO_PREPARE` of the rows, in long runs from all over the history."""
    if len(rows) <= _MOST_ROWS_TO_PREPARE:
        return rows
    return np.concatenate([piece[: _MOST_ROWS_TO_PREPARE // _PIECES] for piece in np.array_split(rows, _PIECES)])


def _prepare(panel: Panel, watched: list[Samples], budget: float) -> list[Arrays]:
    constants = []
    for seat, samples in zip(panel.seats, watched, strict=True):
        try:
            if not samples.reference.variables:
                raise InputError("no sensor of that stage changes in the history")
            check_reachable(seat.chart, samples.reference, budget)
            constants.append(seat.chart.prepare(samples.reference, samples))
        except InputError as error:
            raise InputError(f"chart {seat.name}: {error}") from None
    return constants


def _carried(states: list[Arrays] | None, fresh: list[Arrays]) -> list[Arrays]:
    """The charts' states from the fold before, unless other constants have given them another shape."""

    def shapes(state: Arrays) -> dict[str, tuple[int, ...]]:
        return {name: array.shape for name, array in state.items()}

    return [old if shapes(old) == shapes(new) else new for old, new in zip(states or fresh, fresh, strict=True)]
