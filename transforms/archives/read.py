"""Archives as blocks of steps."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from stagewatch.charts.arrays import Steps
from stagewatch.charts.layout import DEFAULT_LINE, Layout
from stagewatch.charts.times import nearest_step
from stagewatch.transforms.archives.settings import ArchiveSettings
from stagewatch.transforms.archives.tally import Tally


class Archive:
    def __init__(self, paths: Sequence[str], layout: Layout, settings: ArchiveSettings) -> None:
        self.paths, self.layout, self.settings = [str(path) for path in paths], layout, settings
        self.tally = Tally()

    def blocks(self, progress: Callable[[float], None] | None = None) -> Iterator[Steps]:
        table = pa.concat_tables(
            pq.read_table(path)
            if path.endswith(".parquet")
            else pyarrow.csv.read_csv(path, convert_options=pyarrow.csv.ConvertOptions(null_values=["", "Bad"]))
            for path in self.paths
        )
        self.tally.files, self.tally.rows_read = len(self.paths), len(table)
        times = table["time" if "time" in table.column_names else 0].to_numpy().astype("M8[ms]").astype(np.int64)
        steps = nearest_step(times, self.layout.period_ms)
        columns = [table[sensor.name] for sensor in self.layout.columns]
        values = np.column_stack([np.full(len(c), np.nan) if c.type == pa.string() else c.to_numpy() for c in columns])
        lines = table["line"].to_numpy() if "line" in table.column_names else np.full(len(table), DEFAULT_LINE)
        names, codes = np.unique(lines.astype(str), return_inverse=True)
        for code, name in enumerate(names):
            rows = np.flatnonzero(codes == code)
            rows = rows[np.unique(steps[rows], return_index=True)[1]]
            for start in range(0, len(rows), 4096):
                part = rows[start : start + 4096]
                yield Steps(str(name), steps[part], values[part].astype(np.float64))
