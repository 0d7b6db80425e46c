"""Finding where one sensor alone stood apart for long: a transmitter that was replaced, or wear that was repaired.

Left as they are, such spells would pass for the sensor's normal wander, and it would be blind to the next one. They
are too long to leave out, so the sensor's readings are moved back by as much as they stood apart.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import find_objects, label, median_filter

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.fitting.history import History
from stagewatch.charts.fitting.stepwise import CrossProducts, select

_BLOCKS = 100
_SHORTEST_BLOCK = 9  # steps, and the length of the means from which the sensors' relations are learned
_SHORTEST_SPELL = 8  # blocks; a shorter one is an upset
_SPELLS = ["step"], ["wear"], ["wear", "wear"]  # a sensor with any others moves about by nature
_NEARLY_ALL = 0.9  # of the blocks outside the spells, which must lie at the level
_STEADY = 0.4  # of the blocks, which must lie at one level
_APART, _FAR = 3.0, 10.0  # deviations of the steady blocks: to belong to a spell, and for the spell to count
_ABRUPT = 0.6  # of a spell's height, that one of its ends must cover within three blocks
_ROUNDS = 3


class Shift(NamedTuple):
    """In rows `start` up to `end`, `sensor` stood as much as `size` of its unit from its latest level.

    gradual: it did not stand at one level meanwhile.
    """

    start: int
    end: int
    sensor: int
    size: float
    gradual: bool


class _Correction(NamedTuple):
    """offsets: for each usable row, in the sensor's deviations. spells: (first row, end, gradual) among those rows."""

    strength: float
    offsets: Floats
    spells: list[tuple[int, int, bool]]


def level_shifts(history: History) -> tuple[History, list[Shift]]:
    """The history with its shifts taken out, and those shifts."""
    rows, shifts = np.flatnonzero(history.usable), list[Shift]()
    if len(rows) < _BLOCKS * _SHORTEST_BLOCK:
        return history, shifts
    for _ in range(_ROUNDS):
        corrections = _corrections(history, rows, {shift.sensor for shift in shifts})
        if not corrections:
            break
        fresh = history.fresh.copy()
        for j, correction in corrections.items():
            offsets = correction.offsets * history.moments[1][j]
            fresh[:, j] -= np.interp(np.arange(len(fresh)), rows, offsets)
            for start, end, gradual in correction.spells:
                size = offsets[start + np.abs(offsets[start:end]).argmax()]
                shifts.append(Shift(int(rows[start]), int(rows[end - 1]) + 1, j, float(size), gradual))
        history = replace(history, fresh=fresh)
    return history, shifts


def _corrections(history: History, rows: Ints, done: set[int]) -> dict[int, _Correction]:
    """Each sensor is compared with the tags that it follows from minute to minute, since a shift hardly blurs that.

    A shift shows in the sensors that are compared with its own as well, so only the strongest of those is taken.
    """
    values = history.series.filled[:, rows]
    means = values[:, : len(rows) // _SHORTEST_BLOCK * _SHORTEST_BLOCK].reshape(len(values), -1, _SHORTEST_BLOCK)
    changes = np.diff(means.mean(axis=2))
    bounds = np.quantile(np.abs(changes), 0.99, axis=1, keepdims=True)
    products = CrossProducts(changes * (np.abs(changes) <= 2 * bounds)).shared()
    is_input = np.arange(len(values)) >= history.sensors

    def residual(j: int, columns: list[int]) -> Floats:
        gram = products.among([*columns, j])
        return values[j] - np.linalg.lstsq(gram[:-1, :-1], gram[:-1, -1])[0] @ values[columns]

    found, compared = {}, {}
    for j in set(np.flatnonzero(history.series.present[: history.sensors, rows].mean(axis=1) > 0.5).tolist()) - done:
        ranks = history.may_explain(j).astype(np.int64)
        ranks[j] = 0
        compared[j] = sorted(select(products, j, ranks)[0])
        # A sensor that only differs from one that moved has not moved itself.
        if (correction := _correction(residual(j, compared[j]))) and _shows(
            correction.offsets, residual(j, [column for column in compared[j] if is_input[column]])
        ):
            found[j] = correction
    return {
        j: own
        for j, own in sorted(found.items())
        if all(own.strength >= found[other].strength for other in compared[j] if other in found)
    }


def _shows(offsets: Floats, values: Floats) -> bool:
    """Whether `values` moved about as far as the `offsets`. By medians, so that one upset does not pass for that."""
    apart, level = np.abs(offsets) > np.abs(offsets).max() / 2, offsets == 0
    return bool(0.5 < (np.median(values[apart]) - np.median(values[level])) / np.median(offsets[apart]) < 2)


def _correction(residual: Floats) -> _Correction | None:
    length = len(residual) // _BLOCKS
    blocks = np.median(residual[: len(residual) // length * length].reshape(-1, length), axis=1)
    ordered, count = np.sort(blocks), int(_STEADY * len(blocks))
    low = int(np.argmin(ordered[count:] - ordered[:-count]))
    level, spread = float(np.median(ordered[low : low + count])), float(ordered[low + count] - ordered[low])
    steady = blocks[np.abs(blocks - level) <= _APART * spread]
    noise = float(np.median(np.abs(np.diff(residual))))
    spread = max(float(steady.std()), noise / _FAR, 1e-3)  # a shift within the noise costs no sensitivity
    away = blocks - level
    runs = [
        run
        for sign in (1, -1)
        for (run,) in find_objects(label(sign * away > _APART * spread)[0])
        if run.stop - run.start >= _SHORTEST_SPELL
    ]
    kinds = [_kind(away, run, spread) for run in runs]
    elsewhere = np.delete(away, [block for run in runs for block in range(run.start, run.stop)])
    if kinds not in _SPELLS or np.mean(np.abs(elsewhere) <= _APART * spread) < _NEARLY_ALL:
        return None
    running = median_filter(residual, length | 1, mode="reflect") - level
    offsets, spells = np.zeros(len(residual)), []
    for run in runs:
        gradual, height = kinds[0] == "wear", float(np.median(away[run]))
        # Wear begins within the noise, so its spell reaches back to where the sensor was last at its level.
        before = np.flatnonzero(away[: run.start] * height <= 0) if gradual else [max(run.start - 1, 0)]
        span = slice(max(before, default=0) * length, (run.stop + 1) * length)
        offsets[span] = running[span] if gradual else height * (running[span] / height > 0.5)
        moved = span.start + np.flatnonzero(offsets[span])
        spells.append((int(moved[0]), int(moved[-1]) + 1, gradual))
        if run.stop == len(blocks):  # the latest level is the one that the plant will go on from
            offsets, spells = -height * (np.arange(len(offsets)) < moved[0]), [(0, int(moved[0]), False)]
    return _Correction(max(float(np.abs(away[run]).max()) for run in runs) / spread, offsets, spells)


def _kind(away: Floats, run: slice, spread: float) -> str:
    """A `step` stands at one level. `wear` grows steadily, and ends at a stroke, as the seasons do not."""
    height, inner = float(np.quantile(np.abs(away[run]), 0.9)), np.abs(away[run][1:-1])
    begins, ends = (
        0 < edge < len(away) and abs(away[min(edge + 1, len(away) - 1)] - away[max(edge - 2, 0)]) > _ABRUPT * height
        for edge in (run.start, run.stop)
    )
    if height <= _FAR * spread:
        return ""
    if inner.std() <= 2 * spread:
        return "step" if begins or ends else ""
    falls_back = (np.maximum.accumulate(inner) - inner).max() > 2 * _APART * spread
    return "wear" if ends and not begins and not falls_back else ""
