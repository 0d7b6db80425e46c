"""steps.parquet and rejects.jsonl, whatever the readings came from."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Arrays, Floats, Steps
from stagewatch.charts.core.layout import Layout, Sensor
from stagewatch.charts.core.states import is_worded, state_code, state_name
from stagewatch.charts.core.times import Duration, format_instant
from stagewatch.charts.core.wording import counted
from stagewatch.charts.screening.timeline import Timeline
from stagewatch.pipeline.common.outputs import atomic_folder
from stagewatch.transforms.messages.values import meanings

OUTPUTS = ("rejects.jsonl", "steps.parquet")
_TIME = pa.timestamp("ms", "UTC")
_GROUP_CELLS = 2_000_000
_GROUP_BLOCKS = 4096


class StepsWriter:
    """Takes each line's steps in rising order, and writes them with holds applied and NaN for all that is unusable.

    A state in words is written as text. `words` gives those that the plant file may not list, by column.
    """

    def __init__(self, layout: Layout, steps_file: IO[bytes], rejects_file: IO[bytes]) -> None:
        self.steps = 0
        self.words: Mapping[int, Iterable[str]] = {}
        self._columns, self._meanings = layout.columns, meanings(layout)
        self._parquet: pq.ParquetWriter | None = None
        self._period = layout.period_ms
        self._steps_file, self._rejects_file = steps_file, rejects_file
        self._timeline = Timeline(_as_plain_readings(layout))
        self._states: dict[str, Arrays] = {}
        self._span: list[int] = []
        self._waiting: list[Steps] = []
        self._waiting_cells = 0

    def add(self, block: Steps) -> None:
        if not len(block.steps):
            return
        if block.line not in self._states:
            self._states[block.line] = self._timeline.start()
        rows = self._timeline.rows(self._states[block.line], block.steps, block.values)
        values = rows.values[rows.given]
        self._waiting.append(Steps(block.line, rows.steps[rows.given], np.where(np.isfinite(values), values, np.nan)))
        self._waiting_cells += values.size
        self.steps += len(values)
        ends = [*self._span, int(block.steps[0]), int(block.steps[-1])]
        self._span = [min(ends), max(ends)]
        if self._waiting_cells >= _GROUP_CELLS or len(self._waiting) >= _GROUP_BLOCKS:
            self.flush()

    def reject(self, rejects: Iterable[msgspec.Struct]) -> None:
        self._rejects_file.write(msgspec.json.Encoder().encode_lines(rejects))

    def flush(self) -> None:
        if not self._waiting:
            return
        blocks = self._waiting
        self._waiting = []
        self._waiting_cells = 0
        lines = pa.array([block.line for block in blocks], pa.string())
        values = np.concatenate([block.values for block in blocks]).T
        parquet = self._opened(values)
        columns = [
            pa.array(np.concatenate([block.steps for block in blocks]) * self._period, _TIME),
            lines.take(np.repeat(np.arange(len(blocks)), [len(block.steps) for block in blocks])),
            *(
                self._as_words(column, values[column]) if kind == pa.string() else pa.array(values[column])
                for column, kind in enumerate(parquet.schema.types[2:])
            ),
        ]
        parquet.write_table(pa.Table.from_arrays(columns, schema=parquet.schema))

    def close(self) -> None:
        self._opened(np.empty((len(self._columns), 0))).close()

    def _opened(self, first: Floats) -> pq.ParquetWriter:
        """The first readings, (columns, steps), tell which states are words where the plant file lists none."""
        if self._parquet is None:
            kinds = {"time": _TIME, "line": pa.string()}
            for tag, meaning, readings in zip(self._columns, self._meanings, first, strict=True):
                codes = [*map(state_code, meaning.states), *np.unique(readings)] if meaning.is_state else []
                kind = pa.string() if any(map(is_worded, codes)) else pa.float64()
                kinds[f"{tag.name} (tag)" if tag.name in kinds else tag.name] = kind
            self._parquet = pq.ParquetWriter(self._steps_file, pa.schema(kinds))
        return self._parquet

    def _as_words(self, column: int, readings: Floats) -> pa.Array:
        words = [*self._meanings[column].states, *list(self.words.get(column, ()))]
        codes, places = np.unique(readings, return_inverse=True)
        return pa.array([None if np.isnan(code) else state_name(code, words) for code in codes], pa.string()).take(
            places
        )

    def sentence(self, out: str) -> str:
        """What was written, for the screen."""
        if not self.steps:
            return f"There was no step to write; {Path(out, 'rejects.jsonl')} says what was not used."
        first, last = (format_instant(step * self._period) for step in self._span)
        lines = f" on {len(self._states):,} lines" if len(self._states) > 1 else ""
        return (
            f"Wrote {counted(self.steps, 'step')} of {Duration(self._period)}{lines}, from {first} to {last}, "
            f"to {Path(out, 'steps.parquet')}."
        )


@contextmanager
def writing_steps(out: str, layout: Layout) -> Iterator[StepsWriter]:
    """Both files appear in the folder `out` if the block succeeds, and neither if it fails."""
    with (
        atomic_folder(out, OUTPUTS) as folder,
        (folder / "steps.parquet").open("wb") as steps_file,
        (folder / "rejects.jsonl").open("wb") as rejects_file,
        closing(StepsWriter(layout, steps_file, rejects_file)) as writer,
    ):
        yield writer
        writer.flush()


def _as_plain_readings(layout: Layout) -> Layout:
    """Counters and angles are written as their instruments show them, so that they can be checked against the file."""

    def plain(sensors: tuple[Sensor, ...]) -> tuple[Sensor, ...]:
        return tuple(replace(each, kind="reading") if each.kind in ("counter", "angle") else each for each in sensors)

    stages = tuple(replace(stage, sensors=plain(stage.sensors)) for stage in layout.stages)
    return replace(layout, stages=stages, inputs=plain(layout.inputs))
