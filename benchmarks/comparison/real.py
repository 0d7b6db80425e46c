"""Six real plants from public data sets, and the faults that each is judged by."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from stagewatch.charts import Steps
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.labels import read_labels
from stagewatch.transforms.archives.read import Archive

GRACE = 10  # steps after a fault in which an alarm still finds it


class Probing(NamedTuple):
    """Brief biases, on one sensor after another. `size` is in standard deviations of the sensor's history."""

    every: int
    lasts: int
    size: float
    sensors: tuple[str, ...] = ()


class Trial(NamedTuple):
    """A plant without labels has `probing`. It counts as healthy again `recovery` steps after a labelled fault."""

    title: str
    probing: Probing | None = None
    recovery: int = GRACE


TRIALS = {
    "waterworks": Trial("waterworks"),
    "flow-rig": Trial("three-phase flow rig", recovery=300),
    "well-events": Trial("oil wells, with events"),
    "wells": Trial("oil wells, healthy", Probing(every=500, lasts=20, size=4)),
    "flotation": Trial("flotation", Probing(every=100, lasts=20, size=4)),
    "gas-turbine": Trial(
        "gas turbine", Probing(every=600, lasts=36, size=0.5, sensors=("AFDP", "CDP", "TIT", "TAT", "GTEP", "NOX"))
    ),
}


class KnownFault(NamedTuple):
    """Its first and last step. A probe has the `sensor` that must be blamed."""

    line: str
    first: int
    last: int
    sensor: str | None = None


def _joined(blocks):
    """A bad value, which an archive gives as infinite, becomes a missing one."""
    values = np.vstack([block.values for block in blocks])
    steps = np.concatenate([block.steps for block in blocks])
    return Steps(blocks[0].line, steps, np.where(np.isfinite(values), values, np.nan))


class RealPlant:
    """history, run: each line's `Steps`, with a column for each of `tags`."""

    def __init__(self, folder):
        self.folder, self.file = folder, load_plant(str(folder / "plant.yaml"))
        self.layout = layout = self.file.layout
        self.tags = [tag.name for tag in (*layout.sensors, *layout.inputs)]
        self.history, self.run = self._read("history.parquet"), self._read("run.parquet")
        path, period = folder / "labels.csv", layout.period_ms
        labels = read_labels(str(path), self.file) if path.exists() else []
        self.labelled = [
            KnownFault(each.line, math.ceil(each.start_ms / period), each.end_ms // period) for each in labels
        ]

    def _read(self, name):
        lines = defaultdict(list)
        for block in Archive([str(self.folder / name)], self.layout, self.file.archive).blocks():
            lines[block.line].append(block)
        return {line: _joined(blocks) for line, blocks in lines.items()}

    def history_of(self, line):
        """A history that names no lines serves them all."""
        return self.history.get(line) or self.history["main"]

    def probed(self, probing, random):
        """The run with biases in it, and those as faults. None lies across a gap in the data, or just after one."""
        names = probing.sensors or [sensor.name for sensor in self.layout.sensors]
        run, faults = {}, []
        for line, (_, steps, values) in self.run.items():
            run[line] = Steps(line, steps, values.copy())
            deviations = np.nanstd(self.history_of(line).values, axis=0)
            start = random.integers(probing.every // 4, probing.every)
            while (end := start + probing.lasts) < len(steps):
                if steps[end - 1] - steps[start - GRACE] >= GRACE + probing.lasts:
                    start += 1
                    continue
                name = names[len(faults) % len(names)]
                column = self.tags.index(name)
                run[line].values[start:end, column] += random.choice([-1, 1]) * probing.size * deviations[column]
                faults.append(KnownFault(line, steps[start], steps[end - 1], name))
                start += probing.every
        return run, faults
