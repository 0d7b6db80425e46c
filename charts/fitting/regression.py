"""Least squares for the chosen regressors, on all of the history and with each fold left out."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitting.history import History, Series

FOLDS = 8
_DETRENDING_WINDOW = 129


class Equation(NamedTuple):
    """One sensor's prediction, in standardised units.

    regressors: rows of (column, lag). weights: (FOLDS + 1, regressors + 1); row k leaves out fold k, the last row
    nothing, and the last column is the intercept. deviation: of the residual.
    """

    regressors: Ints
    weights: Floats
    deviation: float


def fold_edges(history: History) -> Ints:
    """Cuts the history into blocks that keep their order, with equally many usable steps in each."""
    rows = np.flatnonzero(history.usable)
    return np.r_[0, rows[np.arange(1, FOLDS) * len(rows) // FOLDS], len(history.steps)]


def detrended(series: Series) -> Series:
    """Without slow movements. Filtering all columns alike keeps the linear relations between them."""
    return replace(series, filled=series.filled - uniform_filter1d(series.filled, _DETRENDING_WINDOW, mode="nearest"))


def regress(series: Series, sensor: int, regressors: Ints, edges: Ints) -> Equation:
    design = _design(series, sensor, regressors)
    grams = np.array([design[:, start:end] @ design[:, start:end].T for start, end in pairwise(edges)])
    grams = np.concatenate([grams.sum(axis=0) - grams, grams.sum(axis=0, keepdims=True)])
    whole, count = grams[-1], max(grams[-1, -2, -2], 1)
    plain = np.linalg.lstsq(whole[:-1, :-1], whole[:-1, -1], rcond=1e-12)[0]
    variance = max(whole[-1, -1] - plain @ whole[:-1, -1], 1e-12 * count) / count
    # A standard normal prior on each weight, which matters only where a regressor hardly moved.
    ridge = (variance + 1e-12 * count) * np.eye(len(whole) - 1)
    weights = np.linalg.solve(grams[:, :-1, :-1] + ridge, grams[:, :-1, -1:])[:, :, 0]
    return Equation(regressors, weights, float(np.sqrt(variance)))


def held_out_fit(grams: Floats, columns: list[int], target: int) -> tuple[Floats, float]:
    """From each fold's cross-products: the weights as in an `Equation`, and the sum of the held-out squared errors."""
    involved = [*columns, target]
    own = grams[:, np.array(involved)[:, None], involved]
    whole = own.sum(axis=0, keepdims=True)
    others = np.concatenate([whole - own, whole])
    ridge = 1e-8 * max(grams[:, -1, -1].sum(), 1) * np.eye(len(columns))
    weights = np.linalg.solve(others[:, :-1, :-1] + ridge, others[:, :-1, -1:])[:, :, 0]
    filters = np.c_[-weights[:-1], np.ones(len(grams))]
    return weights, float(np.einsum("ki,kij,kj->", filters, own, filters))


def errors(series: Series, sensor: int, equation: Equation) -> Floats:
    """The equation's residual at every step, NaN where it lacks a value."""
    design = _design(series, sensor, equation.regressors)
    return np.where(design[-2] > 0, design[-1] - equation.weights[-1] @ design[:-1], np.nan)


def _design(series: Series, sensor: int, regressors: Ints) -> Floats:
    """Rows: the regressors, a constant and the sensor. A step that lacks any of them is all zero."""
    steps = len(series.age)
    design = np.zeros((len(regressors) + 2, steps))
    possible = series.present[sensor] & (series.age >= regressors[:, 1].max(initial=0))
    complete = possible.copy()
    for row, (column, lag) in zip(design, regressors, strict=False):
        if lag < steps:
            row[lag:] = series.filled[column, : steps - lag]
            complete[lag:] &= series.known[column, : steps - lag]
    design[-2], design[-1] = 1, series.filled[sensor]
    # Where gaps are so common that few steps are whole, the filled values do less harm than losing the steps.
    design[:, ~(complete if complete.sum() > min(possible.sum() / 2, 2000) else possible)] = 0
    return design
