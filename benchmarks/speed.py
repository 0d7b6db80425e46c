"""The cost of backtests, fits and start-up, each as a ratio taken in this run. Prints Markdown.

It exits with 1 if a ratio misses its target.
"""

import subprocess
import sys
import tempfile
import time
from functools import cache, partial
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from apache_beam.ml.anomaly.detectors.zscore import ZScore
from apache_beam.ml.anomaly.transforms import AnomalyDetection
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from stagewatch.charts.models.simulation import Fault, simulate_blocks
from stagewatch.pipeline.plant_file import load_plant

COMMAND = Path(sys.executable).with_name("stagewatch")
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
WIDTH, ROWS, FIRST = 5, 2_000_000, 1_700_000_000
FAULT_STEPS = 1000
READINGS = ROWS * 10 * WIDTH  # in each large archive; the small ones have a tenth
CASES = {"plain": (10, 1, False), "wide": (100, 1, False), "lines": (10, 1000, False), "alarms": (10, 1, True)}
# A child starts with its parent's peak memory, so a small parent stands in between.
PEAK = """import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def race(actions, rounds):
    """{name: (seconds, result)} of each action's fastest run. They take turns, since a machine's speed drifts."""
    runs = {name: [] for name in actions}
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            result = action()
            runs[name].append((time.perf_counter() - start, result))
    return {name: min(found, key=lambda run: run[0]) for name, found in runs.items()}


def peak_memory(*arguments):
    status, peak = subprocess.check_output([sys.executable, "-c", PEAK, COMMAND, *arguments]).split()
    assert int(status) == 0, arguments
    return int(peak)


@cache
def plant(stages):
    path = FOLDER / f"{stages}.yaml"
    listed = [{"name": f"stage{k}", "sensors": [f"s{k}v{j}" for j in range(WIDTH)]} for k in range(stages)]
    path.write_text(yaml.safe_dump({"plant": "speed", "period": "1s", "stages": listed}))
    return path


def archive(stages, rows, lines=1, faulty=False, seed=1):
    """Readings to four decimals. Lines take turns row by row; each is a stretch of one long run."""
    layout = load_plant(str(plant(stages))).layout
    names = [sensor.name for sensor in layout.sensors]
    starts = range(FAULT_STEPS, rows, 2 * FAULT_STEPS) if faulty else ()
    faults = [Fault("process_shift", names[7 * i % len(names)], start, FAULT_STEPS) for i, start in enumerate(starts)]
    values = np.vstack([block.round(4) for block in simulate_blocks(layout, rows, faults, seed)])
    order = np.arange(rows).reshape(lines, -1).T.ravel()
    columns = {"time": pa.array(FIRST + np.arange(rows) // lines, pa.timestamp("s", "UTC"))}
    if lines > 1:
        columns["line"] = np.tile([f"line-{i}" for i in range(lines)], rows // lines)
    path = FOLDER / f"{stages}-{rows}-{lines}-{faulty}-{seed}.parquet"
    columns |= {name: values[order, j] for j, name in enumerate(names)}
    pq.write_table(pa.table(columns), path, row_group_size=100_000)
    return path


def fit(stages, history, model):
    return peak_memory("fit", plant(stages), history, "--model", FOLDER / model)


def backtest(stages, data):
    options = "--model", FOLDER / f"{stages}.model", "--out", FOLDER / "out", "--no-report"
    return peak_memory("backtest", plant(stages), data, *options)


def bare_read(data):
    file = pq.ParquetFile(data)
    for batch in file.iter_batches(columns=file.schema.names[1:], use_threads=False):
        np.column_stack([column.to_numpy() for column in batch.columns])


def beam_zscore(count):
    def rows(_):
        return ((i % 50, beam.Row(x=float(i % 7))) for i in range(count))

    with beam.Pipeline(runner=FnApiRunner()) as pipeline:
        readings = pipeline | beam.Impulse() | beam.FlatMap(rows).with_output_types(tuple[int, beam.Row])
        readings | AnomalyDetection(ZScore(features=["x"]))


def start_up():
    """The seconds of an empty typer program's help, of ours, and of an error in the plant file."""
    (empty := FOLDER / "empty.py").write_text("import typer\ntyper.run(lambda: None)\n")
    (wrong := FOLDER / "wrong.yaml").write_text(plant(10).read_text().replace("sensors", "sensor", 1))
    commands = (sys.executable, empty, "--help"), (COMMAND, "--help"), (COMMAND, "fit", wrong, "x.csv", "--model", "x")
    runs = race({command: partial(subprocess.run, command, capture_output=True) for command in commands}, 15).values()
    assert [done.returncode for _, done in runs] == [0, 0, 2]
    return [seconds for seconds, _ in runs]


def measure():
    """Rows of (what, ratio, least, most), and the backtest's readings a second."""
    for stages in (10, 100):
        fit(stages, archive(stages, ROWS // stages, seed=0), f"{stages}.model")
    files = {
        (case, size): archive(stages, ROWS * size // stages, lines, faulty)
        for case, (stages, lines, faulty) in CASES.items()
        for size in (1, 10)
    }
    actions = {key: partial(backtest, CASES[key[0]][0], data) for key, data in files.items()}
    actions |= {"read": partial(bare_read, files["plain", 10])}
    runs = race(actions | {("zscore", count): partial(beam_zscore, count) for count in (1000, 11_000)}, 4)
    fits = race({("fit", size): partial(fit, 10, files["plain", size], "timed.model") for size in (1, 10)}, 2)
    seconds = {name: taken for name, (taken, _) in (runs | fits).items()}
    cost = {case: (seconds[case, 10] - seconds[case, 1]) / (0.9 * READINGS) for case in CASES}
    plain, zscore = cost["plain"], (seconds["zscore", 11_000] - seconds["zscore", 1000]) / 10_000
    empty, helping, refusing = start_up()
    return [
        ("backtest of 50 sensors, against a bare read", plain * READINGS / seconds["read"], 0, 2.5),
        ("its readings a second, against Beam's `ZScore`", zscore / plain, 500, np.inf),
        ("memory at ten times the archive", runs["plain", 10][1] / runs["plain", 1][1], 0, 1.25),
        ("500 sensors in 100 stages, cost a reading", cost["wide"] / plain, 0, 2),
        ("1,000 interleaved lines, cost a reading", cost["lines"] / plain, 0, 2),
        ("in alarm half the time, cost a reading", cost["alarms"] / plain, 0, 2),
        ("`fit` on 200,000 steps, against their backtest", seconds["fit", 1] / seconds["plain", 1], 0, 20),
        ("`fit` at ten times the rows", seconds["fit", 10] / seconds["fit", 1], 0, 10),
        ("`--help`, against an empty typer program", helping / empty, 0, 2),
        ("an error in the plant file, against the same", refusing / empty, 0, 2),
    ], 1 / plain


def main():
    with SCRATCH:
        rows, rate = measure()
    print("| what | ratio | target |\n| --- | ---: | ---: |")
    for what, ratio, least, most in rows:
        print(f"| {what} | {ratio:,.{0 if least else 2}f} | at {f'least {least}' if least else f'most {most}'} |")
    print(f"\nThe backtest takes {rate / 1e6:.0f} million readings a second.")
    sys.exit(not all(least <= ratio <= most for _, ratio, least, most in rows))


if __name__ == "__main__":
    main()
