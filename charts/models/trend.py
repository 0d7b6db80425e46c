"""How far each sensor is from its fitted level: the median of its level errors over the last few blocks of rows.

The mean of a block takes the noise out, and the median of the blocks takes brief faults out. No baseline is subtracted,
so this forgets nothing, however slowly a sensor has moved.
"""

from typing import NamedTuple

import numpy as np

from stagewatch.charts.core.arrays import Arrays, Floats, Ints
from stagewatch.charts.core.compiled import inner, kernel, line_of

BLOCKS = 8  # in the window
MEDIAN_ERROR = 0.41  # the standard deviation of the median of BLOCKS values, in their own
LIMIT = 5.0  # deviations of that median
LEARNING_BLOCKS = 2 * BLOCKS  # that show a new fitted level
_FEWEST_BLOCKS = 3
_BLOCKS_IN_A_HISTORY = 240  # so that the history holds thirty windows to judge their spread by
_MEMORY = 64  # blocks; older ones are merged
_MOST_VARIANCE = 4.0  # times the noise's; a less certain prediction says nothing of the sensor
ERROR, PREDICTION, COUNT = range(3)


class TrendModel(NamedTuple):
    """block_rows: a scalar. deviation: of each sensor's level in the history. limit: the displacement that is a trend.

    Both are in the sensor's unit.
    """

    block_rows: Ints
    deviation: Floats
    limit: Floats

    @classmethod
    def of(cls, history_rows: int, deviation: Floats, least: Floats) -> "TrendModel":
        """`least` is the smallest displacement that matters."""
        return cls(np.array(block_rows(history_rows)), deviation, np.maximum(LIMIT * deviation, least))

    def start(self) -> Arrays:
        sensors = len(self.limit)
        return {
            "block": np.array([[0, 0, -1]]),
            "sums": np.zeros((1, 3, sensors)),
            "window": np.full((1, 2, sensors, BLOCKS), np.nan),
            "level": np.full((1, sensors), np.nan),
            "seen": np.zeros((1, sensors)),
            "offset": np.zeros((1, sensors)),
            "learned": np.zeros((1, sensors)),
            "learning": np.zeros((1, sensors), np.int64),
            "memory": np.full((1, _MEMORY, sensors), np.nan, np.float32),
            "spans": np.zeros((1, _MEMORY, 2)),
        }


class TrendArrays(NamedTuple):
    """The arrays of `TrendModel.start`, each with the lines first. Levels are in the sensors' units.

    block: the rows in the present block, the sum of their steps, and the blocks since a look (-1 with nothing open).
    sums: of the block's ERRORs and PREDICTIONs, and their COUNT. window: the last blocks' means, oldest first.
    level: the displacement from the fitted level, NaN while unknown. seen: what it was at the last look.
    offset: of the fitted level from the model's. learned: the next one, in `learning` more blocks.
    memory, spans: all blocks so far, newest last, and for each its mean step and how many it stands for.
    """

    block: Ints
    sums: Floats
    window: Floats
    level: Floats
    seen: Floats
    offset: Floats
    learned: Floats
    learning: Ints
    memory: Floats
    spans: Floats


