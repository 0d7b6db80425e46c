"""Choosing each sensor's regressors: few enough to estimate well from the history at hand."""

from collections import defaultdict
from typing import Literal

import numpy as np

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.fitting.history import History, Series
from stagewatch.charts.fitting.stepwise import CrossProducts, even_sample, select

_OWN_LAGS = 6
_OTHER_LAGS = 3
_MOST_LINKS = 3  # of each sensor's, the strongest
_NEARLY_WHOLE = 0.9  # of the steps; a sensor that was read so often is chosen for as if it had no gaps
# A sensor is predicted from its stage's present values only if they leave less than this of its variance. So tight a
# relation drifts, and needs a baseline of its own. A looser one is left to the residuals' correlation.
_TIED = 0.15
_NEAR, _FAR = 1, 2  # ranks: what the flow sheet suggests, and recycles, loops and links that it lacks


def choose(history: History, series: Series, lags: int | Literal["auto"]) -> list[Ints]:
    """For each sensor, its regressors as rows of (column, lag)."""
    candidates = _Candidates(history, lags)
    pairs, place = candidates.pairs, candidates.place
    usable = history.usable & (series.age >= min(pairs[:, 1].max(), series.age.max() // 2))
    sample = even_sample(usable, len(pairs))
    whole = CrossProducts.of(series.filled, pairs, sample).shared()
    by_gaps = defaultdict(list)
    for j in range(history.sensors):
        rows = usable & series.present[j]
        by_gaps[b"" if rows.sum() > _NEARLY_WHOLE * usable.sum() else np.packbits(rows).tobytes()].append(j)
    chosen: dict[int, set[int]] = {}
    for gaps, members in by_gaps.items():
        products, read = whole, series.present[members[0]]
        if gaps and read[sample].mean() > 0.5:
            products = whole.without(~read[sample])
        elif gaps:
            products = CrossProducts.of(series.filled, pairs, even_sample(usable & read, len(pairs)))
        for j in members:
            ranks = candidates.ranks(j)
            chosen[j], variance = select(products, place[j, 0], ranks, place[j, 1])
            if ranks.any() and (peers := candidates.peers(j)):
                ranks[peers] = _NEAR
                with_peers, lesser = select(products, place[j, 0], ranks, place[j, 1])
                chosen[j] = with_peers if lesser < _TIED * variance else chosen[j]
    return [pairs[np.array(sorted(chosen[j]), np.int64)] for j in range(history.sensors)]


class _Candidates:
    """pairs: every (column, lag) that some sensor may be predicted from, in order. place: the index of each."""

    def __init__(self, history: History, lags: int | Literal["auto"]) -> None:
        self._history, self._auto = history, lags == "auto"
        self._own, self._other = (_OWN_LAGS, _OTHER_LAGS) if lags == "auto" else (lags, lags)
        self._delayed: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for source, target, delay, _ in history.links if self._auto else ():
            if target < history.sensors and len(self._delayed[target]) < 3 * _MOST_LINKS:
                self._delayed[target] += [(source, max(delay + offset, 1)) for offset in (-1, 0, 1)]
        pairs = {(j, lag) for j in range(len(history.held)) for lag in range(self._other + 1)}
        pairs |= {(j, lag) for j in range(history.sensors) for lag in range(self._own + 1)}
        for k in history.order:
            first, last = self._transport(k)
            feeding = np.flatnonzero(history.upstream[k, history.stage_of]).tolist()
            pairs |= {(j, lag) for j in feeding for lag in range(first, last + 1)}
        ordered = sorted(pairs.union(*self._delayed.values()))
        self.pairs, self.place = np.array(ordered), {pair: i for i, pair in enumerate(ordered)}

    def _transport(self, stage: int) -> tuple[int, int]:
        """The first and the last lag at which the stages upstream may show."""
        delay = self._history.layout.stages[stage].delay_steps
        return max(delay - self._auto, 0), delay + self._other

    def ranks(self, sensor: int) -> Ints:
        """For each candidate: 0 if this sensor may not use it, or else `_NEAR` or `_FAR`."""
        history, (column, lag) = self._history, self.pairs.T
        own_stage, is_input = history.stage_of[sensor], column >= history.sensors
        stage = history.stage_of[np.where(is_input, sensor, column)]
        recent, (first, last) = (lag > 0) & (lag <= self._other), self._transport(own_stage)
        ranks = np.zeros(len(column), np.int64)
        if self._auto:
            turn = np.argsort(history.order)
            ranks[recent | ((lag == 0) & (turn[stage] < turn[own_stage]))] = _FAR
            ranks[[self.place[pair] for pair in self._delayed[sensor]]] = _FAR
        ranks[(history.upstream[own_stage, stage] > 0) & (lag >= first) & (lag <= last)] = _NEAR
        ranks[((stage == own_stage) & recent) | (is_input & (lag == 0))] = _NEAR
        ranks[(column == sensor) & (lag > 0) & (lag <= self._own)] = _NEAR
        return ranks * history.may_explain(sensor)[column]

    def peers(self, sensor: int) -> list[int]:
        """The present values of the sensors that precede this one in its stage."""
        history = self._history
        earlier = (history.places < history.places[sensor]) & history.may_explain(sensor)
        same_stage = np.flatnonzero(history.stage_of == history.stage_of[sensor])
        return [self.place[j, 0] for j in same_stage[earlier[same_stage]]]
