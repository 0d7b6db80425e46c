"""An engine's monitors, one for each line, with the journal and the plots that follow their steps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.monitor.hand_over import hand_over
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.monitor.pool import MonitorPool
from stagewatch.charts.monitor.results import UNWATCHED, Result
from stagewatch.transforms.alignment.aligner import ClosedSteps
from stagewatch.transforms.core.state import OpenEpisode
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.journal import Journal, JournalEntry, StoredMonitor
from stagewatch.transforms.engine.outputs import LineScores, ManyScores, scores_of
from stagewatch.transforms.engine.plots import ALL_PLOTTED, Plotter


class LastStep(NamedTuple):
    """A line's latest step that was not quiet. unwatched: why it was not watched, if so. scores: (charts, stages)."""

    unwatched: str | None
    mode: str | None
    scores: list[list[float]]


class Monitors:
    def __init__(self, context: Context) -> None:
        self.context = context
        self._by_line: dict[str, LineMonitor] = {}
        self._pool, self._journal = MonitorPool(), Journal()
        self.plotter = Plotter(context)
        self._unwatched: set[str] = set()  # at their last step, or new; any other's quiet step says nothing new
        self.last: dict[str, LastStep] = {}

    def __contains__(self, line: object) -> bool:
        return line in self._by_line

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_line)

    def __len__(self) -> int:
        return len(self._by_line)

    def last_step(self, line: str) -> int | None:
        return self._by_line[line].last_step

    def levels(self, line: str) -> tuple[Floats, Floats]:
        return self._by_line[line].levels()

    def with_signatures(self, line: str, episodes: dict[str, OpenEpisode]) -> list[OpenEpisode]:
        known = self._by_line[line].signatures if line in self else {}
        return [replace(each, signature=known.get(episode_id, ())) for episode_id, each in episodes.items()]

    def edit(self, line: str) -> LineMonitor:
        """For anything but steps."""
        self._journal.outdate(line)
        return self._by_line[line]

    def add(self, line: str, state: bytes | None = None) -> None:
        if self.context.plots and len(self) < ALL_PLOTTED and line not in self.plotter:
            self.plotter.start(line)
        self._journal.outdate(line)
        self._unwatched.add(line)
        self._by_line[line] = self.context.monitor(line, state, line in self.plotter)

    def load(self, line: str, stored: StoredMonitor) -> list[Alarm]:
        """Under another model than the state's, this gives the records that clear what was open."""
        state, alarms = hand_over(stored.state, self.context.model, line) if stored.state else (b"", [])
        if not self.context.model.serves(line):
            self.remove(line)
            return alarms
        self.add(line, state)
        return [*alarms, *(each for steps in stored.steps for each in self._by_line[line].update(*steps[1:]).alarms)]

    def adopt(self, line: str) -> list[Alarm]:
        """Go on with the context's model, which has been promoted."""
        self.last.pop(line, None)
        return self.load(line, StoredMonitor(self._by_line[line].state(), []))

    def remove(self, line: str) -> None:
        self._by_line.pop(line, None)
        self._unwatched.discard(line)
        self.last.pop(line, None)
        self._journal.outdate(line)
        self.plotter.stop(line)

    def update_one(self, steps: Steps) -> Result:
        result = self.edit(steps.line).update(steps.steps, steps.values)
        self._note(steps.line, result)
        return result

    def update(self, closed: ClosedSteps) -> tuple[list[Alarm], LineScores | ManyScores]:
        lines, charts = closed.lines, self.context.promoted_charts
        results = self._pool.update(list(map(self._by_line.__getitem__, lines)), *closed[1:])
        self._journal.add(closed)
        for i in results.alarms:  # another release might not give these records again
            self._journal.outdate(lines[i])
        if self.context.plots and len(self) > ALL_PLOTTED:
            self.plotter.note_fleet(closed)
        eventful = ~results.quiet
        if followed := self._unwatched | set(self.plotter.lines):
            eventful |= np.fromiter(map(followed.__contains__, lines), bool, len(lines))
        for i in np.flatnonzero(eventful).tolist():
            self._note(lines[i], results[i])
        alarms = [alarm for own in results.alarms.values() for alarm in own]
        if len(lines) == 1:
            return alarms, scores_of(lines[0], results[0], charts)
        return alarms, ManyScores(lines, len(closed.steps), results, charts)

    def plot_only(self, lines: set[str]) -> None:
        """A monitor keeps its predictions, or not, from when it is made."""
        for line in lines ^ set(self.plotter.lines):
            (self.plotter.start if line in lines else self.plotter.stop)(line)
            self._by_line[line] = self.context.monitor(line, self._by_line[line].state(), line in lines)

    def states(self) -> JournalEntry:
        return JournalEntry({line: monitor.state() for line, monitor in self._by_line.items()})

    def next_entry(self, whole: bool, in_turns: bool) -> JournalEntry:
        return self._journal.take(self._by_line, lambda line: self._by_line[line].state(), whole, in_turns)

    def _note(self, line: str, result: Result) -> None:
        if not len(result.steps):
            return
        plotted = line in self.plotter
        if plotted:
            self.plotter.note(line, result)
        mode = -1 if result.modes is None else int(result.modes[-1])
        self.last[line] = LastStep(
            unwatched=None if result.unwatched is None else UNWATCHED[result.unwatched[-1]] or None,
            mode=self.context.model.for_line(line).mode_names[mode] if mode >= 0 else None,
            scores=result.stage_scores[-1].tolist() if plotted else [],
        )
        (self._unwatched.add if self.last[line].unwatched else self._unwatched.discard)(line)
