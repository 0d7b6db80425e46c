"""Fitting the cascade model, and forming the residuals that the fit did not see."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.samples import Taps
from stagewatch.charts.fitting import selection, upsets
from stagewatch.charts.fitting.history import History, Series
from stagewatch.charts.fitting.regression import Equation, detrended, errors, fold_edges, regress
from stagewatch.charts.fitting.upsets import Upset
from stagewatch.charts.fitting.wandering import ONE_STEP_RATES, fit_baselines
from stagewatch.charts.models import baseline
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.contract import Residuals
from stagewatch.charts.models.tails import compress, find_compression

_CLEANING_ROUNDS = 2  # a gross upset hides lesser ones until it is gone
_SHORTFALL = 0.8  # a variance this close to 1 is 1, measured on part of the history
_MAX_HOLD_STEPS = 100
_LONG_RUN = 4  # a lasting error weighs on the charts as this many times its size
_MOST_ROWS = 30_000  # enough for a first idea of the correlation


class CascadeErrors(NamedTuple):
    """A model without baselines, and its held-out `errors`.

    weights, intercepts: a row for each fold, from a fit to the other folds, in units of the history's deviations.
    """

    model: Cascade
    weights: Floats
    intercepts: Floats
    errors: Floats


def clean(whole: History, lags: int | Literal["auto"]) -> tuple[History, list[Upset]]:
    """The history without its upsets. They are sought with a model of the quick dynamics, which they hardly disturb."""
    history, found = whole, list[Upset]()
    for _ in range(_CLEANING_ROUNDS):
        quick = _equations(history, detrended(history.series), lags)
        sensors = np.flatnonzero(~history.constant[: history.sensors]).tolist()
        finest = history.finest / history.moments[1][: history.sensors]
        new = [upset for j in sensors for upset in upsets.find(errors(history.series, j, quick[j]), j, finest[j])]
        if not new:
            break
        rows, found = upsets.leave_out(found + new, whole.usable)
        history = whole.without(rows)
    return history, found


def regress_cascade(history: History, lags: int | Literal["auto"], wandering: Flags) -> CascadeErrors:
    """A `wandering` sensor gets the equation of its quick dynamics.

    Fitted with its wander it would look like a random walk, on which a lasting fault shows for one step.
    """
    equations, sensors = _equations(history, history.series, lags), history.sensors
    if wandering.any():
        quick = _equations(history, detrended(history.series), lags)
        equations = [quick[j] if wandering[j] else equations[j] for j in range(sensors)]
    centre, deviation = history.moments
    column, lag = np.concatenate([equation.regressors for equation in equations]).T.copy()
    row = np.repeat(np.arange(sensors), [len(equation.regressors) for equation in equations])
    weights = np.hstack([equation.weights[:, :-1] for equation in equations])
    intercepts = np.array([equation.weights[:, -1] for equation in equations]).T.copy()
    usual_gaps = int(history.usable.sum()) // np.maximum(history.series.present[:sensors].sum(axis=1), 1)
    standard = Cascade(
        centre=centre,
        scale=deviation,
        taps=Taps(row, column, lag, weights[-1]),
        intercept=intercepts[-1],
        correlation=np.eye(sensors),
        bounds=history.screen.bounds,
        upstream=history.upstream,
        order=history.order,
        held=history.held,
        imputation_sd=np.full(sensors, float(_LONG_RUN)),
        max_hold_steps=np.maximum(_MAX_HOLD_STEPS, 10 * usual_gaps),
        wander=Wander.none(sensors),
        compression=np.full(sensors, np.inf),
        input_drift=np.array([_drift(column) for column in history.fresh[:, sensors:].T]) / deviation[sensors:],
    )
    factors = np.maximum([equation.deviation for equation in equations], history.finest / deviation[:sensors])
    found = CascadeErrors(standard.rescaled(factors), weights, intercepts, np.zeros(0))
    return found._replace(errors=_held_out(history, found).standard)


def _drift(readings: Floats) -> float:
    """How fast an input gets away from its last reading. That error lasts, so it counts double."""
    rows = np.flatnonzero(np.isfinite(readings))
    return 2 * float(np.sqrt(np.mean((np.diff(readings[rows]) / np.diff(rows)) ** 2))) if len(rows) > 1 else 0.0


def finish_cascade(history: History, found: CascadeErrors, wandering: Flags) -> tuple[Cascade, Floats]:
    """The model with its baselines and scales, and its standardised held-out residuals (steps, sensors)."""
    finest = history.finest / found.model.scale[: history.sensors]
    fitted = fit_baselines(found.errors, history.steps, wandering, ONE_STEP_RATES, finest)
    # Missing values are estimated from the rest of their stage, which takes a first idea of the correlation.
    related = correlation(fitted.standard[history.usable][:_MOST_ROWS], found.model.bounds)
    model = replace(found.model.rescaled(fitted.scale), wander=fitted.wander, correlation=related)
    residuals = _held_out(history, found._replace(model=model)).standard
    compression = find_compression(residuals)
    compress(residuals, compression)
    return replace(model, compression=compression, correlation=correlation(residuals, model.bounds)), residuals


def _held_out(history: History, found: CascadeErrors) -> Residuals:
    """NaN wherever a sensor was not read, since the model's stand-ins for those are no sample of its noise."""
    model, deviation, sensors = found.model, history.moments[1], history.sensors
    standard = model.rescaled(deviation[:sensors] / model.scale[:sensors])
    state, pace, parts = model.start(), np.full(sensors, baseline.NORMAL), []
    for k, (start, end) in enumerate(pairwise(fold_edges(history))):
        fold = replace(standard, taps=replace(standard.taps, weight=found.weights[k]), intercept=found.intercepts[k])
        fold = fold.rescaled(model.scale[:sensors] / deviation[:sensors])
        parts.append(fold.residuals(state, history.readings.between(start, end), pace))
    residuals = Residuals(*map(np.concatenate, zip(*parts, strict=True)))
    residuals.standard[np.isnan(history.fresh[:, :sensors])] = np.nan
    return residuals


