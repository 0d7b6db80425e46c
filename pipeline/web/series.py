"""A sensor's readings as a page's script takes them.

A series covers the steps from `first` to `last`, with a point for every `grain` steps. A plot is given all the series
that there are of its sensor, and shows the finest at each time.
"""

from base64 import b64encode
from typing import Any

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.states import state_name
from stagewatch.pipeline.web.buckets import Buckets
from stagewatch.pipeline.web.traces import WHOLE_ROWS, Trace
from stagewatch.transforms.core.plots import PlotArrays

Series = dict[str, Any]
_IN_UNITS = ("values", "expected", "low", "high")


def series(sensor: Sensor, steps: Ints, grain: int = 1, **columns: Floats) -> Series:
    """`columns` has `values` and perhaps `expected`, `spread`, `low`, `high` and `residuals`, each (steps,)."""
    entry: Series = {"first": int(steps[0]), "last": int(steps[-1]), "grain": grain, "steps": runs(steps), "level": 0}
    if sensor.kind == "state":  # its codes are no amounts, so they go as places in a list of words
        ends = {"values": columns.get("low", columns["values"]), "high": columns.get("high", columns["values"])}
        codes = np.unique([end[np.isfinite(end)] for end in ends.values()])
        entry["states"] = [state_name(code, sensor.states) for code in codes.tolist()]
        columns = {name: np.where(np.isfinite(end), np.searchsorted(codes, end), np.nan) for name, end in ends.items()}
    elif len(usable := columns["values"][np.isfinite(columns["values"])]):
        # The level is taken off, so that 32 bits hold small moves of a large value.
        entry["level"] = level = float(np.median(usable))
        columns = {name: column - level * (name in _IN_UNITS) for name, column in columns.items()}
    return entry | {name: packed(column) for name, column in columns.items()}


def period_series(
    sensor: Sensor, arrays: PlotArrays, column: int, period_ms: int, start: int, end: int
) -> list[Series]:
    """The steps between two instants, with one more at each side; or nothing, if there are none."""
    first, last = np.searchsorted(arrays.times, [start, end])
    part = arrays.rows(slice(max(first - 1, 0), last + 1))
    if not len(part.times) or end < part.times[0] or start > part.times[-1]:
        return []
    columns = {name: getattr(part, name)[:, column] for name in ("values", "expected", "spread")}
    return [series(sensor, part.times // period_ms, **columns)]


def bucket_series(sensor: Sensor, buckets: Buckets, column: int) -> Series:
    columns = buckets.series(column)
    if not buckets.shift:
        del columns["low"], columns["high"]
    ends = {"first": buckets.first, "last": buckets.last}
    return series(sensor, buckets.steps, 1 << buckets.shift, **columns) | ends


def trace_series(sensor: Sensor, trace: Trace) -> list[Series]:
    """The part that was kept whole, and the highs and lows of the rest."""
    cut = WHOLE_ROWS if trace.grain > 1 else len(trace.steps)
    return [
        series(sensor, trace.steps[part], grain, **dict(zip(Trace.COLUMNS, trace.rows[part].T, strict=True)))
        for part, grain in ((slice(cut), 1), (slice(cut, None), trace.grain))
        if len(trace.steps[part])
    ]


def runs(numbers: Ints) -> list[int]:
    """Rising numbers as the first, then pairs of a difference and how often it repeats."""
    gaps = np.diff(numbers)
    starts = np.flatnonzero(np.diff(gaps, prepend=0))
    return [int(numbers[0]), *np.column_stack([gaps[starts], np.diff(starts, append=len(gaps))]).ravel().tolist()]


def packed(numbers: Floats) -> str:
    """32-bit floats in base 64."""
    largest = np.finfo(np.float32).max
    return b64encode(np.clip(numbers, -largest, largest).astype("<f4").tobytes()).decode()
