"""Which operating mode a plant is in at each step."""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Flags, Floats, Ints
from stagewatch.charts.core.compiled import kernel, line_of

UNKNOWN_MODE = -1
_ONE_SENSOR = 25.0  # the most that one sensor can count against a mode, so that its fault changes no mode
_SWITCH_COST = 10.0  # twice the log odds by which another mode must win, so that noise does not flip it


class Modes(NamedTuple):
    """A tag's `column` and `codes` name the modes. Without a tag, the readings' distribution in each mode does.

    settle_steps: (modes,), for which a plant that has entered a mode is not judged.
    centres: (modes, columns). precisions: (modes, columns, columns). costs: the log determinants of the covariances.
    """

    settle_steps: Ints
    column: Ints
    codes: Floats
    centres: Floats
    precisions: Floats
    costs: Floats

    @classmethod
    def single(cls) -> "Modes":
        return cls.told(np.zeros(0, np.int64), np.zeros(1))

    @classmethod
    def told(cls, column: Ints, codes: Floats) -> "Modes":
        return cls(np.zeros(len(codes), np.int64), column, codes, np.zeros((0, 0)), np.zeros((0, 0, 0)), np.zeros(0))

    @property
    def several(self) -> bool:
        """Whether the plant can be in another mode than the first."""
        return len(self.codes) > 1 or len(self.column) > 0

    def start(self) -> Arrays:
        return {"mode": np.array([UNKNOWN_MODE]), "age": np.zeros(1, np.int64)}

    def classify(self, state: Arrays, values: Floats, fresh: Floats) -> tuple[Ints, Ints]:
        """Each step's mode, and the steps since it was entered. `values` are all columns, and `fresh` the model's."""
        last = state["mode"].copy()
        if len(self.column):
            modes = _by_tag(np.ascontiguousarray(values[:, self.column[0]]), self.codes, last)
        else:
            modes = _by_readings(fresh, self.centres, self.precisions, self.costs, last)
        return modes, _ages(modes, state["mode"], state["age"])

    def settled(self, modes: Ints, ages: Ints) -> Flags:
        return (modes != UNKNOWN_MODE) & (ages >= self.settle_steps[modes])


@kernel
def _by_tag(tag: Floats, codes: Floats, last: Ints) -> Ints:
    modes = np.empty(len(tag), np.int64)
    for t in range(len(tag)):
        mode = last[line_of(t, len(last))]
        if np.isfinite(tag[t]):
            mode = UNKNOWN_MODE
            for k in range(len(codes)):
                if codes[k] == tag[t]:
                    mode = k
        modes[t] = last[line_of(t, len(last))] = mode
    return modes


@kernel
def _by_readings(fresh: Floats, centres: Floats, precisions: Floats, costs: Floats, last: Ints) -> Ints:
    """The mode with the least Mahalanobis distance, once the sensor that fits it worst has been set aside."""
    modes, columns = np.empty(len(fresh), np.int64), centres.shape[1]
    errors = np.empty(columns)
    for t in range(len(fresh)):
        mode = last[line_of(t, len(last))]
        least, best = np.inf, mode
        for k in range(len(costs)):
            read = 0
            for j in range(columns):
                known = not np.isnan(fresh[t, j])
                errors[j] = min(max(fresh[t, j] - centres[k, j], -1e30), 1e30) if known else 0.0
                read += known
            distance, worst = 0.0, 0.0
            for i in range(columns):
                weighted = 0.0
                for j in range(columns):
                    weighted += precisions[k, i, j] * errors[j]
                distance += weighted * errors[i]
                worst = max(worst, weighted**2 / precisions[k, i, i])
            cost = costs[k] + distance - max(worst - _ONE_SENSOR, 0.0) + _SWITCH_COST * (k != mode)
            if cost < least and 2 * read >= columns:
                least, best = cost, k
        modes[t] = last[line_of(t, len(last))] = best
    return modes


@kernel
def _ages(modes: Ints, last: Ints, age: Ints) -> Ints:
    ages = np.empty_like(modes)
    for t in range(len(modes)):
        i = line_of(t, len(last))
        ages[t] = age[i] = age[i] + 1 if modes[t] == last[i] else 0
        last[i] = modes[t]
    return ages
