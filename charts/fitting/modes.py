"""Finding a history's operating modes, and how long the plant takes to settle in each.

Without a tag, the history is split in two, and each part again, for as long as the parts are far apart, both come back
again and again, and a model for each predicts held-out steps much better than one for both.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitting.history import History, in_runs
from stagewatch.charts.models.modes import UNKNOWN_MODE, Modes

_MOST_MODES = 8
_MOST_TOLD_MODES = 64
_MOST_ROWS, _RUNS = 20_000, 40
_FEWEST_ROWS = 200  # in a mode, and ten for each column
_FEWEST_SPELLS = 4  # a plant that changed once has moved, and has no modes
_FEWEST_TURNS = 2  # the same, where something is plainly switched off in one of the modes
_AT_REST = 0.02  # of a tag's range in the other mode
_SHORTEST_SPELL = 12  # steps, on average; a plant never settles in shorter ones
_SEPARATION = 30.0  # twice the log odds by which nine steps in ten must belong to their own mode
_SMALLEST_GAIN = 0.25  # in the log-likelihood of a held-out step; less is explained by the inputs
_MOST_MISTAKEN = 0.1  # of held-out rows; more means that the plant only wanders
_STARTS, _ROUNDS = 6, 6
_RIDGE = 1e-6  # of a column's variance, for one that is constant in a mode
_SETTLED = 1.25  # times the mean squared distance of a settled plant
_LONGEST_SETTLING = 120


class _Gaussian(NamedTuple):
    centre: Floats
    precision: Floats
    cost: float

    @classmethod
    def of(cls, rows: Floats) -> "_Gaussian":
        centre = rows.mean(axis=0)
        covariance = (rows - centre).T @ (rows - centre) / len(rows) + _RIDGE * np.eye(rows.shape[1])
        return cls(centre, np.linalg.inv(covariance), float(np.linalg.slogdet(covariance)[1]))

    def distances(self, rows: Floats) -> Floats:
        return np.einsum("ij,ij->i", (rows - self.centre) @ self.precision, rows - self.centre)

    def costs(self, rows: Floats) -> Floats:
        """Twice the negative log-likelihood, but for a constant."""
        return self.distances(rows) + self.cost


def find_modes(history: History) -> tuple[Modes, Ints, Flags]:
    """The modes, commonest first; each row's mode; and whether the plant had settled in it."""
    modes = _told(history) if history.layout.mode else _found(history)
    if not modes.several:
        return modes, np.zeros(len(history.steps), np.int64), history.usable
    labels, ages = np.full(len(history.steps), UNKNOWN_MODE), np.zeros(len(history.steps), np.int64)
    rows = history.usable
    labels[rows], ages[rows] = modes.classify(modes.start(), history.values[rows], history.fresh[rows])
    standard = history.series.filled.T
    settle = [_settle_steps(standard[labels == k], ages[labels == k], history.sensors) for k in range(len(modes.codes))]
    modes = modes._replace(settle_steps=np.array(settle, np.int64))
    return modes, labels, modes.settled(labels, ages)


def _told(history: History) -> Modes:
    assert history.layout.mode
    column = [tag.name for tag in history.layout.columns].index(history.layout.mode.name)
    tag = history.values[history.usable, column]
    codes, counts = np.unique(tag[np.isfinite(tag)], return_counts=True)
    if not 0 < len(codes) <= _MOST_TOLD_MODES:
        raise InputError(
            f"the mode tag {history.layout.mode.name} has {len(codes):,} different values in the history, and needs "
            f"from 1 to {_MOST_TOLD_MODES}; a tag that moves smoothly belongs under `inputs`"
        )
    return Modes.told(np.array([column]), codes[np.argsort(-counts, kind="stable")])


def _found(history: History) -> Modes:
    columns = len(history.held) - len(history.terms.knots)
    rows = in_runs(np.flatnonzero(history.usable), _MOST_ROWS, _RUNS)
    standard = np.ascontiguousarray(history.series.filled[:columns, rows].T)
    inputs = np.ascontiguousarray(history.series.filled[history.sensors :, rows].T)
    parts, whole = [np.arange(len(rows))], list[Ints]()
    while parts:
        part = parts.pop()
        side = _split(standard, inputs, part) if len(parts) + len(whole) + 1 < _MOST_MODES else None
        if side is None:
            whole.append(part)
        else:
            parts += [part[side], part[~side]]
    if len(whole) == 1:
        return Modes.single()
    centre, deviation = (moment[:columns] for moment in history.moments)
    fits = [_Gaussian.of(standard[part]) for part in sorted(whole, key=len, reverse=True)]
    return Modes(
        settle_steps=np.zeros(len(fits), np.int64),
        column=np.zeros(0, np.int64),
        codes=np.arange(len(fits), dtype=float),
        centres=np.array([centre + fit.centre * deviation for fit in fits]),
        precisions=np.array([fit.precision / np.outer(deviation, deviation) for fit in fits]),
        costs=np.array([fit.cost for fit in fits]),
    )


