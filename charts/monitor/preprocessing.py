"""From closed steps to the readings that the models take, for one line or for a step of many."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.fitted.line import LineModel
from stagewatch.charts.models.contract import Readings
from stagewatch.charts.screening.screen import Event, Screened
from stagewatch.charts.screening.timeline import Rows, Timeline


class Prepared(NamedTuple):
    """stuck, modes: for each row. `modes` is None where the plant has one, or the rows are not watched."""

    readings: Readings
    stuck: Flags
    events: list[Event]
    modes: Ints | None


class Preprocessor(NamedTuple):
    """max_silence: in steps. All that it remembers is in the `parts` that `start` gives."""

    timeline: Timeline
    line: LineModel
    max_silence: int

    def start(self) -> dict[str, Arrays]:
        line = self.line
        parts = {"timeline": self.timeline.start(), "angles": {"near": line.angles.start()}}
        parts["recurrences"] = line.recurrences.start()
        return parts | {"screen": line.screen.start(), "states": line.states.start(), "modes": line.modes.start()}

    def rows(self, parts: dict[str, Arrays], steps: Ints, values: Floats) -> Rows:
        rows, angles = self.timeline.rows(parts["timeline"], steps, values), self.line.angles
        return (
            rows._replace(values=angles.unwrapped(parts["angles"]["near"], rows.values))
            if len(angles.columns)
            else rows
        )

    @property
    def only_screens(self) -> bool:
        """Whether `interpret` has nothing to do, as long as nothing is paused."""
        line = self.line
        return not (
            len(line.terms.knots) or len(line.recurrences.leap) or len(line.states.columns) or line.modes.several
        )

    def prepare(self, parts: dict[str, Arrays], rows: Rows, paused: dict[int, int]) -> Prepared:
        """`paused` has the step from which each paused sensor counts again."""
        return self.interpret(parts, rows, self.line.screen.apply(parts["screen"], rows, self.max_silence), paused)

    def interpret(self, parts: dict[str, Arrays], rows: Rows, screened: Screened, paused: dict[int, int]) -> Prepared:
        line, modes, (fresh, stuck, events) = self.line, None, screened
        line.terms.apply(fresh)
        for sensor, until in paused.items():
            fresh[rows.steps < until, sensor] = np.nan
        events = events + line.recurrences.apply(parts["recurrences"], rows.steps, fresh, rows.restarts)
        judged = rows.watched
        if line.modes.several and judged.any():
            modes, ages = line.modes.classify(parts["modes"], rows.values, fresh)
            judged = judged & line.modes.settled(modes, ages)
        events = events + line.states.events(parts["states"], rows)
        return Prepared(Readings(rows.steps, fresh, rows.restarts, judged), stuck, events, modes)
