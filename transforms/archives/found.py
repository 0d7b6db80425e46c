"""One tag of an archive that is read without a plant file: its first readings, and what they say of it."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.core.states import SWITCH_WORDS, is_status, loose_code, state_code
from stagewatch.transforms.archives.names import ROW_NUMBERS, fold
from stagewatch.transforms.archives.rows import ArchiveRows, joined, lines_of

_MOST_STATES = 16
_FEWEST_GAPS = 30
_COUNTS_ROWS = re.compile(r"\b(id|no|nr|num|number|index|scan|sample|row|entry|rec(ord|nbr|no)?|seq\w*)\b")
_TELLS_TIME = re.compile(r"time|date|epoch|zeit|seconds|elapsed")
_SMALLEST_STAMP = 1e9  # as seconds since 1970, it is in 2001; no meter of running time gets so far
_ROUND_PERIODS = np.array(
    [1, 2, 5, 10, 20, 25, 50, 100, 200, 250, 500]
    + [unit * count for unit in (1000, 60_000) for count in (1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30)]
    + [3_600_000 * count for count in (1, 2, 3, 4, 6, 8, 12, 24, 168)]
)


@dataclass
class Found:
    """A column, or a tag. `numbers`, `others` and `empty` count its cells, and `words` those that are no numbers.

    leads: whether it is its table's first column.
    """

    name: str
    unit: str = ""
    description: str = ""
    leads: bool = False
    numbers: int = 0
    others: int = 0
    empty: int = 0
    words: Counter[str] = field(default_factory=Counter)
    _parts: list[ArchiveRows] = field(default_factory=list)

    def add(self, keys: Ints, values: Floats, most: int) -> None:
        """Count these cells, and keep their readings until there are `most`."""
        usable = np.isfinite(values)
        if self.numbers < most:
            self._parts.append(ArchiveRows(keys[usable], values[usable]))
        self.numbers += int(usable.sum())
        self.others += int(np.isinf(values).sum())
        self.empty += int(np.isnan(values).sum())

    @cached_property
    def readings(self) -> ArchiveRows:
        """Those that were kept, by line and time. `values` has one dimension."""
        rows = joined(self._parts or [ArchiveRows(np.empty(0, np.int64), np.empty(0))])
        self._parts = []
        return rows.take(np.argsort(rows.keys, kind="stable"))

    @cached_property
    def states(self) -> tuple[str, ...]:
        """Its words, if it is a state. One word alone is a label, and words in few rows are remarks."""
        usual = {loose_code(word): word for word, _ in reversed(self.words.most_common()) if not is_status(word)}
        words = {state_code(word): word for word in usual.values()}
        spelled = sum(count for word, count in self.words.items() if not is_status(word))
        is_switch = bool(words) and all(word.casefold() in SWITCH_WORDS for word in words.values())
        kinds = len(words.keys() | set(np.unique(self.readings.values)[: _MOST_STATES + 1])) if words else 0
        repeated = 1 < kinds <= min(_MOST_STATES, spelled / 3) and spelled > self.empty
        if (is_switch and kinds <= 2) or (repeated and max(map(len, words.values())) <= 60):
            return tuple(sorted(words.values()))
        return ()

    @property
    def why_no_sensor(self) -> str:
        if self.numbers <= self.others / 10:
            return "holds text" if self.others else "is empty"
        name, (keys, values) = fold(self.name), self.readings
        if name in ROW_NUMBERS or ((self.leads or _COUNTS_ROWS.search(name)) and _nearly_all(np.diff(values) == 1)):
            return "numbers the rows"
        if _TELLS_TIME.search(name):
            is_stamp = values.min() > _SMALLEST_STAMP and _nearly_all(np.diff(values) >= 0)
            if is_stamp or _nearly_all(np.abs(1000 * np.diff(values) - np.diff(keys)) < np.diff(keys) / 10):
                return "holds times"
        return ""

    @cached_property
    def gaps(self) -> Ints:
        """The times from each reading to the next of its line."""
        keys = self.readings.keys
        return np.diff(keys)[np.diff(lines_of(keys)) == 0]

    @property
    def conflict_share(self) -> float:
        """The share of readings that have the time of another, and a different value."""
        keys, values = self.readings
        return float(np.mean((np.diff(keys) == 0) & (np.diff(values) != 0))) if len(keys) > 1 else 0.0

    @cached_property
    def is_irregular(self) -> bool:
        """Whether its readings follow no clock. Missing a few scans does not make it so."""
        gaps = self.gaps[self.gaps > 0]
        if len(gaps) < _FEWEST_GAPS:
            return False
        return bool(np.mean(np.abs(gaps / np.quantile(gaps, 0.5, method="lower") - 1) < 0.3) < 0.5)

    @cached_property
    def interval(self) -> int | None:
        """The usual time between readings. With jitter it is a mean, and a round figure if one is near."""
        if not len(gaps := self.gaps[self.gaps > 0]):
            return None
        median = int(np.quantile(gaps, 0.5, method="lower"))
        if np.mean(gaps == median) > 0.9:
            return median
        if self.is_irregular:
            return int(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / median)).argmin()])
        mean = gaps[(gaps > 0.3 * median) & (gaps < 1.7 * median)].mean()
        nearest = int(_ROUND_PERIODS[np.abs(np.log(_ROUND_PERIODS / mean)).argmin()])
        if abs(nearest / mean - 1) < 0.05:
            return nearest
        return median if np.mean(gaps == median) > 0.3 else int(float(f"{mean:.2g}"))


def _nearly_all(holds: Flags) -> bool:
    return bool(np.count_nonzero(holds) > 0.95 * len(holds))
