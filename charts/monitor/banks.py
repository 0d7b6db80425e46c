"""A step of each of many quiet lines, for the price of a few calls. A line on which anything happens is left as it was.

Every array of a monitor's state has the lines as its first axis. The lines of a bank keep theirs side by side, so the
code that takes many steps of one line also takes one step of them all. That is done on a copy, which only the lines
that stayed quiet take back.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numba import typeof
from numba.typed import List

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.models import trend
from stagewatch.charts.models.baseline import NORMAL
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.models.trend import TrendArrays
from stagewatch.charts.monitor import fused
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.monitor.results import Result
from stagewatch.charts.monitor.scoring import Scorer, remember
from stagewatch.charts.screening.screen import Screened
from stagewatch.charts.screening.timeline import Rows

BANK_LINES = 512


class QuietSteps(NamedTuple):
    """A step of each of several lines, with the lines last. It counts only for those that were `quiet`.

    mode: None where the plant has only one. due: the lines whose trends need a look.
    """

    quiet: Flags
    steps: Ints
    statistics: Floats
    stage_scores: Floats
    mode: int | None
    due: Ints

    def result(self, i: int) -> Result:
        scores = self.statistics[None, :, i], self.stage_scores[None, :, :, i]
        modes = None if self.mode is None else np.array([self.mode])
        return Result([], self.steps[i : i + 1], np.zeros(1, bool), np.zeros(1, bool), *scores, None, modes)


class Bank(ABC):
    """Holds the `stacked` parts of up to `BANK_LINES` monitors."""

    def __init__(self, like: LineMonitor, stacked: Iterable[str]) -> None:
        self._preprocessor, self._taken = like.preprocessor, 0
        self._parts: dict[str, Arrays] = {
            name: {key: np.zeros((BANK_LINES, *own.shape[1:]), own.dtype) for key, own in like.parts[name].items()}
            for name in stacked
        }

    @property
    def is_full(self) -> bool:
        return self._taken == BANK_LINES

    def take_in(self, monitor: LineMonitor) -> int:
        """Gives its place."""
        place, self._taken = self._taken, self._taken + 1
        monitor.move_to(self._of(slice(place, place + 1), self._parts))
        return place

    def follow_on(self, places: Ints, steps: Ints) -> Flags:
        """Whether each of these steps comes right after one at which its line was watched."""
        clocks = self._parts["timeline"]["clock"][places]
        return (steps == clocks[:, 0] + 1) & (clocks[:, 2] == 1)

    @abstractmethod
    def advance(self, mode: int, places: Ints, steps: Ints, values: Floats) -> QuietSteps:
        """Take a step of each line that follows on, but only where it stays in this `mode` and nothing happens."""

    def _of(self, lines: Ints | slice, names: Iterable[str]) -> dict[str, Arrays]:
        return {name: {key: array[lines] for key, array in self._parts[name].items()} for name in names}

    def _take_back(self, copy: dict[str, Arrays], places: Ints, kept: Flags | slice) -> None:
        for name, arrays in copy.items():
            for key, array in arrays.items():
                self._parts[name][key][places[kept]] = array[kept]


class SharedModel(Bank):
    def __init__(self, like: LineMonitor) -> None:
        super().__init__(like, like.parts)
        self._screening = list(like.preprocessor.start())

    def advance(self, mode: int, places: Ints, steps: Ints, values: Floats) -> QuietSteps:
        line, scorer = self._preprocessor.line, Scorer(self._preprocessor.line, {}, mode)
        scorer.parts = copy = self._of(places, self._screening + scorer.scored_parts)
        given = self._preprocessor.rows(copy, steps, values)
        readings, stuck, events, modes = self._preprocessor.prepare(copy, given, {})
        scored = scorer.score(readings, np.full(line.screen.bounds[-1], NORMAL))
        quiet = readings.judged & ~stuck & ~(scored.statistics > line.limits[:, None]).any(axis=0)
        quiet &= (modes is None or modes == mode) & ~given.idle.any(axis=1)
        quiet[[event[0] for event in events]] = False
        kept, due = slice(None) if quiet.all() else quiet, []
        self._take_back(copy, places, kept)
        if quiet.any():
            taken = scored._replace(
                sources=tuple(each[kept] for each in scored.sources), variances=scored.variances[kept]
            )
            remember(tuple(self._parts["recent"].values()), places[kept], steps[kept], taken.sources)
            rows = scorer.trend_rows(steps[kept], taken)
            due = trend.advance(line.trend, TrendArrays(**self._parts["trend"]), places[kept], 0, rows)[1]
        told_mode = mode if line.modes.several else None
        return QuietSteps(quiet, steps, scored.statistics, scored.stage_scores, told_mode, np.flatnonzero(quiet)[due])


class _OwnLine:
    """A monitor's arrays, of which those that a step changes lie in one piece of `memory`, to be copied at once."""

    def __init__(self, monitor: LineMonitor) -> None:
        self.preprocessor, self.scorer, self.parts = monitor.preprocessor, monitor.scorer, monitor.parts
        changed = {name: own for name, own in self.parts.items() if name not in ("timeline", "recent", "trend")}
        sizes = [-(-array.nbytes // 8) for arrays in changed.values() for array in arrays.values()]
        self.memory, starts = np.zeros(sum(sizes), np.int64), accumulate(sizes, initial=0)
        monitor.move_to(
            {
                name: {key: np.ndarray(old.shape, old.dtype, self.memory, 8 * next(starts)) for key, old in own.items()}
                for name, own in changed.items()
            }
        )
        self.before = self.memory.copy()
        self.only_screens, self.has_angles = self.preprocessor.only_screens, len(self.preprocessor.line.angles.columns)
        self.bound: dict[int, int] = {}  # by mode, its place in the compiled list

    def stays_quiet(self, mode: int, rows: Rows, fresh: Floats) -> bool:
        """Go on with a step that has passed the screen."""
        screened = Screened(fresh[None, : len(self.preprocessor.line.screen.source)], rows.watched, [])
        readings, _, events, modes = self.preprocessor.interpret(self.parts, rows, screened, {})
        return readings.judged[0] and not events and (modes is None or modes[0] == mode)


class OwnModels(Bank):
    """Lines with a model each have only their timelines side by side. The rest goes line by line, in compiled code."""

    def __init__(self, like: LineMonitor) -> None:
        super().__init__(like, ["timeline"])
        self._lines: list[_OwnLine] = []
        self._bound: List | None = None
        self._columns = 0  # of the widest model

    def take_in(self, monitor: LineMonitor) -> int:
        self._lines.append(_OwnLine(monitor))
        self._columns = max(self._columns, len(monitor.preprocessor.line.screen.source))
        return super().take_in(monitor)

    def advance(self, mode: int, places: Ints, steps: Ints, values: Floats) -> QuietSteps:
        like, lines = self._preprocessor, [self._lines[i] for i in places.tolist()]
        chosen = np.array([line.bound[mode] if mode in line.bound else self._bind(line) for line in lines])
        copy = self._of(places, self._parts)
        given = like.timeline.rows(copy["timeline"], steps, values.copy())
        for i, line in enumerate(lines):
            line.before[:] = line.memory
            if line.has_angles:
                angles = line.preprocessor.line.angles
                given.values[i] = angles.unwrapped(line.parts["angles"]["near"], given.values[i : i + 1])
        assert self._bound is not None
        quiet, fresh = given.watched & ~given.idle.any(axis=1), np.empty((len(lines), self._columns))
        fused.screen_each(self._bound, chosen, steps, given.values, fresh, quiet)
        for i, line in enumerate(lines):
            if not line.only_screens and quiet[i]:
                quiet[i] = line.stays_quiet(mode, given.between(i, i + 1), fresh[i])
        statistics = np.empty((len(lines), len(like.line.limits)), np.float32)
        stage_scores = np.empty((*statistics.shape, len(like.line.screen.bounds) - 1), np.float32)
        readings = Readings(steps, fresh, given.restarts, quiet)
        outcomes = fused.score_each(self._bound, chosen, readings, statistics, stage_scores)
        quiet, due = outcomes != fused.SIGNAL, np.flatnonzero(outcomes == fused.TREND_DUE)
        self._take_back(copy, places, quiet)
        for i in np.flatnonzero(~quiet).tolist():
            lines[i].memory[:] = lines[i].before
        told_mode = mode if like.line.modes.several else None
        return QuietSteps(quiet, steps, statistics.T, stage_scores.transpose(1, 2, 0), told_mode, due)

    def _bind(self, line: _OwnLine) -> int:
        bound = fused.bind(line.scorer, line.preprocessor.max_silence)
        if self._bound is None:
            self._bound = fused.empty_list(typeof(bound))
        place = line.bound[line.scorer.mode] = fused.add(self._bound, bound)
        return place
