"""Fitting the level model. Its predictors are chosen on the history's moving means, by held-out error."""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.samples import Taps
from stagewatch.charts.fitting.history import History
from stagewatch.charts.fitting.regression import fold_edges, held_out_fit
from stagewatch.charts.fitting.stepwise import CrossProducts
from stagewatch.charts.fitting.wandering import FittedBaselines, fit_baselines, root_mean_square
from stagewatch.charts.models import baseline
from stagewatch.charts.models.baseline import Wander
from stagewatch.charts.models.levels import SLOW_RATE, LevelModel

_MEAN_STEPS = 15  # long enough for a plant to follow its inputs
_SHORTEST_MEANS = 40  # a history is cut into at least so many means
_MOST_MEANS = 8000
_TREND_STEPS = 2048  # two sensors that share only a slower trend than this say nothing of each other
_STALE = 3.0  # deviations; a last reading may have been an extreme one, and its error does not average out
_MOST_PREDICTORS = 16
_SMALLEST_GAIN = 0.1  # of the held-out error's variance; a weaker predictor brings more faults than it explains
_SMALLEST_FOUND_GAIN = 0.5  # the same, for a link that the plant file does not give


class LevelErrors(NamedTuple):
    """A level model whose scale is 1, and its held-out `errors` and the `lags` of its predictions (steps, sensors)."""

    model: LevelModel
    errors: Floats
    lags: Floats


def regress_levels(history: History) -> LevelErrors:
    sensors, (centre, deviation), edges = history.sensors, history.moments, fold_edges(history)
    means = _Means(history, edges)
    chosen = [_choose(means, j, _gains_needed(history, j)) for j in range(sensors)]
    row = np.repeat(np.arange(sensors), [len(columns) for columns in chosen])
    column = np.array([column for columns in chosen for column in columns], np.int64)
    fits = [means.fit(columns, j)[0] for j, columns in enumerate(chosen)]
    weights = np.hstack([fit[:, :-1] for fit in fits]) * deviation[row] / deviation[column]
    intercepts = centre[:sensors] + np.array([fit[:, -1] for fit in fits]).T * deviation[:sensors]
    for fold, fold_weights in zip(intercepts, weights, strict=True):
        np.subtract.at(fold, row, fold_weights * centre[column])
    taps = Taps(row, column, np.zeros_like(row), weights[-1].copy())
    ones, none = np.ones(sensors), Wander.none(sensors)
    model = LevelModel(taps, intercepts[-1].copy(), deviation[:sensors].copy(), ones, 0 * weights[-1], none)
    state, parts = model.start(), []
    for k, (start, end) in enumerate(pairwise(edges)):
        fold = replace(model, taps=replace(taps, weight=weights[k].copy()), intercept=intercepts[k].copy())
        state["recent"].fill(np.nan)
        parts.append(fold.errors(state, history.readings.between(start, end)))
    errors, squares = map(np.concatenate, zip(*parts, strict=True))
    return LevelErrors(model, errors, np.sqrt(squares))


def finish_levels(history: History, found: LevelErrors, wandering: Flags) -> tuple[LevelModel, Floats]:
    """The model with its baselines and scales, and its standardised held-out residuals."""
    model, finest = found.model, history.finest / found.model.scale
    fitted = fit_baselines(found.errors, history.steps, wandering, np.array([SLOW_RATE]), finest)
    calm, lag_error = np.array([_lag_error(fitted, found.lags, j, finest[j]) for j in range(len(finest))]).T.copy()
    factors = fitted.scale * calm
    scale, wander = model.scale * factors, Wander(fitted.wander.rate, fitted.wander.variance / calm**2)
    variances, pace = np.nan_to_num(found.lags * lag_error) ** 2, np.full(len(scale), baseline.NORMAL)
    standard = baseline.standardise(found.errors / factors, variances, history.steps, wander.start(), wander, pace)
    stale_error = _STALE * np.abs(model.taps.weight) * history.moments[1][model.taps.column] / scale[model.taps.row]
    model = LevelModel(model.taps, model.intercept, scale, lag_error, stale_error, wander)
    return model, standard


