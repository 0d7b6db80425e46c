"""Many lines, a step at a time, for the price of a few calls.

Every array of a monitor's state has the lines as its first axis. The lines of a bank keep theirs side by side, so the
code that takes many steps of one line also takes one step of them all. That is done on a copy. A line on which nothing
happened takes its copy back, and any other takes the step by itself, so the results are the same bit for bit.

Lines with a model each take a step one after another, in a single compiled call each, and are put back likewise.
"""

from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple, overload
from weakref import WeakKeyDictionary

import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.models import trend
from stagewatch.charts.models.baseline import NORMAL
from stagewatch.charts.models.trend import TrendArrays
from stagewatch.charts.monitor import fused
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.monitor.results import Result
from stagewatch.charts.monitor.scoring import Scorer, remember

_BANK_LINES = 512
_FEWEST_LINES = 4  # fewer are quicker one by one
_MOST_ROWS = 6  # a line with more is quicker by itself


class _QuietSteps(NamedTuple):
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


class ManyResults(Sequence[Result]):
    """Each line's `Result`, without `moved`, put together only when it is asked for. `alarms` are those of all."""

    def __init__(self, lines: int) -> None:
        self.alarms: dict[int, list[Alarm]] = {}
        self._lines, self._own = lines, dict[int, Result]()
        self._noteworthy: list[int] = []
        self._pooled: list[tuple[Ints, _QuietSteps]] = []

    def _add(self, line: int, alarms: list[Alarm]) -> None:
        if alarms:
            self.alarms[line] = [*self.alarms.get(line, ()), *alarms]
            self._noteworthy.append(line)

    def __len__(self) -> int:
        return self._lines

    @property
    def quiet(self) -> Flags:
        """The lines that took all their steps together with others, in their usual mode and with nothing open."""
        quiet = np.ones(self._lines, bool)
        quiet[[*self._own, *self._noteworthy]] = False
        return quiet

    @overload
    def __getitem__(self, i: int) -> Result: ...
    @overload
    def __getitem__(self, i: slice) -> list[Result]: ...
    def __getitem__(self, i: int | slice) -> Result | list[Result]:
        line = range(self._lines)[i]
        if isinstance(line, range):
            return [self[each] for each in line]
        places = ((steps, np.flatnonzero((lines == line) & steps.quiet)) for lines, steps in self._pooled)
        parts = [steps.result(int(at[0])) for steps, at in places if len(at)]
        parts += [self._own[line]] if line in self._own else []
        last = parts[-1]._replace(alarms=self.alarms.get(line, []))
        if len(parts) == 1:
            return last
        names = ("steps", "signal", "alarm", "statistics", "stage_scores", *["modes"] * (last.modes is not None))
        joined: dict[str, Any] = {name: np.concatenate([getattr(each, name) for each in parts]) for name in names}
        if last.unwatched is not None:
            joined["unwatched"] = np.pad(last.unwatched, (len(joined["steps"]) - len(last.steps), 0))
        return last._replace(**joined)


