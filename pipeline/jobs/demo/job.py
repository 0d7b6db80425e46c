"""The job behind `demo`: the whole path on a simulated LNG train."""

import shlex
from pathlib import Path

from stagewatch.charts.core.layout import DEFAULT_LINE
from stagewatch.charts.fitting.fit import fit
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.common.compiling import compiling_on_two_cores
from stagewatch.pipeline.common.outputs import write_file
from stagewatch.pipeline.jobs.demo.train import FAULTS, FITTING, HISTORY, KNOWN, LEVELS, RUN, START, plant_text, taught
from stagewatch.pipeline.jobs.simulate.faults import parse_faults
from stagewatch.pipeline.jobs.simulate.job import write_simulation
from stagewatch.pipeline.plant_file import Plant, load_plant
from stagewatch.pipeline.plant_file.labels import labels_csv, read_labels
from stagewatch.transforms.archives.read import Archive


@compiling_on_two_cores()
def run_demo(out: str, seed: int) -> None:
    """The inputs stay in a folder beside the results, as a start for the user's own trials."""
    folder = Path(out, "lng-train")
    names = ("plant.yaml", "history.csv", "run.csv", "labels.csv", "plant.model")
    plant_file, history, run, labels, model_file = (str(folder / name) for name in names)
    write_file(plant_file, plant_text().encode())
    plant = load_plant(plant_file)
    terminal.say(f"Simulating an LNG train: {HISTORY} of normal running, then {RUN} with one fault of each kind.")
    _simulate(plant, history, run, labels, seed)
    terminal.say(FITTING)
    with terminal.progress("Fitting"):
        model = fit(plant.layout, Archive([history], plant.layout, plant.archive).blocks(), plant.fit_settings)
    model = taught(model)
    terminal.say(f"It has been shown one earlier fault, which was named {KNOWN.name}.")
    write_file(model_file, model.to_bytes())
    command = ["stagewatch", "backtest", plant_file, run, "--model", model_file, "--labels", labels, "--out", out]
    terminal.say(f"Backtesting: {shlex.join(command)}")
    terminal.say()
    # Imported late, so that a first run starts its second compiling process before it waits for Beam.
    from stagewatch.pipeline.jobs.backtest.job import run_backtest

    run_backtest(plant, [run], model, out, read_labels(labels, plant))


def _simulate(plant: Plant, history: str, run: str, labels: str, seed: int) -> None:
    first, start, end = (time // plant.layout.period_ms for time in (START - HISTORY, START, START + RUN))
    faults = parse_faults(FAULTS, plant.layout, end - start, [DEFAULT_LINE])
    write_simulation(plant, history, None, range(first, start), {DEFAULT_LINE: []}, 2 * seed, LEVELS)
    write_simulation(plant, run, labels, range(start, end), faults, 2 * seed + 1, LEVELS)
    known, *others = read_labels(labels, plant)
    write_file(labels, labels_csv([known._replace(description=KNOWN.name), *others]))
