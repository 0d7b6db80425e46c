"""Which readings are fresh evidence, and which sensors, inputs and stages are stuck or silent."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel
from stagewatch.charts.screening.timeline import NEVER, Rows

ALWAYS = 2**62  # a count of steps that is never reached
MARGIN = 4  # a repeat or a gap raises a data alarm at this many times the longest of the history
STRAIGHT_BY_CHANCE = 2  # readings in a row that may lie on the line through the two before them
STUCK_SENSOR, STUCK_STAGE, SILENT_SENSOR, SILENT_STAGE = range(4)
_RECOVERY = 3  # changes in a row, at its usual pace, that free a stuck sensor
_FORGIVEN = 100  # times `stuck_after`; after so long without such a repeat, a sensor is judged as at first
_UNIT, _CHANGE, _JUDGED = range(3)  # of the last digit; the last change after a repeat; the last value that counted
_MOST_ALLOWANCE = MARGIN**6

# The row at which it is noticed, its step, its kind, the column or stage, the onset (NEVER for an end), and a value.
Event = tuple[int, int, int, int, int, float]


class Screen(NamedTuple):
    """What is normal for each of the model's columns, in steps.

    source: the column of the readings.
    trusted_repeats: repeats of a value beyond this many are no evidence.
    stuck_after: this many repeats mean that the sensor is stuck.
    longest_gap: a sensor is not silent before it has been missing for longer than this.
    bounds: the columns of each stage. The inputs come after the last.
    straight: a reading this near to the line through the last two is a repeat too, since historians fill a gap with
    a line. It is negative for a sensor that is smooth by nature.
    """

    source: Ints
    trusted_repeats: Ints
    stuck_after: Ints
    longest_gap: Ints
    bounds: Ints
    straight: Floats

    def start(self) -> Arrays:
        columns, slots = (1, len(self.source)), (1, len(self.source) + len(self.bounds) - 1)
        return {
            "last": np.full(columns, np.nan),
            "slope": np.full(columns, np.nan),
            "repeats": np.zeros(columns, np.int64),
            "changed": np.full(columns, NEVER),
            "heard": np.full(slots, NEVER),
            "stuck": np.zeros(slots, np.int64),  # the changes still needed to free it
            "silent": np.zeros(slots, bool),
            "allowance": np.ones(columns, np.int64),  # multiplies `stuck_after`
            "freed": np.zeros(columns, np.int64),  # the step at which it was last stuck
            "rounding": np.zeros((*columns, 3)),  # see `_is_rounding`
        }

    def apply(self, state: Arrays, rows: Rows, max_silence: int) -> "Screened":
        idle = np.ascontiguousarray(rows.idle[:, self.source]) if rows.idle.shape[1] else rows.idle
        return Screened(*_screen(rows.steps, rows.values, rows.watched, idle, self, ScreenState(**state), max_silence))

    def give_up_on(self, state: Arrays, stages: list[int], max_silence: int) -> dict[int, int]:
        """Mark silent those of `stages` that should have spoken within `max_silence`, and give each one's onset."""
        onsets, silent, heard = {}, state["silent"][0], state["heard"][0]
        for k in stages:
            slot, gaps = len(self.source) + k, self.longest_gap[self.bounds[k] : self.bounds[k + 1]]
            if gaps.min(initial=ALWAYS) <= max_silence and not silent[slot] and heard[slot] != NEVER:
                silent[slot], onsets[k] = True, int(heard[slot]) + 1
        return onsets


class ScreenState(NamedTuple):
    """The arrays of `Screen.start`, or one line's part of them."""

    last: Floats
    slope: Floats
    repeats: Ints
    changed: Ints
    heard: Ints
    stuck: Ints
    silent: Flags
    allowance: Ints
    freed: Ints
    rounding: Floats


class Screened(NamedTuple):
    """fresh: (steps, columns), NaN where there is no new reading. stuck: (steps,), whether any sensor is.

    events: the value of one that says that something is stuck is the slope of its readings.
    """

    fresh: Floats
    stuck: Flags
    events: list[Event]


