"""Finding a response that is the lesser of a curve and a limit, as a curtailed turbine's is, or the greater of them.

min(curve, limit) = curve - max(curve - limit, 0), so one more term of the inputs keeps the model linear. The curve and
the limit's line are fitted in turn, each to the rows where it holds (Breiman's hinging hyperplanes).
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats

_ROUNDS = 12
_CONVERGED = 0.99  # of the round before's error
_FEWEST_ROWS = 50  # on either side
_SMALLEST_GAIN = 0.5  # of the held-out variance, as for a bend
_EXPLAINED = 0.5  # of a sensor's variance; one that follows the inputs less than this has no limit to find
_MOST_SENSORS, _MOST_INPUTS = 8, 12


class Ceiling(NamedTuple):
    """The term max(predictors @ weights - knot, 0), where the input in `column` is the limit."""

    column: int
    weights: Floats
    knot: float


def find_ceilings(sensors: Floats, predictors: Floats, sources: list[int]) -> list[Ceiling]:
    """For standardised `sensors` (rows, sensors). Those that follow the inputs best are tried first.

    `predictors` are the inputs and then their bends, and `sources` says which input each is made from.
    """
    centre, deviation = predictors.mean(axis=0), np.maximum(predictors.std(axis=0), 1e-300)
    design, found = np.c_[(predictors - centre) / deviation, np.ones(len(predictors))], list[Ceiling]()
    known = design  # and the terms found so far, since a sensor that follows a limited one needs none of its own
    errors = np.array([_linear_error(design, target) for target in sensors.T])
    for j in [j for j in np.argsort(errors) if 1e-9 < errors[j] < 1 - _EXPLAINED][:_MOST_SENSORS] * (max(sources) > 0):
        best, least = None, (1 - _SMALLEST_GAIN) * _linear_error(known, sensors[:, j])
        for column, sign in product(range(min(max(sources) + 1, _MOST_INPUTS)), (1, -1)):
            target, others = sign * sensors[:, j], np.r_[np.array(sources) != column, True]
            learn, test = _halves(target)
            if (planes := _planes(design[learn], target[learn], column, others)) is not None:
                error = np.mean((target[test] - (design[test] @ planes.T).min(axis=1)) ** 2)
                if error < least:
                    best, least = (column, planes[0] - planes[1]), error
        if best:
            weights = best[1][:-1] / deviation
            found.append(Ceiling(best[0], weights, float(weights @ centre - best[1][-1])))
            known = np.c_[known, np.maximum(design @ best[1], 0)]
    return found


def _halves(target: Floats) -> tuple[Flags, Flags]:
    """Alternate stretches, since a limit may have held in only one part of the history."""
    first = np.arange(len(target)) * 32 // len(target) % 2 == 0
    return first & np.isfinite(target), ~first & np.isfinite(target)


def _linear_error(design: Floats, target: Floats) -> float:
    learn, test = _halves(target)
    return float(np.mean((target[test] - design[test] @ _fit(design[learn], target[learn])) ** 2))


def _planes(design: Floats, target: Floats, column: int, others: Flags) -> Floats | None:
    """(2, the design's columns): the curve, of the `others`, and the limit, of the input in `column` alone."""
    own, planes = np.isin(np.arange(len(others)), (column, len(others) - 1)), np.zeros((2, len(others)))
    residual = target - design[:, others] @ _fit(design[:, others], target)
    limited, error = residual < -residual.std(), np.inf
    for _ in range(_ROUNDS):
        if min(limited.sum(), (~limited).sum()) < _FEWEST_ROWS:
            return None
        for plane, rows, columns in ((planes[0], ~limited, others), (planes[1], limited, own)):
            plane[columns] = _fit(design[rows][:, columns], target[rows])
        curve, limit = planes @ design.T
        limited, last, error = curve > limit, error, np.mean((target - np.minimum(curve, limit)) ** 2)
        if error > _CONVERGED * last:
            break
    return planes


def _fit(design: Floats, target: Floats) -> Floats:
    return np.linalg.lstsq(design.T @ design, design.T @ target, rcond=1e-13)[0]