def _lag_error(fitted: FittedBaselines, lags: Floats, j: int, finest: float) -> tuple[float, float]:
    """A sensor's deviation while its prediction is calm, and the error in those deviations for each unit of lag."""
    rows = np.isfinite(fitted.standard[:, j]) & np.isfinite(lags[:, j])
    errors, lag = fitted.standard[rows, j], lags[rows, j]
    if len(errors) < _SHORTEST_MEANS or not lag.any():
        return 1.0, 0.0
    errors, lag = errors[:: len(lag) // _MOST_MEANS + 1], lag[:: len(lag) // _MOST_MEANS + 1]
    # The likeliest of a few ratios of the lag's error to the calm one, for normal errors.
    ratios = np.r_[0, 2.0 ** np.arange(-3, 7)] / np.sqrt(np.mean(lag**2) + 1e-300)
    widths = np.sqrt(1 + np.square(np.outer(lag, ratios)))
    calm = np.maximum(root_mean_square(errors[:, None] / widths), finest / fitted.scale[j])
    best = int(np.argmin(np.log(calm) + np.log(widths).mean(axis=0)))
    return float(calm[best]), float(ratios[best])


class _Means:
    """The columns' moving means, without their slowest trend. Those of a sensor's outages teach it nothing."""

    def __init__(self, history: History, edges: Ints) -> None:
        usable, series = history.usable, history.series
        length = min(_MEAN_STEPS, int(usable.sum()) // _SHORTEST_MEANS) | 1
        whole = uniform_filter1d(usable.astype(float), length, mode="constant") > 1 - 1e-9
        whole &= np.roll(series.age, -(length // 2)) >= length - 1
        if whole.sum() < usable.sum() / 4:
            whole, length = usable, 1
        rows = np.flatnonzero(whole)[:: max(length // 2, int(whole.sum()) // _MOST_MEANS, 1)]
        offsets = np.arange(length) - length // 2
        means = sum(series.filled[:, rows + offset] for offset in offsets) / length
        trend = uniform_filter1d(series.filled, _TREND_STEPS, mode="reflect")[:, rows]
        self._design = np.vstack([means - trend + trend.mean(axis=1, keepdims=True), np.ones(len(rows))])
        self._products, self._cuts = CrossProducts(self._design[:-1]).shared(), np.searchsorted(rows, edges[1:-1])
        self._read = np.logical_or.reduce([series.present[:, rows + offset] for offset in offsets])
        self._read[self._read.sum(axis=1) < _SHORTEST_MEANS] = True

    def products(self, sensor: int) -> CrossProducts:
        return self._products if self._read[sensor].all() else self._products.without(~self._read[sensor])

    def fit(self, columns: list[int], sensor: int) -> tuple[Floats, float]:
        """As `held_out_fit`, with a constant after the `columns`."""
        parts = np.split(self._design[[sensor, *columns, -1]] * self._read[sensor], self._cuts, axis=1)
        return held_out_fit(np.array([part @ part.T for part in parts]), list(range(1, len(columns) + 2)), 0)


def _gains_needed(history: History, sensor: int) -> Floats:
    """For each column, the share of the sensor's error that it must explain to be taken."""
    given = np.ones(len(history.held), bool)
    given[: history.sensors] = history.ancestors[history.stage_of[sensor], history.stage_of]
    allowed = history.may_explain(sensor) & (history.places < history.places[sensor])
    allowed &= given | (not history.layout.inputs)
    return np.where(allowed, np.where(given, _SMALLEST_GAIN, _SMALLEST_FOUND_GAIN), np.inf)


def _choose(means: _Means, sensor: int, needed: Floats) -> list[int]:
    """Add the predictor that fits best, for as long as it clearly lessens the held-out error."""
    chosen: list[int] = []
    error, candidates = means.fit([], sensor)[1], np.flatnonzero(np.isfinite(needed))
    products = means.products(sensor)
    basis, floor, own = np.zeros((0, len(needed))), 1e-9 * products.steps, products.row(sensor)
    while len(chosen) < _MOST_PREDICTORS and len(candidates):
        free, cross = products.diagonal - np.square(basis).sum(axis=0), own - basis[:, sensor] @ basis
        gains = np.where(free > floor, cross**2 / np.maximum(free, 1e-300), 0)[candidates]
        margins = np.where(gains > 0, gains - needed[candidates] * free[sensor], -np.inf)
        tried = candidates[np.argsort(-margins)[: min(3, np.count_nonzero(gains))]].tolist()
        errors = np.array([means.fit([*chosen, column], sensor)[1] for column in tried])
        if not (spare := (1 - needed[tried]) * error - errors).max(initial=0) > 0:
            break
        best, error = tried[int(spare.argmax())], errors[spare.argmax()]
        chosen.append(best)
        basis = np.vstack([basis, (products.row(best) - basis[:, best] @ basis) / np.sqrt(free[best])])
    return sorted(chosen)
