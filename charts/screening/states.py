"""Tags that are states: one that the history lacks, or that lasts far longer than it ever did, is an alarm."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel, line_of
from stagewatch.charts.screening.screen import ALWAYS, MARGIN, Event
from stagewatch.charts.screening.timeline import NEVER, Rows

NEW_STATE, LONG_STATE = range(4, 6)  # after the screen's kinds of event
_FEWEST_SPELLS = 3  # whole ones, before their length says anything


class KnownStates(NamedTuple):
    """columns: of the state tags. For each known state: its `tag`, its `code`, and the steps that it may last."""

    columns: Ints
    tag: Ints
    code: Floats
    longest: Ints

    @classmethod
    def of(cls, values: Floats, columns: list[int], unlimited: int | None = None) -> "KnownStates":
        """Learn from a history's `values`. The states of column `unlimited` may last for any time."""
        known: list[tuple[int, float, int]] = []
        columns = [column for column in columns if np.isfinite(values[:, column]).any()]
        for tag, column in enumerate(columns):
            rows = np.flatnonzero(np.isfinite(values[:, column]))
            starts = rows[np.flatnonzero(np.diff(values[rows, column], prepend=np.nan))]
            codes, lengths = values[starts, column], np.diff(starts, append=len(values))
            for code in np.unique(codes):
                limited = column != unlimited and (codes[1:-1] == code).sum() >= _FEWEST_SPELLS
                known.append((tag, code, MARGIN * (lengths[codes == code].max() + 1) if limited else ALWAYS))
        tags, state_codes, longest = ([entry[i] for entry in known] for i in range(3))
        return cls(
            np.array(columns, np.int64), np.array(tags, np.int64), np.array(state_codes, float), np.array(longest, int)
        )

    def start(self) -> Arrays:
        tags = len(self.columns)
        return {"code": np.full((1, tags), np.nan), "spell": np.zeros((1, tags, 3), np.int64)}

    def events(self, state: Arrays, rows: Rows) -> list[Event]:
        """Each one's subject is a column of the layout, and its value the state's code."""
        if not len(self.columns):
            return []
        return _events(rows.steps, rows.values, rows.watched, rows.idle, self, state["code"], state["spell"])


_ONSET, _LENGTH, _ALLOWED = range(3)  # of a spell; one that is allowed under 0 steps has been reported


@kernel
def _events(
    steps: Ints, values: Floats, watched: Flags, idle: Flags, known: KnownStates, codes: Floats, spells: Ints
) -> list[Event]:
    events = [(0, 0, 0, 0, 0, 0.0)][:0]  # empty, and of a known type
    for t in range(len(steps)):
        code, spell = codes[line_of(t, len(codes))], spells[line_of(t, len(codes))]
        for tag, column in enumerate(known.columns):
            runs = watched[t] and not (idle.shape[1] and idle[t, column])
            value = values[t, column] if runs else np.nan
            if (np.isfinite(value) or not runs) and value != code[tag]:
                if spell[tag, _ALLOWED] < 0:
                    events.append((t, steps[t], NEW_STATE, column, NEVER, code[tag]))
                code[tag], spell[tag, _ONSET], spell[tag, _LENGTH], spell[tag, _ALLOWED] = value, steps[t], 0, 0
                for i in range(len(known.tag)):
                    if known.tag[i] == tag and known.code[i] == value:
                        spell[tag, _ALLOWED] = known.longest[i]
            spell[tag, _LENGTH] += 1
            if np.isfinite(value) and spell[tag, _LENGTH] > spell[tag, _ALLOWED] >= 0:
                kind = LONG_STATE if spell[tag, _ALLOWED] else NEW_STATE
                events.append((t, steps[t], kind, column, spell[tag, _ONSET], value))
                spell[tag, _ALLOWED] = -1
    return events
