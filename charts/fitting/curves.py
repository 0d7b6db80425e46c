"""Choosing the terms that stand for the inputs: a state's values, the bends of a curved response, and its limits."""

import numpy as np

from stagewatch.charts.core.arrays import Floats
from stagewatch.charts.fitting.ceilings import Ceiling, find_ceilings
from stagewatch.charts.fitting.regression import FOLDS, held_out_fit

# Quantiles of the input. They crowd towards its ends, where a straight piece would otherwise fit worst.
_KNOTS = np.sin(np.arange(1, 8) * np.pi / 16) ** 2
_FEWEST_ROWS, _MOST_ROWS = 2000, 10_000
_SMALLEST_GAIN = 0.5  # of some sensor's held-out variance; a lesser bend is not worth the risk of extrapolating it
_GAIN_UNDER_A_LIMIT = 0.1  # a limit that has not been allowed for yet hides most of what a bend explains
_CANDIDATES, _MOST_FURTHER_KNOTS = 99, 6
_FURTHER_GAIN = 0.03  # of some sensor's variance
_MOST_DRIVERS = 12  # that are tried in a stage
_WIDEST_GAP = 0.25  # of its range, that a driver may leap
_MOST_STATES = 12


def state_codes(readings: Floats) -> Floats:
    """The commonest states of an input, but for the first, which the intercept stands for."""
    codes, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    return codes[np.argsort(-counts, kind="stable")[1:_MOST_STATES]]


def responses(sensors: Floats, inputs: Floats) -> tuple[list[Floats], list[Ceiling]]:
    """For each of the `inputs` (rows, inputs), the values at which the `sensors`' response to it may bend.

    And the limits of that response, whose weights are for the inputs and then their bends.
    """
    rows = np.flatnonzero(np.isfinite(inputs).all(axis=1))
    if len(rows) < _FEWEST_ROWS or not inputs.shape[1]:
        return [np.zeros(0)] * inputs.shape[1], []
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    inputs, targets = inputs[rows], _standardised(sensors[rows])
    linear, bends, gains = _held_out_errors(targets, inputs), [], []
    for column in inputs.T:
        knots, bent = _knots(column), _held_out_errors(targets, np.c_[inputs, _hinges(column)])
        gains.append((1 - bent / np.maximum(linear, 1e-300))[linear > 0].max(initial=0))
        bends.append(_refined(targets, inputs, column, knots) if gains[-1] > _GAIN_UNDER_A_LIMIT else np.zeros(0))
    sources = [*range(len(bends)), *(j for j, knots in enumerate(bends) for _ in knots)]
    predictors = np.c_[inputs, np.maximum(inputs[:, sources[len(bends) :]] - np.concatenate(bends), 0)]
    read = np.isfinite(sensors[rows])
    if ceilings := find_ceilings(np.where(read, targets, np.nan)[:, read.mean(axis=0) > 0.5], predictors, sources):
        return bends, ceilings
    return [knots if gain > _SMALLEST_GAIN else np.zeros(0) for knots, gain in zip(bends, gains, strict=True)], []


def driver(sensors: Floats) -> tuple[int, Floats] | None:
    """The one of a stage's `sensors` (rows, sensors) that the others follow along curves, and where those bend.

    It stands in for an input, such as the wind at a turbine. A tag that leaps between levels is left to the modes.
    """
    rows = np.flatnonzero(2 * np.isfinite(sensors).sum(axis=1) > sensors.shape[1])
    if len(rows) < _FEWEST_ROWS or sensors.shape[1] < 2:
        return None
    sample = sensors[rows[:: len(rows) // _FEWEST_ROWS]]
    values, best, most = _standardised(sample), None, 0.0
    for j in np.argsort(-np.square(values.T @ values).sum(axis=0))[:_MOST_DRIVERS]:
        column, others = values[:, j], np.delete(values, j, axis=1)
        gaps = np.diff(np.quantile(column, np.linspace(0.01, 0.99, _CANDIDATES)))
        if gaps.max() >= _WIDEST_GAP * gaps.sum():
            continue
        others = others[:, np.argsort(-np.abs(column @ others))[: 2 * _MOST_DRIVERS]]
        linear, bent = (_held_out_errors(others, each) for each in (column[:, None], np.c_[column, _hinges(column)]))
        if (explained := -np.log(np.clip(bent[others.any(axis=0)] / len(values), 1e-3, 1)).sum()) > most:
            best, most = (int(j), others) if (bent < (1 - _SMALLEST_GAIN) * linear).any() else None, explained
    if best is None:
        return None
    read = np.isfinite(sample[:, best[0]])
    column = sample[read, best[0]]
    return best[0], _refined(best[1][read], column[:, None], column, _knots(column))


def _hinges(column: Floats) -> Floats:
    return np.maximum(column[:, None] - _knots(column), 0)


def _knots(column: Floats) -> Floats:
    knots = np.unique(np.quantile(column, _KNOTS))
    return knots[(knots > column.min()) & (knots < column.max())]


def _refined(targets: Floats, inputs: Floats, column: Floats, knots: Floats) -> Floats:
    """With further knots where they clearly help, such as at the knee of a response that saturates."""
    candidates = np.quantile(column, np.linspace(0.01, 0.99, _CANDIDATES))
    hinges = np.maximum(column[:, None] - candidates, 0)
    for _ in range(_MOST_FURTHER_KNOTS):
        basis = np.linalg.qr(np.c_[inputs, np.maximum(column[:, None] - knots, 0), np.ones(len(column))])[0]
        left, new = (each - basis @ (basis.T @ each) for each in (targets, hinges))
        sizes = np.outer(np.square(new).sum(axis=0) + 1e-9 * len(column) * column.var(), np.square(left).sum(axis=0))
        gains = ((new.T @ left) ** 2 / np.maximum(sizes, 1e-300)).max(axis=1)
        if gains.max() < _FURTHER_GAIN:
            break
        knots = np.sort(np.r_[knots, candidates[gains.argmax()]])
    return knots


def _held_out_errors(targets: Floats, predictors: Floats) -> Floats:
    design = np.c_[targets, _standardised(predictors), np.ones(len(targets))]
    grams = np.array([part.T @ part for part in np.array_split(design, FOLDS)])
    columns = list(range(targets.shape[1], design.shape[1]))
    return np.array([held_out_fit(grams, columns, j)[1] for j in range(targets.shape[1])])


def _standardised(values: Floats) -> Floats:
    """With the mean where a value is missing."""
    present = np.isfinite(values)
    known = np.where(present, values, 0)
    centred = (known - known.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    deviation = centred.std(axis=0)
    return centred / np.where(deviation > 1e-12 * np.abs(known).max(axis=0, initial=0), deviation, np.inf)
