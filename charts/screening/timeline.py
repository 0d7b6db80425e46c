"""Closed steps as the models need them: bad values dropped, short gaps filled, formulas worked out, stops marked."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel, line_of
from stagewatch.charts.core.formulas import formula
from stagewatch.charts.core.layout import Layout, RunningWhen
from stagewatch.charts.core.states import state_code
from stagewatch.charts.screening.kinds import counter_rates, drop_bad_values

NEVER = -(2**62)  # the last step of a line that has had none
_LONGEST_FILLED_GAP = 64
_LONGEST_HELD_GAP = 4096  # where sensors are sent on change, an empty step is an ordinary one


class Rows(NamedTuple):
    """steps, values: as in `Steps`. given: rows that are real steps, not the filling of a gap.

    watched: the plant runs and has settled. restarts: nothing is known of the steps just before.
    idle: (rows, columns), whether the column's stage has stopped by itself. It has no columns where none can.
    """

    steps: Ints
    values: Floats
    given: Flags
    watched: Flags
    restarts: Flags
    idle: Flags

    def running(self, column: int) -> Flags:
        return ~self.idle[:, column] if self.idle.shape[1] else np.ones(len(self.steps), bool)

    def between(self, start: int, end: int) -> "Rows":
        return Rows._make(part[start:end] for part in self)


class Timeline:
    """Turns one line's blocks of steps into `Rows`. Its memory is in the `state` that `start` gives."""

    def __init__(self, layout: Layout) -> None:
        self._running_when = layout.running_when
        self._names = [column.name for column in layout.columns]
        self._held = np.flatnonzero([column.on_change for column in layout.columns])
        self._counters = np.flatnonzero([column.kind == "counter" for column in layout.columns])
        self._checked = {j: tag for j, tag in enumerate(layout.columns) if tag.range or tag.missing_values}
        self._formulas = {
            self._names.index(tag.name): (tag, [self._names.index(name) for name in tag.operands])
            for tag in (*layout.inputs, *layout.sensors)
            if tag.formula
        }
        mode = layout.mode and layout.mode.name
        self._stages = {
            f"stage{k}": (when, [self._names.index(tag.name) for tag in stage.sensors if tag.name != mode])
            for k, stage in enumerate(layout.stages)
            if (when := stage.running_when)
        }
        self._all_may_stop = len(self._stages) == len(layout.stages)
        self.longest_fill = _LONGEST_HELD_GAP if len(self._held) else _LONGEST_FILLED_GAP

    def start(self) -> Arrays:
        # `clock` holds the last step, the step from which the plant is watched, and whether the last step was.
        return {
            **{name: np.array([[NEVER, NEVER, 1]]) for name in ("clock", *self._stages)},
            "held": np.full((1, len(self._held)), np.nan),
            "counters": np.full((1, len(self._counters), 2), np.nan),
            "fallen": np.full((1, len(self._counters), 2), np.nan),
        }

    def rows(self, state: Arrays, steps: Ints, values: Floats) -> Rows:
        """Where the state has several lines, each one's step must follow its last."""
        clock = state["clock"]
        given, restarts = np.ones(len(steps), bool), np.zeros(len(steps), bool)
        if not len(steps):
            return Rows(steps, values, given, given, restarts, self._none_idle(0))
        if len(clock) == 1 and steps[-1] - clock[0, 0] != len(steps):
            steps, values, given, restarts = self._fill(int(clock[0, 0]), steps, values)
        if self._checked or len(self._held) or len(self._counters) or self._formulas:
            values = values.copy()
        for column, tag in self._checked.items():
            drop_bad_values(values, column, tag)
        if len(self._held):
            _hold(values, self._held, state["held"])
            given = given | np.isfinite(values[:, self._held]).any(axis=1)
        if len(self._counters):
            counter_rates(steps, values, self._counters, state["counters"], state["fallen"])
        for column, (tag, operands) in self._formulas.items():
            values[:, column] = formula(tag.formula).evaluate(values.T[operands])
            drop_bad_values(values, column, tag)
        watched, idle, when = np.ones(len(steps), bool), self._none_idle(len(steps)), self._running_when
        any_runs = np.zeros(len(steps), bool) if self._all_may_stop else watched.copy()
        for name, (own, columns) in self._stages.items():
            _mark_stops(steps, self._running(own, values), own.settle_steps, state[name], watched, restarts.copy())
            idle[:, columns], any_runs = ~watched[:, None], any_runs | watched
        if when or self._stages:
            running = np.where(any_runs, self._running(when, values) if when else 1.0, 0.0)
            _mark_stops(steps, running, when.settle_steps if when else 0, clock, watched, restarts)
        clock[:, 0] = steps[-len(clock) :]
        return Rows(steps, values, given, watched, restarts, idle)

    def _none_idle(self, rows: int) -> Flags:
        return np.zeros((rows, len(self._names) if self._stages else 0), bool)

    def _running(self, when: RunningWhen, values: Floats) -> Floats:
        """1 or 0 for each row, or NaN where the gauge is missing."""
        gauge = values[:, self._names.index(when.sensor)]
        if when.states:
            running = np.isin(gauge, [state_code(word) for word in when.states])
        else:
            running = gauge > (-np.inf if when.above is None else when.above)
            running &= gauge < (np.inf if when.below is None else when.below)
        return np.where(np.isfinite(gauge), running, np.nan)

    def _fill(self, last: int, steps: Ints, values: Floats) -> tuple[Ints, Floats, Flags, Flags]:
        gaps = np.diff(steps, prepend=last) - 1
        # A longer gap gets a few empty rows too, so that no chart on the readings reaches across it.
        filling = np.where(gaps > self.longest_fill, _LONGEST_FILLED_GAP, gaps)
        filling[0] *= last != NEVER
        places = np.cumsum(filling + 1) - 1
        filled = np.full((places[-1] + 1, values.shape[1]), np.nan)
        filled[places] = values
        given, restarts = np.zeros(len(filled), bool), np.zeros(len(filled), bool)
        given[places], restarts[places] = True, gaps > self.longest_fill
        numbers = np.repeat(steps - gaps - (places - filling), filling + 1) + np.arange(len(filled))
        numbers[places] = steps
        return numbers, filled, given, restarts


@kernel
def _hold(values: Floats, columns: Ints, last: Floats) -> None:
    for t in range(len(values)):
        line = line_of(t, len(last))
        for i, j in enumerate(columns):
            if np.isnan(values[t, j]):
                values[t, j] = last[line, i]
            last[line, i] = values[t, j]


@kernel
def _mark_stops(steps: Ints, running: Floats, settle: int, clocks: Ints, watched: Flags, restarts: Flags) -> None:
    """A missing gauge changes nothing: a stopped plant stays stopped, and a running one runs."""
    stopped = -NEVER
    for t in range(len(steps)):
        clock = clocks[line_of(t, len(clocks))]
        if np.isfinite(running[t]):
            if not running[t]:
                clock[1] = stopped
            elif clock[1] == stopped:
                clock[1] = steps[t] + settle
        watched[t] = steps[t] >= clock[1]
        restarts[t] |= watched[t] and not clock[2]
        clock[2] = watched[t]
