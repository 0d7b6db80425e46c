"""scores.parquet: a row for each step, written on a second thread."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from types import TracebackType
from typing import NamedTuple, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from stagewatch.charts.core.arrays import Flags, Floats, Ints
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.monitor.results import Result
from stagewatch.transforms.core.atomic import flush_to_disk

VERSION = 1
TIME = pa.timestamp("ms", "UTC")
_GROUP_CELLS = 2_000_000
_GROUP_BLOCKS = 4096  # each waiting block costs memory of its own, however few its rows


class _Block(NamedTuple):
    line: str
    steps: Ints
    signal: Flags
    alarm: Flags
    statistics: Floats
    stage_scores: Floats
    modes: Ints | None


class ScoresWriter:
    """Gathers blocks into row groups. One group is written while the next one fills."""

    def __init__(self, path: Path, model: PlantModel) -> None:
        layout, charts = model.layout, next(iter(model.lines.values())).chart_names
        self._path, self._model = path, model
        self._has_modes = any(line.mode_names for line in model.lines.values())
        self._period = layout.period_ms
        self._charts = len(charts)
        self._scores = [*charts, *(f"{stage.name}.{chart}" for chart in charts for stage in layout.stages)]
        self._schema = pa.schema(
            pa.field(name, kind, nullable=False)
            for name, kind in [
                ("time", TIME),
                ("line", pa.dictionary(pa.int32(), pa.string())),
                ("signal", pa.bool_()),
                ("alarm", pa.bool_()),
                *((name, pa.float32()) for name in self._scores),
            ]
        )
        if self._has_modes:
            self._schema = self._schema.append(pa.field("mode", pa.string()))
        # Scores hardly compress, and nobody filters row groups by them. Without Arrow's schema, `line` reads as text.
        self._file = pq.ParquetWriter(
            path,
            self._schema,
            compression="none",
            use_dictionary=["line", "mode"],
            column_encoding={"time": "DELTA_BINARY_PACKED"},
            write_statistics=["time", "line"],
            write_batch_size=65_536,
            store_schema=False,
        )
        self._file.add_key_value_metadata({"stagewatch.version": str(VERSION), "stagewatch.model": model.id})
        self._thread = ThreadPoolExecutor(1, "scores")
        self._writing: Future[None] | None = None
        self._waiting: list[_Block] = []
        self._rows = 0
        self._group_rows = max(8192, _GROUP_CELLS // len(self._scores))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        with self._file, self._thread:
            if error is None:
                self._hand_over()
                self._wait()

    def add(self, line: str, result: Result) -> None:
        if len(result.steps):
            self._waiting.append(_Block(line, *(getattr(result, name) for name in _Block._fields[1:])))
            self._rows += len(result.steps)
            if self._rows >= self._group_rows or len(self._waiting) >= _GROUP_BLOCKS:
                self._hand_over()

    def _wait(self) -> None:
        if self._writing:
            self._writing.result()

    def _hand_over(self) -> None:
        self._wait()
        if self._waiting:
            self._writing = self._thread.submit(self._write, self._waiting, self._rows)
        self._waiting, self._rows = [], 0

    def _write(self, blocks: list[_Block], rows: int) -> None:
        scores, start = np.empty((len(self._scores), rows), np.float32), 0
        for block in blocks:
            end = start + len(block.steps)
            scores[: self._charts, start:end] = block.statistics.T
            scores[self._charts :, start:end] = block.stage_scores.reshape(end - start, -1).T
            start = end
        lines: dict[str, int] = {}
        codes = np.array([lines.setdefault(block.line, len(lines)) for block in blocks], np.int32)
        columns = [
            pa.array(np.concatenate([block.steps for block in blocks]) * self._period, TIME),
            pa.DictionaryArray.from_arrays(np.repeat(codes, [len(block.steps) for block in blocks]), list(lines)),
            pa.array(np.concatenate([block.signal for block in blocks])),
            pa.array(np.concatenate([block.alarm for block in blocks])),
            *map(pa.array, scores),
        ]
        if self._has_modes:
            columns.append(pa.concat_arrays([self._mode_names(block) for block in blocks]))
        self._file.write_table(pa.Table.from_arrays(columns, schema=self._schema), row_group_size=rows)
        flush_to_disk(self._path)  # while the next group is scored; at the end, nothing else could run meanwhile

    def _mode_names(self, block: _Block) -> pa.Array:
        """Null where the step is in no known mode."""
        if block.modes is None:
            return pa.nulls(len(block.steps), pa.string())
        names = pa.array(self._model.for_line(block.line).mode_names, pa.string())
        return names.take(pa.array(block.modes, mask=block.modes < 0))
