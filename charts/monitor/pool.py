"""Many lines, a step at a time.

Quiet lines take their steps together, in `banks`. A line on which anything happens takes that step by itself, so the
results are the same bit for bit.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, overload
from weakref import WeakKeyDictionary

import numpy as np

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.monitor import fused
from stagewatch.charts.monitor.banks import Bank, OwnModels, QuietSteps, SharedModel
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.monitor.results import Result

_FEWEST_LINES = 4  # fewer are quicker one by one
_MOST_ROWS = 6  # a line with more is quicker by itself
_Kind = tuple[type[OwnModels | SharedModel], int, int]


class ManyResults(Sequence[Result]):
    """Each line's `Result`, without `moved`, put together only when it is asked for. `alarms` are those of all."""

    def __init__(self, lines: int) -> None:
        self.alarms: dict[int, list[Alarm]] = {}
        self._lines, self._own = lines, dict[int, Result]()
        self._pooled: list[tuple[Ints, QuietSteps]] = []

    def _add(self, line: int, alarms: list[Alarm]) -> None:
        if alarms:
            self.alarms[line] = [*self.alarms.get(line, ()), *alarms]

    def __len__(self) -> int:
        return self._lines

    @property
    def quiet(self) -> Flags:
        """The lines that took all their steps together with others, and so were watched, in the same mode as before."""
        quiet = np.ones(self._lines, bool)
        quiet[list(self._own)] = False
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


def _kind(monitor: LineMonitor) -> _Kind | None:
    """What the lines of one bank have in common. None for a line whose charts take only one line at a time."""
    timeline, line, max_silence = monitor.preprocessor
    if monitor.has_own_model:
        return (OwnModels, id(timeline), line.modes.several) if fused.has_default_charts(line) else None
    stacks = all(slot.side_by_side for slot in line.usual.charts.slots)
    return (SharedModel, id(line), max_silence) if stacks else None


class MonitorPool:
    """Steps many monitors at once. Between calls, each may still be used by itself."""

    def __init__(self) -> None:
        self._filling: dict[_Kind, Bank] = {}
        self._places = WeakKeyDictionary[LineMonitor, tuple[Bank, int]]()

    def update(self, monitors: Sequence[LineMonitor], bounds: Ints, steps: Ints, values: Floats) -> ManyResults:
        """Monitor i takes the rows from `bounds[i]` up to `bounds[i + 1]`, of which there is at least one."""
        results, next_rows = ManyResults(len(monitors)), bounds[:-1].copy()
        few_rows = np.flatnonzero(np.diff(bounds) <= _MOST_ROWS).tolist()
        for (bank, mode), group in self._grouped(monitors, few_rows).items():
            lines, places = np.array(group).T
            onward = bank.follow_on(places, steps[next_rows[lines]])
            while onward.sum() >= _FEWEST_LINES:
                lines, places = lines[onward], places[onward]
                taken = bank.advance(mode, places, steps[next_rows[lines]], values[next_rows[lines]])
                results._pooled.append((lines, taken))
                for i in lines[taken.due].tolist():
                    results._add(i, monitors[i].look_at_trends())
                next_rows[lines] += taken.quiet
                onward = taken.quiet & (next_rows[lines] < bounds[lines + 1])
                onward[onward] = bank.follow_on(places[onward], steps[next_rows[lines[onward]]])
        for i in np.flatnonzero(next_rows < bounds[1:]).tolist():
            rows = slice(next_rows[i], bounds[i + 1])
            results._own[i] = monitors[i].update(steps[rows], values[rows])
            results._add(i, results._own[i].alarms)
        return results

    def _grouped(
        self, monitors: Sequence[LineMonitor], lines: list[int]
    ) -> dict[tuple[Bank, int], list[tuple[int, int]]]:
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
                    if key not in self._filling or self._filling[key].is_full:
                        self._filling = {key: key[0](monitors[i])}
                    bank = self._filling[key]
                    self._places[monitors[i]] = _, place = bank, bank.take_in(monitors[i])
                    groups[bank, monitors[i].scorer.mode].append((i, place))
        return groups
