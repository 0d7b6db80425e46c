"""Fitting one mode: both residual models, the charts' constants, and what the diagnosis needs."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stagewatch.charts.catalogue.chart_set import ChartSet, ChartSlot
from stagewatch.charts.catalogue.multivariate.dispersion import Dispersion
from stagewatch.charts.core.arrays import Flags, Floats
from stagewatch.charts.core.layout import FitSettings
from stagewatch.charts.diagnosis.isolation import WINDOW
from stagewatch.charts.fitted.line import ModeModel, Sizes
from stagewatch.charts.fitting.cross_validation import CrossValidation
from stagewatch.charts.fitting.dynamics import clean, finish_cascade, regress_cascade
from stagewatch.charts.fitting.history import History
from stagewatch.charts.fitting.levels import finish_levels, regress_levels
from stagewatch.charts.fitting.shifts import Shift, level_shifts
from stagewatch.charts.fitting.upsets import Upset
from stagewatch.charts.fitting.wandering import mean_spread, root_mean_square, wanders
from stagewatch.charts.models import signatures

_NORMAL_RANGE = 0.001, 0.999  # quantiles of the readings
_NEGLIGIBLE = 0.004  # of its level; an industrial instrument is seldom more accurate than this
_NEVER_NEGLIGIBLE = 3.0  # standard deviations of its readings, since a level may be far from zero by its unit alone
_LONG_HISTORY = 5000  # steps; a shorter one has seen less of a slow sensor's range
_SMOOTH = 0.7  # a smooth sensor's change in a step, in its standard deviations


class ModeFit(NamedTuple):
    """history: without its `upsets` and `shifts`. statistics: (charts, usable steps), held out.

    judged_steps: the usable steps and those of the upsets.
    """

    model: ModeModel
    history: History
    upsets: list[Upset]
    statistics: Floats
    shifts: list[Shift]
    judged_steps: int


def fit_mode(
    history: History, settings: FitSettings, slots: tuple[ChartSlot, ...], advance: Callable[[float], None]
) -> ModeFit:
    """The model's `cause_threshold` is left to be set with the limits."""
    judged_steps = int(history.usable.sum())
    history, shifts = level_shifts(history)
    history, upsets = clean(history, settings.lags)
    advance(0.3)
    layout, sensors, finest = history.layout, history.sensors, history.finest
    steps, levels = regress_cascade(history, settings.lags, np.zeros(sensors, bool)), regress_levels(history)
    floors = zip(finest / steps.model.scale[:sensors], finest / levels.model.scale, strict=True)
    wandering = np.array([wanders(steps.errors[:, j], levels.errors[:, j], *own) for j, own in enumerate(floors)])
    if wandering.any():
        steps = regress_cascade(history, settings.lags, wandering)
    cascade, residuals = finish_cascade(history, steps, wandering)
    level_model, level_residuals = finish_levels(history, levels, wandering)
    advance(0.6)

    reference = replace(cascade.reference, stage_names=tuple(stage.name for stage in layout.stages))
    blank = ChartSet(slots, reference, np.zeros((0, 0)), cascade.centre[:sensors], history.moments[1][:sensors])
    budget = settings.false_alarm_every_ms / layout.period_ms
    validation = CrossValidation(history, residuals, level_residuals, blank, budget)
    statistics = validation.held_out_statistics(lambda share: advance(0.6 + 0.4 * share))
    charts, constants, samples = validation.prepared(history.usable, reference)
    in_theory, as_seen = (Dispersion().prepare(reference, shown)["gain"] for shown in (None, samples))
    model = ModeModel(
        cascade=cascade,
        levels=level_model,
        charts=charts,
        constants=constants,
        gains=signatures.gains(reference, WINDOW, samples),
        variance_spread=in_theory / as_seen,
        mean_spread=np.array([mean_spread(residuals), mean_spread(level_residuals)]),
        sizes=_sizes(history, wandering),
        cause_threshold=np.nan,
    )
    return ModeFit(model, history, upsets, statistics, shifts, judged_steps)


def _sizes(history: History, wandering: Flags) -> Sizes:
    """A sensor that is mostly noise about one level gets no default `min_shift`, since any lasting move is news."""
    centre, deviation = (moment[: history.sensors] for moment in history.moments)
    constant, negligible = history.constant[: history.sensors], _NEGLIGIBLE * np.abs(centre)
    steps = root_mean_square(np.diff(history.fresh[history.usable, : history.sensors], axis=0))
    slow = wandering | ((steps > 0) & (steps < _SMOOTH * deviation))
    most = _NEVER_NEGLIGIBLE * deviation * max(_LONG_HISTORY / history.usable.sum(), 1)
    min_shift = np.where(constant, negligible, slow * np.minimum(negligible, most))
    low, high = centre.copy(), centre.copy()
    for j, column in enumerate(history.screen.source[: history.sensors]):
        if (given := history.layout.sensors[column].min_shift) is not None:
            min_shift[j] = given
        if not constant[j]:
            low[j], high[j] = np.nanquantile(history.fresh[history.usable, j], _NORMAL_RANGE)
    return Sizes(min_shift, low, high)