class _Bank:
    """The arrays of up to `_BANK_LINES` monitors of one line model."""

    def __init__(self, like: LineMonitor) -> None:
        self._preprocessor, self.taken = like.preprocessor, 0
        self._screening = list(like.preprocessor.start())
        self._parts: dict[str, Arrays] = {
            name: {key: np.zeros((_BANK_LINES, *array.shape[1:]), array.dtype) for key, array in arrays.items()}
            for name, arrays in like.parts.items()
        }

    def take_in(self, monitor: LineMonitor) -> int:
        place, self.taken = self.taken, self.taken + 1
        monitor.move_to(self._of(slice(place, place + 1), list(self._parts)))
        return place

    def clocks(self, places: Ints) -> Ints:
        return self._parts["timeline"]["clock"][places]

    def advance(self, mode: int, places: Ints, steps: Ints, values: Floats) -> _QuietSteps:
        """Take a step of each line that follows on, but only where it stays in this `mode` and nothing happens."""
        line, scorer = self._preprocessor.line, Scorer(self._preprocessor.line, {}, mode)
        scorer.parts = copy = self._of(places, self._screening + scorer.scored_parts)
        given = self._preprocessor.rows(copy, steps, values)
        readings, stuck, events, modes = self._preprocessor.prepare(copy, given, {})
        scored = scorer.score(readings, np.full(line.screen.bounds[-1], NORMAL))
        quiet = readings.judged & ~stuck & ~(scored.statistics > line.limits[:, None]).any(axis=0)
        quiet &= (modes is None or modes == mode) & ~given.idle.any(axis=1)
        quiet[[event[0] for event in events]] = False
        kept, due = slice(None) if quiet.all() else quiet, []
        for name, arrays in copy.items():
            for key, array in arrays.items():
                self._parts[name][key][places[kept]] = array[kept]
        if quiet.any():
            taken = scored._replace(
                sources=tuple(each[kept] for each in scored.sources), variances=scored.variances[kept]
            )
            remember(tuple(self._parts["recent"].values()), places[kept], steps[kept], taken.sources)
            rows = scorer.trend_rows(steps[kept], taken)
            due = trend.advance(line.trend, TrendArrays(**self._parts["trend"]), places[kept], 0, rows)[1]
        told_mode = mode if line.modes.several else None
        return _QuietSteps(quiet, steps, scored.statistics, scored.stage_scores, told_mode, np.flatnonzero(quiet)[due])

    def _of(self, lines: Ints | slice, names: list[str]) -> dict[str, Arrays]:
        return {name: {key: array[lines] for key, array in self._parts[name].items()} for name in names}