def _equations(history: History, series: Series, lags: int | Literal["auto"]) -> list[Equation]:
    edges = fold_edges(history)
    return [regress(series, j, chosen, edges) for j, chosen in enumerate(selection.choose(history, series, lags))]


def correlation(samples: Floats, bounds: Ints) -> Floats:
    """The correlation of `samples` (steps, variables) within each stage, shrunk so that it can be inverted safely.

    A variable whose variance is under 1 has been credited with more noise than it showed, and that noise is its own.
    """
    result = np.eye(samples.shape[1])
    for start, end in pairwise(bounds):
        if end - start < 2:
            continue
        present = np.isfinite(samples[:, start:end])
        known = np.where(present, samples[:, start:end], 0)
        squares = np.maximum((known**2).T @ present, 1e-12)  # pairwise, so that gaps do not weaken a tight relation
        block = known.T @ known / np.sqrt(squares * squares.T)
        shown = np.sqrt(np.minimum(np.diag(squares) / np.maximum(present.sum(axis=0), 1) / _SHORTFALL, 1))
        block *= np.outer(shown, shown)
        np.fill_diagonal(block, 1)
        values, vectors = np.linalg.eigh(block)
        # Where pairwise estimates contradict each other, that is the error of the variables which take part in it.
        contradiction = np.sqrt(np.square(vectors * np.minimum(values, 0)).sum(axis=1))
        shrinkage = max((end - start) / (2 * max(np.median(present.sum(axis=0)), 1)), 1e-3)
        block = (vectors * np.maximum(values, 0)) @ vectors.T + np.diag(np.maximum(2 * contradiction, shrinkage))
        result[start:end, start:end] = block / np.sqrt(np.outer(np.diag(block), np.diag(block)))
    return result