def block_rows(history_rows: int) -> int:
    return max(history_rows // _BLOCKS_IN_A_HISTORY, 2)


@kernel
def advance(
    model: TrendModel, state: TrendArrays, lines: Ints, start: int, rows: tuple[Ints, Floats, Floats, Floats, Floats]
) -> tuple[int, list[int]]:
    """Take `rows` from `start` on: their steps, readings, level errors, prediction variances, and the errors' scale.

    Returns where it ended, and the rows that need a look. For a single line it ends after the first of those.
    """
    (steps, readings, errors, variances, scale), due = rows, [0][:0]
    for t in range(start, len(steps)):
        i = lines[line_of(t, len(lines))]
        sums, block = state.sums[i], state.block[i]
        for j in range(len(scale)):
            error = errors[t, j] * scale[j]
            counts = (error == error) & (variances[t, j] < _MOST_VARIANCE)
            sums[ERROR, j] += error if counts else 0.0
            sums[PREDICTION, j] += readings[t, j] - error if counts else 0.0
            sums[COUNT, j] += counts
        block[0], block[1] = block[0] + 1, block[1] + steps[t]
        if block[0] >= model.block_rows[()] and _close_block(model.limit, state, i):
            due.append(t)
            if len(lines) == 1:
                return t + 1, due
    return len(steps), due


@inner
def _close_block(limit: Floats, state: TrendArrays, i: int) -> bool:
    """Whether the episodes need a look: while a sensor is out or an episode open, at a move and once in a window."""
    sums, block, window, level, seen = state.sums[i], state.block[i], state.window[i], state.level[i], state.seen[i]
    _make_room(state.memory[i], state.spans[i])
    state.spans[i, -1, 0], state.spans[i, -1, 1] = block[1] / block[0], 1
    is_open, is_out, moved, has_learned = block[2] >= 0, False, False, False
    for j in range(len(limit)):
        state.memory[i, -1, j] = sums[ERROR, j] / sums[COUNT, j]
        if not sums[COUNT, j]:
            continue
        for part in (ERROR, PREDICTION):
            for b in range(BLOCKS - 1):
                window[part, j, b] = window[part, j, b + 1]
            window[part, j, -1] = sums[part, j] / sums[COUNT, j]
        middle, count = median(window[ERROR, j])
        if state.learning[i, j]:
            state.learning[i, j] -= 1
            if state.learning[i, j] % BLOCKS == 0:
                state.learned[i, j] += middle * BLOCKS / LEARNING_BLOCKS
            if not state.learning[i, j]:
                state.offset[i, j], has_learned = state.learned[i, j], True
        level[j] = np.nan if state.learning[i, j] or count < _FEWEST_BLOCKS else middle - state.offset[i, j]
        if count < BLOCKS and level[j] ** 2 * count < limit[j] ** 2 * BLOCKS:  # too few blocks to tell it from none
            level[j] = np.nan
        is_out |= abs(level[j]) > limit[j]
        moved |= abs(level[j] - seen[j]) > (limit[j] + abs(level[j]) / 8) / 4 or abs(seen[j]) <= limit[j] < abs(
            level[j]
        )
    sums.fill(0)
    block[0], block[1], block[2] = 0, 0, block[2] + is_open
    return has_learned or ((is_open or is_out) and moved) or block[2] >= BLOCKS or (is_out and not is_open)


@inner
def _make_room(memory: Floats, spans: Floats) -> None:
    """Free the last row. Once all are taken, merge the two neighbours that are shortest for their age."""
    pair, least, age = 0, np.inf, 0.0
    for b in range(len(spans) - 2, -1, -1):
        age += spans[b + 1, 1]
        cost = (spans[b, 1] + spans[b + 1, 1]) / age if spans[b, 1] else 0.0
        if cost <= least:
            pair, least = b, cost
    share = spans[pair, 1] / max(spans[pair, 1] + spans[pair + 1, 1], 1.0)
    spans[pair, 0] = share * spans[pair, 0] + (1 - share) * spans[pair + 1, 0]
    spans[pair, 1] += spans[pair + 1, 1]
    for j in range(memory.shape[1]):
        older, newer = memory[pair, j], memory[pair + 1, j]
        memory[pair, j] = newer if np.isnan(older) else older if np.isnan(newer) else newer + share * (older - newer)
    for b in range(pair + 1, len(spans) - 1):
        spans[b, 0], spans[b, 1] = spans[b + 1, 0], spans[b + 1, 1]
        for j in range(memory.shape[1]):
            memory[b, j] = memory[b + 1, j]


@inner
def median(values: Floats) -> tuple[float, int]:
    """Of a few values, without their NaN, and how many those are."""
    count, total = 0, 0.0
    for value in values:
        count += value == value
    for a in range(len(values)):
        rank = 0
        for b in range(len(values)):
            rank += (values[b] < values[a]) | ((values[b] == values[a]) & (b < a))
        if values[a] == values[a]:
            total += values[a] * ((rank == count // 2) + (rank == (count - 1) // 2)) / 2
    return total, count
