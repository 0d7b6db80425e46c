"""A small plant whose names are full of markup, and backtests of it in this process."""

import copy
import json
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import yaml
from msgspec.structs import replace

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.fitting.fit import fit
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.line import LineMonitor
from stagewatch.pipeline.jobs.backtest.job import run_backtest
from stagewatch.pipeline.jobs.simulate.archive import write_archive
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.report.reporter import Reporter
from stagewatch.pipeline.results.writer import Results
from stagewatch.transforms.archives.tally import Tally

FIRST_STEP = 1_767_225_600  # 2026-01-01T00:00:00Z
SENSOR = "</script><img src=x onerror=alert(1)>"
STAGE = "<b>mid</b> &amp; %{x}"
UNIT = "<sup>3</sup>/h"
DESCRIPTION = "<!--<script> <a href='other.html'>flow</a> {{ 7*7 }}"
STAGES = [
    {"name": "feed", "sensors": ["A1", "A2"]},
    {"name": STAGE, "sensors": [{"name": SENSOR, "unit": UNIT, "description": DESCRIPTION}, "B2"]},
    {"name": "end", "sensors": ["C1", "C2"]},
]
FAULTS = (
    Fault("process_shift", "A1", 500, 100, 4),
    Fault("sensor_bias", SENSOR, 1500, 100, 20),
    Fault("stuck", "C2", 2500, 200),
)


def label(fault, stage, line="main"):
    start = FIRST_STEP + fault.start
    return Label(line, start * 1000, (start + fault.steps - 1) * 1000, (stage,), DESCRIPTION)


LABELS = [label(fault, stage) for fault, stage in zip(FAULTS, ("feed", STAGE, "end"), strict=True)]


class Site:
    """A plant file and its fitted model in `folder`."""

    def __init__(self, folder: Path, stages=STAGES, lines=("main",), **keys):
        self.folder = folder
        (folder / "plant.yaml").write_text(
            yaml.safe_dump({"plant": "<i>plant</i>", "period": "1s", "stages": stages} | keys)
        )
        self.plant = load_plant(str(folder / "plant.yaml"))
        history = [self.steps(line, 5000, seed=1000 + k) for k, line in enumerate(lines)]
        self.model = fit(self.plant.layout, history, self.plant.fit_settings)
        self.model.timezone = self.plant.timezone
        (folder / "plant.model").write_bytes(self.model.to_bytes())

    def steps(self, line="main", count=3000, faults=(), seed=1):
        return Steps(line, FIRST_STEP + np.arange(count), simulate(self.plant.layout, count, faults, seed).round(4))

    def archive(self, name, *blocks):
        write_archive(self.folder / name, self.plant.layout, self.plant.archive, blocks)
        return str(self.folder / name)

    def backtest(self, name, *blocks, **options):
        """Returns the folder of results."""
        run_backtest(
            self.plant, [self.archive(f"{name}.parquet", *blocks)], self.model, str(self.folder / name), **options
        )
        return self.folder / name


def summary(out):
    return json.loads((out / "summary.json").read_text())


def records(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def report_of(model, out, results, labels=None):
    """Write the results of a backtest whose monitors gave `results`, by line. Returns its summary."""
    out.mkdir()
    with ExitStack() as files:
        written, reporter = Results(out, model, labels, files), Reporter(out, model, labels)
        for line, result in results.items():
            reporter.add(line, result, written.add(line, result))
    reporter.write(found := written.summary(Tally()), Tally())
    assert reporter.failure is None
    return found


def with_modes_and_an_acceptance(site, out):
    """Results in which the second half is in another mode, and the first episode was accepted. Returns them."""
    model = PlantModel.from_bytes(site.model.to_bytes())
    result = LineMonitor(model, evidence=True).update(*site.steps(faults=FAULTS[:1])[1:])
    model.lines["main"] = copy.copy(model.lines["main"])
    object.__setattr__(model.lines["main"], "mode_names", ("thin", STAGE))
    first, *_, last = (alarm for alarm in result.alarms if alarm.category == "process")
    alarms = [replace(first, severity="high", mode="thin"), replace(last, severity="low", reason="accepted")]
    modes = np.repeat([-1, 0, 1], [300, 1200, 1500])
    result = result._replace(alarms=alarms, modes=modes, moved=np.array([4.0, 0.1, -1250, 0, 0, 0]))
    return report_of(model, out, {"main": result})
