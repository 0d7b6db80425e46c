"""A line's readings over any length of time, in a bounded number of buckets."""

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.compiled import kernel

# A bucket's sums. The last four are over the steps that have both a reading and an expected value.
_LOW, _HIGH, _SUM, _COUNT, _PAIRED_SUM, _EXPECTED, _SPREAD, _PAIRED = range(8)
_EMPTY = np.array([np.inf, -np.inf, 0, 0, 0, 0, 0, 0])


class Buckets:
    """Bucket `key` holds the `2 ** shift` steps from `key << shift`. Buckets without a step take no room."""

    def __init__(self, sensors: int, shift: int = 0) -> None:
        self.shift = shift
        self.first = self.last = 0
        self.keys: Ints = np.empty(0, np.int64)
        self._sums = np.empty((0, sensors, len(_EMPTY)))

    def add(self, steps: Ints, values: Floats, expected: Floats, spread: Floats, capacity: int) -> None:
        """Take in later steps; the readings, their expected values and its spread are each (steps, sensors)."""
        if not len(steps):
            return
        self.first, self.last = self.first if len(self.keys) else int(steps[0]), int(steps[-1])
        self._regroup(steps, capacity)
        values, expected, spread = (np.ascontiguousarray(array, np.float64) for array in (values, expected, spread))
        _accumulate(np.searchsorted(self.keys, steps >> self.shift), values, expected, spread, self._sums)

    def thin(self, capacity: int) -> None:
        """Widen the buckets until there are at most `capacity`, which must be 2 or more."""
        self._regroup(np.empty(0, np.int64), capacity)

    def forget(self, before: int) -> None:
        """Drop the buckets that end before this step."""
        if start := int(np.searchsorted(self.keys, before >> self.shift)):
            self.keys, self._sums = self.keys[start:], self._sums[start:]
            self.first = int(self.keys[0]) << self.shift if len(self.keys) else self.last

    @property
    def steps(self) -> Ints:
        """The middle of each bucket."""
        starts = self.keys << self.shift
        return (np.maximum(starts, self.first) + np.minimum(starts + (1 << self.shift) - 1, self.last)) // 2

    def series(self, column: int | slice) -> dict[str, Floats]:
        """Each bucket's mean reading, its lowest and highest, and the means of what was expected and of its spread.

        Where only some steps have an expected value, the mean reading is of those, so that the two compare.
        """
        sums = np.moveaxis(self._sums[:, column], -1, 0)
        with np.errstate(invalid="ignore"):
            return {
                "values": np.where(sums[_PAIRED], sums[_PAIRED_SUM] / sums[_PAIRED], sums[_SUM] / sums[_COUNT]),
                "expected": sums[_EXPECTED] / sums[_PAIRED],
                "spread": sums[_SPREAD] / sums[_PAIRED],
                "low": np.where(sums[_COUNT], sums[_LOW], np.nan),
                "high": np.where(sums[_COUNT], sums[_HIGH], np.nan),
            }

    def _regroup(self, coming: Ints, capacity: int) -> None:
        keys, halvings = _distinct(np.concatenate([self.keys, coming >> self.shift])), 0
        while len(keys) > capacity:
            keys, halvings = _distinct(keys >> 1), halvings + 1
        if halvings or len(keys) > len(self.keys):
            sums = np.tile(_EMPTY, (len(keys), self._sums.shape[1], 1))
            if halvings and len(self.keys):
                starts = np.flatnonzero(np.diff(self.keys >> halvings, prepend=keys[0] - 1))
                for part, combine in ((_LOW, np.minimum), (_HIGH, np.maximum), (slice(_SUM, None), np.add)):
                    sums[: len(starts), :, part] = combine.reduceat(self._sums[:, :, part], starts)
            else:
                sums[: len(self.keys)] = self._sums
            self.keys, self._sums, self.shift = keys, sums, self.shift + halvings


def _distinct(rising: Ints) -> Ints:
    return rising[np.diff(rising, prepend=rising[:1] - 1) != 0]


@kernel
def _accumulate(buckets: Ints, values: Floats, expected: Floats, spread: Floats, sums: Floats) -> None:
    for t in range(len(values)):
        b = buckets[t]
        for j in range(values.shape[1]):
            value = values[t, j]
            if np.isfinite(value):
                sums[b, j, _LOW] = min(sums[b, j, _LOW], value)
                sums[b, j, _HIGH] = max(sums[b, j, _HIGH], value)
                sums[b, j, _SUM] += value
                sums[b, j, _COUNT] += 1
                if np.isfinite(expected[t, j]):
                    sums[b, j, _PAIRED_SUM] += value
                    sums[b, j, _EXPECTED] += expected[t, j]
                    sums[b, j, _SPREAD] += spread[t, j]
                    sums[b, j, _PAIRED] += 1
