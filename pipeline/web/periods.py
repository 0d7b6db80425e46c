"""Which mode ran when, and when a line was not watched and why."""

from collections.abc import Sequence

import numpy as np

from stagewatch.charts.core.arrays import Ints


class Periods:
    """Runs of steps that share a name. Each of `runs` is [first step, last step, name].

    A gap of more than `longest_gap` steps ends a run, and is one itself if `gap_name` is given.
    left_out: how many of the shortest had no room.
    """

    def __init__(self, longest_gap: int, gap_name: str = "") -> None:
        self.runs: list[tuple[int, int, str]] = []
        self.left_out = 0
        self._longest_gap, self._gap_name = longest_gap, gap_name
        self._last: int | None = None

    def add(self, steps: Ints, codes: Ints, names: Sequence[str], capacity: int) -> None:
        """Take in later steps. Each code is a place in `names`; a negative one, or an empty name, is no period."""
        if not len(steps):
            return
        cuts = np.flatnonzero((np.diff(codes) != 0) | (np.diff(steps) > self._longest_gap + 1)) + 1
        starts, ends = np.append(0, cuts), np.append(cuts, len(steps)) - 1
        for first, last, code in zip(*(a.tolist() for a in (steps[starts], steps[ends], codes[starts])), strict=True):
            self.extend(first, last, names[code] if code >= 0 else "")
        self.thin(capacity)

    def extend(self, first: int, last: int, name: str) -> None:
        if self._last is not None and first - self._last > self._longest_gap + 1:
            self._append(self._last + 1, first - 1, self._gap_name)
        self._append(first, last, name)

    def thin(self, capacity: int) -> None:
        """Keep the longest, and the latest, which may go on."""
        if (excess := len(self.runs) - capacity) > 0:
            self.runs[:-1] = sorted(sorted(self.runs[:-1], key=lambda run: run[1] - run[0])[excess:])
            self.left_out += excess

    def forget(self, before: int) -> None:
        self.runs = [run for run in self.runs if run[1] >= before]

    def _append(self, first: int, last: int, name: str) -> None:
        if self.runs and self.runs[-1][1:] == (self._last, name):
            first = self.runs.pop()[0]
        if name:
            self.runs.append((first, last, name))
        self._last = last