class _OwnLine:
    """A monitor's arrays, of which those that a step changes lie in one piece of `memory`, to be copied at once."""

    def __init__(self, monitor: LineMonitor) -> None:
        self.preprocessor, self.scorer, self.parts = monitor.preprocessor, monitor.scorer, monitor.parts
        changed = {name: arrays for name, arrays in self.parts.items() if name not in ("recent", "trend")}
        sizes = [-(-array.nbytes // 8) for arrays in changed.values() for array in arrays.values()]
        self.memory, starts = np.zeros(sum(sizes), np.int64), accumulate(sizes, initial=0)
        moved: dict[str, Arrays] = {
            name: {key: np.ndarray(old.shape, old.dtype, self.memory, 8 * next(starts)) for key, old in arrays.items()}
            for name, arrays in changed.items()
        }
        monitor.move_to(self.parts | moved)
        self._bound: dict[int, fused.Bound] = {}

    def advance(self, mode: int, steps: Ints, values: Floats, statistics: Floats, stage_scores: Floats) -> int:
        """As `fused.step`, but a line on which anything happens is left as it was."""
        if mode not in self._bound:
            self._bound[mode] = fused.bind(self.scorer)
        before, outcome = self.memory.copy(), fused.SIGNAL
        given = self.preprocessor.rows(self.parts, steps, values)
        readings, stuck, events, modes = self.preprocessor.prepare(self.parts, given, {})
        unusual = stuck[0] or events or (given.idle.size and given.idle.any())
        if readings.judged[0] and not unusual and (modes is None or modes[0] == mode):
            outcome = fused.step(readings, self._bound[mode], statistics, stage_scores)
        if outcome == fused.SIGNAL:
            self.memory[:] = before
        return outcome


class _OwnModels:
    """As a `_Bank`, for lines with a model each."""

    def __init__(self, like: LineMonitor) -> None:
        self._line, self.taken = like.preprocessor.line, 0
        self._lines: list[_OwnLine] = []

    def take_in(self, monitor: LineMonitor) -> int:
        self._lines.append(_OwnLine(monitor))
        self.taken += 1
        return self.taken - 1

    def clocks(self, places: Ints) -> Ints:
        return np.array([self._lines[i].parts["timeline"]["clock"][0] for i in places.tolist()]).reshape(-1, 3)

    def advance(self, mode: int, places: Ints, steps: Ints, values: Floats) -> _QuietSteps:
        statistics = np.empty((len(places), len(self._line.limits)), np.float32)
        stage_scores = np.empty((*statistics.shape, len(self._line.screen.bounds) - 1), np.float32)
        each = zip(places.tolist(), steps[:, None], values[:, None], statistics, stage_scores, strict=True)
        outcomes = np.array([self._lines[i].advance(mode, *own) for i, *own in each])
        scores, due = (statistics.T, stage_scores.transpose(1, 2, 0)), np.flatnonzero(outcomes == fused.TREND_DUE)
        return _QuietSteps(outcomes != fused.SIGNAL, steps, *scores, mode if self._line.modes.several else None, due)


_AnyBank = _Bank | _OwnModels


def _follow_on(bank: _AnyBank, places: Ints, steps: Ints) -> Flags:
    """Whether each of these steps comes right after one at which its line was watched."""
    clocks = bank.clocks(places)
    return (steps == clocks[:, 0] + 1) & (clocks[:, 2] == 1)


def _kind(monitor: LineMonitor) -> tuple[type[_AnyBank], int, int] | None:
    """What the lines of one bank have in common. None for a line whose charts take only one line at a time."""
    line = monitor.preprocessor.line
    if monitor.has_own_model:
        return (_OwnModels, line.modes.several, 0) if fused.has_default_charts(line) else None
    stacks = all(slot.side_by_side for slot in line.usual.charts.slots)
    return (_Bank, id(line), monitor.preprocessor.max_silence) if stacks else None


class MonitorPool:
    """Steps many monitors at once. Between calls, each may still be used by itself."""

    def __init__(self) -> None:
        self._filling: dict[tuple[type[_AnyBank], int, int], _AnyBank] = {}
        self._places = WeakKeyDictionary[LineMonitor, tuple[_AnyBank, int]]()

    def update(self, monitors: Sequence[LineMonitor], bounds: Ints, steps: Ints, values: Floats) -> ManyResults:
        """Monitor i takes the rows from `bounds[i]` up to `bounds[i + 1]`, of which there is at least one."""
        results, next_rows = ManyResults(len(monitors)), bounds[:-1].copy()
        few_rows = np.flatnonzero(np.diff(bounds) <= _MOST_ROWS).tolist()
        for (bank, mode), group in self._grouped(monitors, few_rows).items():
            lines, places = np.array(group).T
            results._noteworthy += [i for i, _ in group if mode or monitors[i].has_trends]
            onward = _follow_on(bank, places, steps[next_rows[lines]])
            while onward.sum() >= _FEWEST_LINES:
                lines, places = lines[onward], places[onward]
                taken = bank.advance(mode, places, steps[next_rows[lines]], values[next_rows[lines]])
                results._pooled.append((lines, taken))
                for i in lines[taken.due].tolist():
                    results._add(i, monitors[i].look_at_trends())
                next_rows[lines] += taken.quiet
                onward = taken.quiet & (next_rows[lines] < bounds[lines + 1])
                onward[onward] = _follow_on(bank, places[onward], steps[next_rows[lines[onward]]])
        for i in np.flatnonzero(next_rows < bounds[1:]).tolist():
            rows = slice(next_rows[i], bounds[i + 1])
            results._own[i] = monitors[i].update(steps[rows], values[rows])
            results._add(i, results._own[i].alarms)
        return results

    def _grouped(
        self, monitors: Sequence[LineMonitor], lines: list[int]
    ) -> dict[tuple[_AnyBank, int], list[tuple[int, int]]]:
        """By bank and mode, the number and the place of each of these lines that is quiet."""
        groups, newcomers = defaultdict(list), defaultdict(list)
        for i in lines:
            if (monitor := monitors[i]).is_quiet:
                if placed := self._places.get(monitor):
                    groups[placed[0], monitor.scorer.mode].append((i, placed[1]))
                elif kind := _kind(monitor):
                    newcomers[kind].append(i)
        for key, waiting in newcomers.items():
            if key in self._filling or len(waiting) >= _FEWEST_LINES:
                for i in waiting:
                    if key not in self._filling or self._filling[key].taken == _BANK_LINES:
                        self._filling = {key: key[0](monitors[i])}
                    bank = self._filling[key]
                    self._places[monitors[i]] = _, place = bank, bank.take_in(monitors[i])
                    groups[bank, monitors[i].scorer.mode].append((i, place))
        return groups