@kernel
def _screen(
    steps: Ints, values: Floats, watched: Flags, idle: Flags, screen: Screen, of: ScreenState, max_silence: int
) -> tuple[Floats, Flags, list[Event]]:
    source, straight, columns, each = screen.source, screen.straight, len(screen.source), len(steps) // len(of.last)
    fresh, stuck = np.empty((len(steps), columns)), np.zeros(len(steps), np.bool_)
    events = [(0, 0, 0, 0, 0, 0.0)][:0]  # empty, and of a known type
    for i in range(len(of.last)):
        state = ScreenState(
            of[0][i], of[1][i], of[2][i], of[3][i], of[4][i], of[5][i], of[6][i], of[7][i], of[8][i], of[9][i]
        )
        last, slope, changed, heard = state.last, state.slope, state.changed, state.heard
        calm = False  # at the step before, every column was new, so nothing is open
        for t in range(i * each, (i + 1) * each):
            step, ordinary = steps[t], True
            for j in range(columns):
                fresh[t, j] = values[t, np.uint64(source[j])]
            for j in range(idle.shape[1]):
                if idle[t, j]:
                    fresh[t, j], state.repeats[j], changed[j] = np.nan, 0, step
            for j in range(columns):
                change = fresh[t, j] - last[j]
                ordinary &= (0 < abs(change) < np.inf) & (abs(change - slope[j]) > straight[j])
            if calm and ordinary and watched[t] and step == steps[t - 1] + 1:
                for j in range(columns):
                    last[j], slope[j], changed[j], heard[j] = fresh[t, j], fresh[t, j] - last[j], step, step
                heard[columns:] = step
            elif not watched[t]:
                fresh[t], heard[:], calm = np.nan, step, False
                state.repeats[:], changed[:] = 0, step
            else:
                _listen(t, step, fresh[t], idle[t], screen, state, max_silence, events)
                _drop_repeats(step, fresh[t], screen, state)
                stuck[t] = _check_stuck(t, step, screen, state, events)
                calm = ordinary and not stuck[t]
                for j in range(columns):
                    calm &= state.allowance[j] == 1
    return fresh, stuck, events


@inner
def _drop_repeats(step: int, row: Floats, screen: Screen, state: ScreenState) -> None:
    last, slope, repeats = state.last, state.slope, state.repeats
    for j in range(len(row)):
        value, trusted = row[j], screen.trusted_repeats[j]
        if not np.isfinite(value):
            row[j] = np.nan
            continue
        if value == last[j] or abs(value - last[j] - slope[j]) <= screen.straight[j]:
            repeats[j] += 1
            if repeats[j] > (trusted if value == last[j] else max(trusted, STRAIGHT_BY_CHANCE)):
                row[j] = np.nan
        else:
            was_stuck = state.stuck[j] > 0 or state.allowance[j] > 1
            if was_stuck and not trusted and _is_rounding(value, last[j], repeats[j], state.rounding[j]):
                row[j] = np.nan
            repeats[j], state.changed[j] = 0, step
        last[j], slope[j] = value, value - last[j]


@inner
def _is_rounding(value: float, last: float, repeats: int, memory: Floats) -> bool:
    """Whether a change is only the last digit of a sensor that now has fewer decimals than in its history.

    Such a sensor has been stuck, and then repeats between changes of one size. A smaller change ends it.
    """
    change = abs(value - last)
    if change < 0.99 * memory[_UNIT]:
        memory[_UNIT] = 0
    elif repeats and not memory[_UNIT] and abs(change - memory[_CHANGE]) < 1e-3 * change:
        memory[_UNIT], memory[_JUDGED] = change, last
    if repeats:
        memory[_CHANGE] = change
    if abs(value - memory[_JUDGED]) < 1.5 * memory[_UNIT]:
        return True
    memory[_JUDGED] = value if memory[_UNIT] else 0.0
    return False


