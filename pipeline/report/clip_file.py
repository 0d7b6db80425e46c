"""episodes.parquet: the readings and residuals around every episode, also those that the page has no room for."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stagewatch.pipeline.report.clips import Clip
from stagewatch.pipeline.web.traces import Trace

VERSION = 1
_GROUP_ROWS = 50_000
_NAMES = ("id", "line", "sensor")
_SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in _NAMES),
        ("time", pa.timestamp("ms", "UTC")),
        *((name, pa.float64()) for name in ("value", "expected", "residual", "spread")),
    ],
    metadata={"stagewatch.version": str(VERSION)},
)


class ClipFile:
    def __init__(self, path: Path, period_ms: int) -> None:
        self._file = pq.ParquetWriter(path, _SCHEMA, use_dictionary=list(_NAMES))
        self._period = period_ms
        self._waiting: list[tuple[str, str, str, Trace]] = []
        self._rows = 0

    def add(self, clip: Clip) -> None:
        for sensor, trace in clip.traces.items():
            self._waiting.append((clip.diagnosis.id, clip.diagnosis.line, sensor, trace))
            self._rows += len(trace.steps)
        if self._rows >= _GROUP_ROWS:
            self._flush()

    def close(self) -> None:
        with self._file:
            self._flush()

    def _flush(self) -> None:
        if self._waiting:
            *names, traces = zip(*self._waiting, strict=True)
            self._waiting, self._rows = [], 0
            owner = np.repeat(np.arange(len(traces)), [len(trace.steps) for trace in traces])
            times = np.concatenate([trace.steps for trace in traces]) * self._period
            numbers = np.concatenate([trace.rows for trace in traces]).T
            self._file.write_table(pa.table([*(pa.array(n).take(owner) for n in names), times, *numbers], _SCHEMA))