def _split(standard: Floats, inputs: Floats, part: Ints) -> Flags | None:
    """One side of the best split of these rows into two modes, if there is one."""
    rows, fewest = standard[part], max(_FEWEST_ROWS, 10 * standard.shape[1])
    if len(rows) < 2 * fewest:
        return None
    stride = len(rows) // max(4000, 4 * fewest) + 1
    best, least = None, np.inf
    for side in _first_guesses(rows[::stride]):
        if not (fits := _refined(rows[::stride], side, fewest // stride)):
            continue
        costs = np.array([fit.costs(rows) for fit in fits])
        side, cost = costs[0] < costs[1], costs.min(axis=0).sum()
        apart = np.quantile(np.abs(costs[0] - costs[1]), 0.1) > _SEPARATION
        if cost < least and apart and all(_recurs(part[own], fewest, _spells(rows, side)) for own in (side, ~side)):
            best, least = side, cost
    if best is None or _mistaken(rows, best) > _MOST_MISTAKEN:
        return None
    return best if _gain(standard, inputs, part, best) > _SMALLEST_GAIN else None


def _mistaken(rows: Floats, side: Flags) -> float:
    """The share of a mode's rows that are taken for the other, when each half of the modes' rows judges the other."""
    halves = [np.array_split(rows[own], 2) for own in (side, ~side)]
    shares = []
    for learn in (0, 1):
        fits = [_Gaussian.of(half[learn]) for half in halves]
        shares += [
            np.mean(fits[k].costs(halves[k][1 - learn]) > fits[1 - k].costs(halves[k][1 - learn])) for k in (0, 1)
        ]
    return float(max(shares))


def _first_guesses(rows: Floats) -> list[Flags]:
    """The splits, of a single column or a principal component, that leave the least variance within their parts."""
    centred = rows - rows.mean(axis=0)
    views = np.c_[centred, centred @ np.linalg.eigh(centred.T @ centred)[1][:, -3:]]
    ordered, counts = np.sort(views, axis=0), np.arange(1, len(rows))[:, None]
    between = np.cumsum(ordered, axis=0)[:-1] ** 2 / (counts * (len(rows) - counts))
    explained = between.max(axis=0) / np.maximum(views.var(axis=0), _RIDGE)
    return [views[:, j] <= ordered[between[:, j].argmax(), j] for j in np.argsort(-explained)[:_STARTS]]


def _refined(rows: Floats, side: Flags, fewest: int) -> list[_Gaussian]:
    fits: list[_Gaussian] = []
    for _ in range(_ROUNDS):
        if min(side.sum(), (~side).sum()) < fewest:
            return []
        fits = [_Gaussian.of(rows[side]), _Gaussian.of(rows[~side])]
        last, side = side, fits[0].costs(rows) < fits[1].costs(rows)
        if (side == last).all():
            break
    return fits


def _spells(rows: Floats, side: Flags) -> int:
    """How often each side must come."""
    if side.all() or not side.any():
        return _FEWEST_SPELLS
    narrow, wide = np.sort(
        [np.ptp(np.quantile(rows[own], (0.1, 0.9), axis=0), axis=0) for own in (side, ~side)], axis=0
    )
    return _FEWEST_TURNS if (narrow < _AT_REST * wide).any() else _FEWEST_SPELLS


def _recurs(rows: Ints, fewest: int, spells: int) -> bool:
    lengths = np.diff(np.r_[0, np.flatnonzero(np.diff(rows) > 1) + 1, len(rows)])
    lasting = np.count_nonzero(lengths >= _SHORTEST_SPELL)
    return bool(len(rows) >= fewest and lasting >= spells and lengths.mean() >= _SHORTEST_SPELL)


def _gain(standard: Floats, inputs: Floats, part: Ints, side: Flags) -> float:
    """How much likelier a step is under one-lag models of the two sides than under one, on held-out halves.

    The models know the `inputs` and their terms, so a curved response is no reason for modes.
    """
    rows = part[1:][np.diff(part) == 1]
    sides = side[1:][np.diff(part) == 1]

    def cost(own: Ints) -> float:
        total = 0.0
        halves = np.array_split(own, 2)
        for learn, test in pairwise([*halves, halves[0]]):
            past = [
                np.c_[standard[half - 1], inputs[half], inputs[half - 1], np.ones(len(half))] for half in (learn, test)
            ]
            weights = np.linalg.lstsq(past[0], standard[learn], rcond=1e-9)[0]
            noise = _Gaussian.of(standard[learn] - past[0] @ weights)
            # Capped, since the steps at which a mode changes are wild under any model.
            total += (np.minimum(noise.distances(standard[test] - past[1] @ weights), cap) + noise.cost).sum()
        return total

    cap = 10 * standard.shape[1]
    return (cost(rows) - cost(rows[sides]) - cost(rows[~sides])) / 2 / len(rows)


def _settle_steps(rows: Floats, ages: Ints, sensors: int) -> int:
    """The first age from which a mode's sensors are as near to what its inputs imply as in its older rows."""
    older = ages >= min(np.median(ages), _LONGEST_SETTLING) if len(ages) else ages > 0
    if older.sum() < 5 * rows.shape[1]:
        return 0
    inputs = np.c_[rows[:, sensors:], np.ones(len(rows))]
    left = rows[:, :sensors] - inputs @ np.linalg.lstsq(inputs, rows[:, :sensors], rcond=1e-9)[0]
    distances = _Gaussian.of(left[older]).distances(left)
    usual = np.median(distances[older])
    settled = (age for age in range(ages[older].min()) if np.median(distances[ages == age]) <= _SETTLED * usual)
    return next(settled, int(ages[older].min()))
