"""Compiles the monitor by running it on a tiny plant: `python -m stagewatch.pipeline.jobs.precompile`.

The images do this when they are built. The machine code is kept beside the installed package, and a worker with
another kind of processor compiles again.
"""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np

from stagewatch.charts.core.arrays import Floats, Steps
from stagewatch.charts.core.layout import DEFAULT_LINE, ChartChoice, FitSettings, Layout, Sensor, Stage
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.fit import fit
from stagewatch.charts.models import baseline, cascade, levels
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.charts.screening import screen
from stagewatch.pipeline.common.garbage import seldom_collecting
from stagewatch.transforms.core.records import ReadingTable, stage_columns
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.inputs import ReadingBatch

HISTORY, STEPS, LINES = 1000, 100, list("abcdefgh")
FIRST = Stage("first", (Sensor("a"), Sensor("b")))
LAYOUT = Layout("plant", 1000, (FIRST, Stage("second", (Sensor("c"), Sensor("d")), ("first",))))
_EARLY_KERNELS = [(screen, "_screen"), (cascade, "_residuals"), (levels, "_errors"), (baseline, "standardise")]


def compile_late_kernels() -> None:
    """A first run compiles `_EARLY_KERNELS` and then the GLRT's scan. A second process gets on with the rest."""
    with ExitStack() as stack:
        for module, name in _EARLY_KERNELS:
            stack.enter_context(patch.object(module, name, getattr(module, name).py_func))
        without_scan = tuple(map(ChartChoice, ("cmewma", "dispersion", "level")))
        LineMonitor(_fitted(FitSettings(charts=without_scan))).update(np.arange(STEPS), _faulty())


def compile_monitor() -> None:
    model = _fitted(FitSettings())
    engine, count = Engine(Context(model, Alignment())), len(LINES)
    for step, row in enumerate(_faulty()):
        numbers = np.full(count, step)
        tables = [
            ReadingTable(LINES, stage, "topic", 0, numbers, numbers * 1000, np.tile(row[part], (count, 1)))
            for stage, part in stage_columns(LAYOUT).items()
        ]
        engine.process(ReadingBatch(tables), 0)


def _fitted(settings: FitSettings) -> PlantModel:
    return fit(LAYOUT, [Steps(DEFAULT_LINE, np.arange(HISTORY), _noise(HISTORY))], settings)


def _faulty() -> Floats:
    values = _noise(STEPS)
    values[30:60, 0] += 8
    values[70:90, -1] *= 8
    return values


def _noise(steps: int) -> Floats:
    """The simulator would take longer to import than this process can spare."""
    return np.random.default_rng(steps).standard_normal((steps, len(LAYOUT.columns)))


if __name__ == "__main__":
    with seldom_collecting():
        compile_late_kernels()
        compile_monitor()
