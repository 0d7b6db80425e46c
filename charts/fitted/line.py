"""One line's normal running, in each of its modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from stagewatch.charts.catalogue.chart_set import ChartSet
from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.fitted.summary import FitSummary
from stagewatch.charts.models.cascade import Cascade
from stagewatch.charts.models.effects import Effects, among_sensors, leaks
from stagewatch.charts.models.levels import LevelModel
from stagewatch.charts.models.modes import Modes
from stagewatch.charts.models.signatures import Reach
from stagewatch.charts.models.trend import TrendModel
from stagewatch.charts.screening.kinds import Angles, InputTerms
from stagewatch.charts.screening.recurrences import Recurrences
from stagewatch.charts.screening.screen import Screen
from stagewatch.charts.screening.states import KnownStates

MEAN_LENGTHS = 2 ** np.arange(7)  # steps


class Sizes(NamedTuple):
    """For each watched sensor, in its unit: the smallest move worth an alarm, and the ends of its normal range."""

    min_shift: Floats
    low: Floats
    high: Floats

    def is_constant(self, sensor: int) -> bool:
        return bool(self.low[sensor] == self.high[sensor])


@dataclass(frozen=True)
class ModeModel:
    """Normal running in one mode.

    constants: one for each chart.
    gains, variance_spread: for diagnosis, the scales of the signatures and of each sensor's swings in variance.
    mean_spread: (residual models, sensors, MEAN_LENGTHS); the standard deviation of the mean of so many residuals.
    cause_threshold: the z that a further cause must reach to be named.
    """

    cascade: Cascade
    levels: LevelModel
    charts: ChartSet
    constants: list[Arrays]
    gains: Floats
    variance_spread: Floats
    mean_spread: Floats
    sizes: Sizes
    cause_threshold: float

    @property
    def residual_models(self) -> dict[str, Cascade | LevelModel]:
        return {"cascade": self.cascade, "levels": self.levels}

    @cached_property
    def leaks(self) -> Floats:
        return leaks(self.cascade)

    @cached_property
    def reach(self) -> Reach:
        return Reach.of(self.charts.residual.taps, self.cascade.sensors)

    @cached_property
    def readers(self) -> Flags:
        """(sensors, sensors): whether the column's sensor is the row's, or helps to predict it."""
        reads = np.eye(self.cascade.sensors, len(self.cascade.centre), dtype=bool)
        for taps in (self.cascade.taps, self.levels.taps):
            reads[taps.row, taps.column] = True
        return reads[:, : self.cascade.sensors].copy()  # contiguous, or a kernel would compile for each layout

    @cached_property
    def effects(self) -> Flags:
        """(sensors, sensors): whether a fault in the column's sensor can reach the row's, by the flow or a recycle."""
        cascade = self.cascade
        stage = np.repeat(np.arange(len(cascade.order)), np.diff(cascade.bounds))
        feeds = cascade.upstream + np.eye(len(cascade.order))
        return np.isfinite(shortest_path(self.readers | (feeds[np.ix_(stage, stage)] > 0), unweighted=True))

    @cached_property
    def delays(self) -> Floats:
        """(sensors, sensors): the steps that a move of the column's sensor takes to reach the row's, if it does."""
        taps, sensors = self.cascade.taps, self.cascade.sensors
        lags = np.zeros((sensors, len(self.cascade.centre)))
        np.maximum.at(lags, (taps.row, taps.column), taps.lag + 1e-3)  # 0 would mean no link
        return np.nan_to_num(shortest_path(lags[:, :sensors]), posinf=0)

    @cached_property
    def spread_by_count(self) -> Floats:
        """`mean_spread` for every count of residuals, from 0 up to the longest."""
        counts = np.log(np.maximum(np.arange(MEAN_LENGTHS[-1] + 1), 1))
        rows = np.log(self.mean_spread).reshape(-1, len(MEAN_LENGTHS))
        spreads = np.exp([np.interp(counts, np.log(MEAN_LENGTHS), row) for row in rows])
        return spreads.reshape(*self.mean_spread.shape[:2], -1)

    @cached_property
    def movement(self) -> Floats:
        """(sensors, sensors): how far each sensor moves for a unit error in each one's level, in their units."""
        sensors = self.cascade.sensors
        return np.linalg.inv(np.eye(sensors) - among_sensors(self.levels.taps, sensors))

    @property
    def least_trend(self) -> Floats:
        """A displacement that is lost in a sensor's noise matters to nobody, however certain it is."""
        return np.maximum(self.levels.scale, self.sizes.min_shift)


def trend_scales(modes: Sequence[ModeModel | None]) -> list[Floats]:
    """For each mode, its level errors' scale. It is NaN for a machine that rests in that mode, and shows no wear."""
    resting = [mode.sizes.low == mode.sizes.high for mode in modes if mode]
    rests = iter(resting & ~np.all(resting, axis=0))
    return [np.where(next(rests), np.nan, mode.levels.scale) if mode else np.zeros(0) for mode in modes]


@dataclass(frozen=True)
class LineModel:
    """by_mode: None for a mode of which the history has too little. limits: one for each chart, in every mode.

    own_levels: for each line of a pooled history, its level errors when it was sound, in the sensors' units.
    """

    angles: Angles
    states: KnownStates
    screen: Screen
    terms: InputTerms
    recurrences: Recurrences
    modes: Modes
    by_mode: tuple[ModeModel | None, ...]
    limits: Floats
    summary: FitSummary
    trend: TrendModel
    own_levels: dict[str, Floats]

    @cached_property
    def usual(self) -> ModeModel:
        """The model of the first mode, which is the commonest."""
        assert self.by_mode[0]
        return self.by_mode[0]

    @property
    def watched_columns(self) -> Ints:
        """The watched sensors' places in the layout."""
        return self.screen.source[: self.screen.bounds[-1]]

    @cached_property
    def trend_scales(self) -> list[Floats]:
        return trend_scales(self.by_mode)

    @cached_property
    def lasting_effects(self) -> Effects:
        """With the bounds of all modes."""
        found = [Effects.of(mode.cascade, mode.levels, mode.charts.deviation) for mode in self.by_mode if mode]
        return Effects(found[0].bias, np.min([e.low for e in found], axis=0), np.max([e.high for e in found], axis=0))

    @cached_property
    def chart_names(self) -> tuple[str, ...]:
        return tuple(slot.name for slot in self.usual.charts.slots)

    @cached_property
    def mode_names(self) -> tuple[str, ...]:
        return tuple(mode.name for mode in self.summary.modes)
