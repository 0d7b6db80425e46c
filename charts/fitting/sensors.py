"""How each sensor behaves in a history: constant, slow, coarse, gappy, or a copy of another."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Floats

FEWEST_CHANGES = 20  # a sensor that changed less often cannot be modelled
_OFTEN = 0.3  # of steps; a sensor that repeats or is missing so often may be slow, and is not frozen
_COPY_CORRELATION = 1 - 1e-9
_MOST_ROWS = 50_000  # enough to find a resolution or a copy


class SensorProfile(NamedTuple):
    """readings, changes: counts. quantum: the smallest difference between two readings.

    longest_repeat, longest_gap: in steps. slow: it repeats its last value between samples, as an analyser does,
    where a coarsely rounded sensor repeats because the process has not moved.
    sparse: most steps have no reading of it, even between its first and its last.
    first, deviation: of its readings.
    """

    readings: int
    changes: int
    quantum: float
    longest_repeat: int
    longest_gap: int
    slow: bool
    sparse: bool = False
    first: float = 0.0
    deviation: float = 0.0

    @property
    def constant(self) -> bool:
        return self.changes == 0

    @property
    def repeat_share(self) -> float:
        return 1 - self.changes / max(self.readings - 1, 1)


def profile_of(readings: Floats) -> SensorProfile:
    """The profile of one sensor, from its readings in consecutive steps."""
    present = np.flatnonzero(np.isfinite(readings))
    values = readings[present]
    moves = np.diff(values)
    changed = np.flatnonzero(moves)
    longest_gap = int(np.diff(present).max(initial=1)) - 1
    if not len(changed):
        return SensorProfile(len(values), 0, 0.0, len(moves), longest_gap, False, first=values[:1].sum())
    quantum = float(np.diff(np.unique(np.r_[values[changed[:_MOST_ROWS]], values[-1]])).min(initial=np.inf))
    quantum = min(quantum, float(np.abs(moves[changed]).min()))
    runs = np.diff(np.r_[-1, changed, len(moves)]) - 1
    repeats_often = len(changed) < (1 - _OFTEN) * len(moves)
    in_steps = repeats_often and (np.median(np.abs(moves[changed])) > 3 * quantum or np.quantile(runs, 0.05) > 0)
    slow = bool(in_steps and (np.median(runs) > 0 or runs.max() < 5))  # an idle flow changes in bursts instead
    sparse = bool(np.mean(np.diff(present) > 1) > _OFTEN)
    counts = len(values), len(changed)
    return SensorProfile(*counts, quantum, int(runs.max()), longest_gap, slow, sparse, values[0], float(values.std()))


def copies(readings: Floats) -> dict[int, int]:
    """{column: the earlier column of which it is a copy, perhaps in other units}, for readings (steps, sensors)."""
    sample = readings[:: max(len(readings) // _MOST_ROWS, 1)]
    present = np.isfinite(sample)
    weights = present.astype(float)
    known = np.where(present, sample, 0)
    centred = (known - known.sum(axis=0) / np.maximum(present.sum(axis=0), 1)) * present
    shared = np.maximum(weights.T @ weights, 1)
    sums = centred.T @ weights
    covariance = centred.T @ centred - sums * sums.T / shared
    squares = (centred**2).T @ weights - sums**2 / shared
    moves = sample.max(axis=0, where=present, initial=-np.inf) > sample.min(axis=0, where=present, initial=np.inf)
    same = covariance**2 > _COPY_CORRELATION * squares * squares.T
    # Over the rows that two columns share, one of them may be constant, and then only rounding is left to compare.
    varies = squares > 1e-9 * (centred**2).T @ weights
    same &= varies & varies.T
    same &= (shared > FEWEST_CHANGES) & np.outer(moves, moves)
    return {int(j): int(same[j, :j].argmax()) for j in range(len(same)) if same[j, :j].any()}