@inner
def _check_stuck(t: int, step: int, screen: Screen, state: ScreenState, events: list[Event]) -> bool:
    """Whether anything is stuck. A stage whose sensors all froze at once is one event, not one a sensor.

    A sensor that has been stuck may repeat for longer the next time, so that one which has merely calmed down, or lost
    a decimal, is reported a few times and not for ever.
    """
    bounds, repeats, changed, stuck = screen.bounds, state.repeats, state.changed, state.stuck
    stuck_after, allowance = screen.stuck_after.copy(), state.allowance
    for j in range(len(stuck_after)):
        if allowance[j] > 1:
            if repeats[j] >= stuck_after[j]:
                state.freed[j] = step if changed[j] - state.freed[j] < _FORGIVEN * stuck_after[j] else state.freed[j]
            if changed[j] - state.freed[j] >= _FORGIVEN * stuck_after[j]:
                allowance[j] = 1
            stuck_after[j] *= allowance[j]
    for k in range(len(bounds)):
        is_stage = k + 1 < len(bounds)  # or else the inputs
        start, end = bounds[k], bounds[k + 1] if is_stage else len(repeats)
        stage, latest, due, slope = len(repeats) + k, NEVER, NEVER, 0.0
        for j in range(start, end):
            latest = max(latest, changed[j])
            if repeats[j] >= stuck_after[j] and not stuck[j]:
                due, slope = max(due, changed[j]), max(slope, abs(state.slope[j]))
            elif stuck[j] and changed[j] == step and repeats[j] == 0:
                stuck[j] -= 1
                if not stuck[j]:
                    _allow_longer(step, j, screen, state)
                    events.append((t, step, STUCK_SENSOR, j, NEVER, 0.0))
            elif stuck[j] and repeats[j] >= stuck_after[j] // MARGIN:
                stuck[j] = _RECOVERY
        if is_stage and stuck[stage]:
            if latest == step:
                stuck[stage], repeats[start:end] = 0, 0
                for j in range(start, end):
                    _allow_longer(step, j, screen, state)
                events.append((t, step, STUCK_STAGE, k, NEVER, 0.0))
        elif is_stage and due > NEVER and latest <= due + 1 and end - start > 1:
            stuck[stage] = 1
            events.append((t, step, STUCK_STAGE, k, latest, slope))
        elif due > NEVER:
            for j in range(start, end):
                if repeats[j] >= stuck_after[j] and not stuck[j]:
                    stuck[j] = _RECOVERY
                    events.append((t, step, STUCK_SENSOR, j, changed[j], state.slope[j]))
    for slot in range(len(stuck)):  # noqa: SIM110, since numba has no generators
        if stuck[slot]:
            return True
    return False


@inner
def _allow_longer(step: int, j: int, screen: Screen, state: ScreenState) -> None:
    if screen.stuck_after[j] < ALWAYS:
        state.allowance[j], state.freed[j] = min(MARGIN * state.allowance[j], _MOST_ALLOWANCE), step


@inner
def _listen(
    t: int,
    step: int,
    row: Floats,
    idle: Flags,
    screen: Screen,
    state: ScreenState,
    max_silence: int,
    events: list[Event],
) -> None:
    """Note who was heard at this step. A sensor is silent by itself only while its stage is not.

    Likewise an input, while some stage is not. Nothing is expected of a stage that is `idle`.
    """
    longest_gap, bounds, heard = screen.longest_gap, screen.bounds, state.heard
    if heard[0] == NEVER:
        heard[:] = step - 1
    any_speaks, all_were_silent = False, True
    for k in range(len(bounds)):
        start, end, speaks, was_silent = bounds[k], len(row), any_speaks, all_were_silent
        if k + 1 < len(bounds) and len(idle) and start < bounds[k + 1] and idle[start]:
            heard[start : bounds[k + 1]], heard[len(row) + k] = step, step
            continue
        if k + 1 < len(bounds):
            end, speaks, allowed = bounds[k + 1], False, ALWAYS
            for j in range(start, end):
                speaks |= np.isfinite(row[j])
                allowed = min(allowed, longest_gap[j])
            was_silent = _hear(t, step, speaks, max(allowed, max_silence), len(row) + k, SILENT_STAGE, k, state, events)
            any_speaks, all_were_silent = any_speaks or speaks, all_were_silent and (was_silent or start == end)
        for j in range(start, end):
            if not state.silent[j] and (was_silent or (heard[j] == step - 1 and np.isfinite(row[j]))):
                heard[j] = step
            elif speaks:
                _hear(
                    t, step, np.isfinite(row[j]), max(longest_gap[j], max_silence), j, SILENT_SENSOR, j, state, events
                )


@inner
def _hear(
    t: int,
    step: int,
    speaks: bool,
    allowed: int,
    slot: int,
    kind: int,
    subject: int,
    state: ScreenState,
    events: list[Event],
) -> bool:
    """Whether the subject was silent up to this step."""
    heard, silent = state.heard, state.silent
    if not silent[slot] and step - heard[slot] - speaks > allowed:
        silent[slot], noticed = True, heard[slot] + allowed + 1 if kind == SILENT_STAGE else step
        events.append((t, noticed, kind, subject, heard[slot] + 1, 0.0))
    was_silent = silent[slot]
    if speaks:
        if was_silent:
            events.append((t, step, kind, subject, NEVER, 0.0))
        heard[slot], silent[slot] = step, False
    return was_silent
