"""One line's history, screened as the monitor would screen it and ready for regression."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.fitting.delays import LONGEST_DELAY, Link, find_links
from stagewatch.charts.fitting.precedence import precedence
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.screening.kinds import InputTerms
from stagewatch.charts.screening.screen import Screen

FEWEST_STEPS = 100
_AGE_PER_DELAY = 4
_ROWS_TO_ORDER = 10_000


@dataclass(frozen=True, kw_only=True)
class History:
    """values: (steps, the layout's columns). fresh: (steps, the model's columns), NaN where there is no evidence.

    usable: the rows to learn from; others may still serve as their past.
    finest: the least noise that each watched sensor is credited with, in its unit.
    held, upstream, order: as in `Cascade`.
    """

    layout: Layout
    steps: Ints
    values: Floats
    fresh: Floats
    usable: Flags
    restarts: Flags
    screen: Screen
    terms: InputTerms
    held: Flags
    finest: Floats
    upstream: Ints
    order: Ints

    @property
    def sensors(self) -> int:
        return int(self.screen.bounds[-1])

    @cached_property
    def names(self) -> list[str]:
        """Of the model's columns. A term has its input's."""
        tags = self.layout.columns
        return [tags[column].name for column in self.screen.source]

    @property
    def readings(self) -> Readings:
        return Readings(self.steps, self.fresh, self.restarts, self.usable)

    @cached_property
    def constant(self) -> Flags:
        """Of the model's columns."""
        columns = (column[np.isfinite(column) & self.usable] for column in self._by_column)
        return np.array([not len(column) or column.min() == column.max() for column in columns])

    @cached_property
    def ancestors(self) -> Flags:
        """(stages, stages): whether the column's stage feeds the row's, directly or not."""
        ancestors = self.upstream.astype(bool)
        for k in self.order:
            ancestors[k] |= ancestors[ancestors[k]].any(axis=0)
        return ancestors

    @cached_property
    def stage_of(self) -> Ints:
        """For each sensor."""
        return np.repeat(np.arange(len(self.order)), np.diff(self.screen.bounds))

    def may_explain(self, sensor: int) -> Flags:
        """Of the model's columns. A constant explains nothing, and needs no explaining."""
        allowed = ~self.constant & ~self.constant[sensor] & ~self._by_formula[sensor]
        bends = self._bends_of >= 0
        allowed[bends] &= self.places[self._bends_of[bends]] < self.places[sensor]
        return allowed

    @cached_property
    def _bends_of(self) -> Ints:
        """For each of the model's columns, the watched sensor of which it is a term, or -1."""
        source = self.screen.source
        sensor = {column: j for j, column in enumerate(source[: self.sensors].tolist())}
        return np.array([-1] * self.sensors + [sensor.get(column, -1) for column in source[self.sensors :].tolist()])

    @cached_property
    def _by_formula(self) -> Flags:
        """(sensors, the model's columns): what a formula ties together, where one would explain the other away.

        An input may still explain a formula that has another tag to go wrong.
        """
        tags, source = self.layout.columns, self.screen.source
        tied = np.zeros((len(source), len(source)), bool)
        inputs = {tag.name for tag in self.layout.inputs}
        for j, operands in enumerate(tags[column].operands for column in source):
            if operands:
                tied[j] = np.isin(self.names, list(set(operands) - inputs or operands))
        return (tied | tied.T)[: self.sensors]

    @cached_property
    def links(self) -> list[Link]:
        """The delays that the readings show. A sensor goes unjudged for its delay after a start, so that bounds it."""
        longest = min(int(np.median(self.series.age[self.usable])) // _AGE_PER_DELAY, LONGEST_DELAY)
        return find_links(self.series.filled, self.series.present, longest)

    @cached_property
    def places(self) -> Ints:
        """Each column's `precedence`: the inputs, and then the stages in the order of flow."""
        rows = np.flatnonzero(self.usable)
        sample = self.series.filled[:, rows[:: len(rows) // _ROWS_TO_ORDER + 1]]
        stages = [np.arange(*self.screen.bounds[k : k + 2]) for k in self.order]
        drivers = [np.isin(stage, self._bends_of) for stage in stages]
        groups = [stage[part] for stage, first in zip(stages, drivers, strict=True) for part in (first, ~first)]
        return precedence(sample @ sample.T, [np.arange(self.sensors, len(sample)), *groups], self.links)

    @cached_property
    def moments(self) -> tuple[Floats, Floats]:
        """Each column's mean and standard deviation."""
        columns = [column[np.isfinite(column) & self.usable] for column in self._by_column]
        means, deviations = np.array([(c.mean(), c.std()) if len(c) else (0.0, 0.0) for c in columns]).T.copy()
        floors: Floats = np.r_[self.finest, np.ones(len(means) - self.sensors)]
        return np.asarray(means), np.asarray(np.where(self.constant, floors, deviations))

    @cached_property
    def _by_column(self) -> Floats:
        return np.ascontiguousarray(self.fresh.T)

    @cached_property
    def series(self) -> "Series":
        centre, deviation = self.moments
        standard = (self._by_column - centre[:, None]) / deviation[:, None]
        filled = fill_forward(standard)
        present = np.isfinite(standard)
        known = present | (self.held[:, None] & np.maximum.accumulate(present, axis=1))
        index = np.arange(len(self.steps))
        return Series(filled, present & self.usable, known, index - np.maximum.accumulate(index * self.restarts))

    def without(self, rows: Flags) -> "History":
        """The history with these rows left out."""
        restarts = self.restarts | np.r_[False, rows[:-1] & ~rows[1:]]
        return replace(
            self, fresh=np.where(rows[:, None], np.nan, self.fresh), usable=self.usable & ~rows, restarts=restarts
        )

    def only(self, rows: Flags, usable: Flags) -> "History":
        """The history of these rows alone, of which only the `usable` are learned from."""
        restarts = self.restarts | ~np.r_[True, rows[:-1]]
        parts = {"steps": self.steps, "values": self.values, "fresh": self.fresh, "restarts": restarts}
        parts = {name: part[rows] for name, part in parts.items()}
        return replace(self, usable=(self.usable & usable)[rows], finest=self._finest_in(rows & usable), **parts)

    def _finest_in(self, rows: Flags) -> Floats:
        """A sensor that mostly rests on the end of its scale in these rows keeps the noise that it shows off it."""
        finest = self.finest.copy()
        for j, column in enumerate(self.screen.source[: self.sensors]):
            read = self.usable & np.isfinite(self.values[:, column])
            values, own = self.values[read, column], rows[read]
            at_end = (values == values.min(initial=np.inf)) | (values == values.max(initial=-np.inf))
            moves = np.abs(np.diff(values))[~at_end[1:] & ~at_end[:-1]]
            if len(moves) >= FEWEST_STEPS and 2 * at_end[own].sum() > own.sum():
                finest[j] = max(finest[j], np.quantile(moves, 0.25))
        return finest


@dataclass(frozen=True)
class Series:
    """Standardised columns, each (columns, steps).

    filled: with gaps filled by the last value. present: fresh readings. known: fresh, or rightly held.
    age: (steps,) the steps since the last restart, which no lag may exceed.
    """

    filled: Floats
    present: Flags
    known: Flags
    age: Ints


@kernel
def fill_forward(series: Floats) -> Floats:
    """Each row of `series` with NaN replaced by the value before it, or by 0 at the start."""
    out = np.empty_like(series)
    for j in range(len(series)):
        last = 0.0
        for t in range(series.shape[1]):
            out[j, t] = last = last if np.isnan(series[j, t]) else series[j, t]
    return out


def in_runs(rows: Ints, most: int, runs: int) -> Ints:
    """At most `most` of the rows, in so many runs from all over the history."""
    return rows if len(rows) <= most else np.concatenate([part[: most // runs] for part in np.array_split(rows, runs)])
