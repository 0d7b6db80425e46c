"""Fitting the cascade model, and forming the residuals that the fit did not see."""

from dataclasses import replace
from itertools import pairwise
from typing import Literal

import numpy as np

from stagewatch.charts.arrays import Floats, Ints
from stagewatch.charts.fitting import selection, upsets, wandering
from stagewatch.charts.fitting.history import History
from stagewatch.charts.fitting.regression import Equation, detrended, errors, fold_edges, regress
from stagewatch.charts.fitting.upsets import Upset
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.samples import Taps

_CLEANING_ROUNDS = 2  # a gross upset hides lesser ones until it is gone
_STEPS_IN_A_QUANTUM = 3  # so that one step of a coarse sensor is never an alarm by itself
_FINEST = 1e-3  # a sensor that others determine exactly is still only trusted to this share of its movement
_PATIENCE = 100
_LONG_RUN = 4  # a lasting error weighs on the charts as this many times its size


def clean(history: History, lags: int | Literal["auto"]) -> tuple[History, list[Upset]]:
    """The history without its upsets. They are sought with a model of the quick dynamics, which they hardly disturb."""
    found: list[Upset] = []
    whole = history
    for _ in range(_CLEANING_ROUNDS):
        quick, edges = detrended(history.series), fold_edges(history)
        new = [
            upset
            for j, regressors in enumerate(selection.choose(history, quick, lags))
            for upset in upsets.find(errors(history.series, j, regress(quick, j, regressors, edges)), j)
        ]
        if not new:
            break
        rows, found = upsets.leave_out(found + new, whole.usable)
        history = whole.without(rows)
    return history, found


def fit_cascade(history: History, lags: int | Literal["auto"]) -> tuple[Cascade, Floats]:
    """The model, and its standardised residuals (steps, sensors), each fold's from a fit to the other folds."""
    series, edges = history.series, fold_edges(history)
    equations = [regress(series, j, chosen, edges) for j, chosen in enumerate(selection.choose(history, series, lags))]
    wander = Wander.none(history.sensors)
    cascade, residuals = _held_out(history, equations, wander, edges)

    if wanderers := [j for j, equation in enumerate(equations) if wandering.wanders(residuals[:, j], j, equation)]:
        # Fitted with its wander, a sensor looks like a random walk, and a lasting fault on it would show for one step.
        quick = detrended(series)
        chosen = selection.choose(history, quick, lags)
        for j in wanderers:
            equation = regress(quick, j, chosen[j], edges)
            wander.rate[j], wander.gate[j], wander.reach[j], left = wandering.tracking(errors(series, j, equation))
            equations[j] = equation._replace(deviation=left)
        cascade, residuals = _held_out(history, equations, wander, edges)

    present = np.isfinite(residuals)
    spreads = np.sqrt(np.square(np.where(present, residuals, 0)).sum(axis=0) / np.maximum(present.sum(axis=0), 1))
    factors = np.maximum(spreads, _finest(history) / cascade.scale[: history.sensors])
    residuals /= factors
    return replace(cascade.rescaled(factors), correlation=correlation(residuals, cascade.bounds)), residuals


def correlation(samples: Floats, bounds: Ints) -> Floats:
    """The correlation of `samples` (steps, variables) within each stage, shrunk so that it can be inverted safely."""
    result = np.eye(samples.shape[1])
    for start, end in pairwise(bounds):
        if end - start < 2:
            continue
        present = np.isfinite(samples[:, start:end])
        known = np.where(present, samples[:, start:end], 0)
        squares = np.maximum((known**2).T @ present, 1e-12)  # pairwise, so that gaps do not weaken a tight relation
        block = known.T @ known / np.sqrt(squares * squares.T)
        np.fill_diagonal(block, 1)
        values, vectors = np.linalg.eigh(block)
        # Where pairwise estimates contradict each other, the size of the contradiction is their error.
        shrinkage = max((end - start) / (2 * max(np.median(present.sum(axis=0)), 1)), 1e-3, -2 * values[0])
        block = (vectors * (np.maximum(values, 0) + shrinkage)) @ vectors.T
        result[start:end, start:end] = block / np.sqrt(np.outer(np.diag(block), np.diag(block)))
    return result


def _finest(history: History) -> Floats:
    """The smallest residual deviation that each sensor is credited with, in its own unit."""
    quanta = np.array([history.habits[column].quantum for column in history.screen.source[: history.sensors]])
    return np.maximum(quanta / _STEPS_IN_A_QUANTUM, _FINEST * history.moments[1][: history.sensors])


def _held_out(history: History, equations: list[Equation], wander: Wander, edges: Ints) -> tuple[Cascade, Floats]:
    sensors, (centre, deviation) = history.sensors, history.moments
    counts = [len(equation.regressors) for equation in equations]
    column, lag = np.concatenate([equation.regressors for equation in equations]).T.copy()
    row = np.repeat(np.arange(sensors), counts)
    weights = np.hstack([equation.weights[:, :-1] for equation in equations])
    intercepts = np.array([equation.weights[:, -1] for equation in equations]).T.copy()
    factors = np.maximum([equation.deviation for equation in equations], _finest(history) / deviation[:sensors])
    usual_gaps = len(history.steps) // np.maximum(history.series.present[:sensors].sum(axis=1), 1)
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
        doubt=np.full(sensors, float(_LONG_RUN)),
        patience=np.maximum(_PATIENCE, 10 * usual_gaps),
        wander=wander,
    )

    def run(related: Floats, rows: int) -> Floats:
        state, parts = None, []
        for k, (start, end) in enumerate(pairwise(np.minimum(edges, rows))):
            taps = replace(standard.taps, weight=weights[k])
            fold = replace(standard, taps=taps, intercept=intercepts[k], correlation=related).rescaled(factors)
            state = state or fold.start()
            parts.append(fold.residuals(state, history.fresh[start:end], history.restarts[start:end]))
        return np.concatenate(parts)

    # Missing values are estimated from the rest of their stage, which takes a first idea of the correlation.
    first = run(standard.correlation, int(np.searchsorted(np.cumsum(history.usable), 30_000)))
    return standard.rescaled(factors), run(correlation(first, standard.bounds), len(history.steps))
