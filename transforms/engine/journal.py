"""Saves monitors a few at a time, so that no checkpoint holds up the alarms of a large fleet.

A monitor's state is far larger than a few seconds of its readings. So each entry of the journal holds the states of
some lines, and of the others only the steps since the last entry. Monitoring those again gives the same state.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable
from itertools import islice
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays, Steps
from stagewatch.charts.core.packing import pack, unpack
from stagewatch.transforms.alignment.aligner import ClosedSteps
from stagewatch.transforms.alignment.stored import rows_by_owner

FEW_LINES = 16  # up to this many are all saved each time, so that a small job's checkpoint stands by itself
_MOST_TURNS = 60  # entries until every line has had its turn
_MOST_STEPS = 300  # of a line in one entry, and on average in all that a restart monitors again
_FORMAT = ("journal entry", 1)


class _EntryHeader(msgspec.Struct):
    """sizes: of each line's part of the array `monitors`. lines: those that the array `owners` counts."""

    sizes: dict[str, int]
    lines: list[str]


class JournalEntry(NamedTuple):
    """monitors: states, as they are after any `steps` of their line. depth: how many earlier entries it builds on."""

    monitors: dict[str, bytes]
    steps: list[ClosedSteps] = []  # noqa: RUF012
    depth: int = 0

    def to_bytes(self) -> bytes:
        arrays: Arrays = {"monitors": np.frombuffer(b"".join(self.monitors.values()), np.uint8)}
        lines = list(dict.fromkeys(line for block in self.steps for line in block.lines))
        if numbers := dict(zip(lines, range(len(lines)), strict=True)):
            owners = np.array([numbers[line] for block in self.steps for line in block.lines], np.int32)
            arrays["owners"] = owners.repeat(np.concatenate([np.diff(block.bounds) for block in self.steps]))
            arrays["steps"] = np.concatenate([block.steps for block in self.steps])
            arrays["values"] = np.concatenate([block.values for block in self.steps])
        return pack(*_FORMAT, _EntryHeader({line: len(state) for line, state in self.monitors.items()}, lines), arrays)


class StoredMonitor(NamedTuple):
    """A monitor's state, and the steps that it has taken since."""

    state: bytes
    steps: list[Steps]


def read_journal(entries: Iterable[bytes]) -> dict[str, StoredMonitor]:
    """The entries come oldest first."""
    found: dict[str, StoredMonitor] = {}
    for entry in entries:
        header, arrays = unpack(entry, *_FORMAT, _EntryHeader)
        owned = rows_by_owner(arrays["owners"], len(header.lines)) if header.lines else []
        for line, rows in zip(header.lines, owned, strict=True):
            if line in found:
                found[line].steps.append(Steps(line, arrays["steps"][rows], arrays["values"][rows]))
        states = np.split(arrays["monitors"], np.cumsum(list(header.sizes.values()), dtype=np.int64))
        found |= {line: StoredMonitor(state.tobytes(), []) for line, state in zip(header.sizes, states, strict=False)}
    return found


class Journal:
    """It keeps no steps until the first entry is taken, since a backtest takes none."""

    def __init__(self) -> None:
        self._number = 0  # of the next entry
        self._saved: dict[str, int] = {}  # the entry with each line's state, the oldest first
        self._steps: list[ClosedSteps] = []
        self._rows = 0
        self._due = 0.0  # lines whose turn has come

    def add(self, closed: ClosedSteps) -> None:
        if self._saved:
            self._steps.append(closed)
            self._rows += len(closed.steps)
            if self._rows > _MOST_STEPS * len(self._saved):
                self._saved, self._steps = {}, []

    def outdate(self, line: str) -> None:
        """Its steps no longer tell all that has happened to this line."""
        self._saved.pop(line, None)

    def take(self, lines: Collection[str], state: Callable[[str], bytes], whole: bool, in_turns: bool) -> JournalEntry:
        """With `in_turns`, the oldest states are renewed too, so that old entries can be deleted."""
        self._due += in_turns * max(len(lines) / _MOST_TURNS, self._rows / _MOST_STEPS)
        turn = len(lines) if whole or (in_turns and len(lines) <= FEW_LINES) else int(self._due)
        self._due %= 1
        for line in [*islice(self._saved, turn), *self._with_many_steps()]:
            self.outdate(line)
        steps = self._steps if self._saved else []
        monitors = {line: state(line) for line in lines if line not in self._saved}
        self._saved |= dict.fromkeys(monitors, self._number)
        depth = self._number - next(iter(self._saved.values()), self._number)
        self._number, self._steps, self._rows = self._number + 1, [], 0
        return JournalEntry(monitors, steps, depth)

    def _with_many_steps(self) -> list[str]:
        counts: Counter[str] = Counter()
        for block in self._steps:
            if len(block.steps) > 2 * len(block.lines):
                counts.update(dict(zip(block.lines, np.diff(block.bounds).tolist(), strict=True)))
        return [line for line, count in counts.items() if count > _MOST_STEPS]
