"""The cost of backtests, fits and start-up, each as a ratio taken in this run. Prints Markdown.

    python benchmarks/speed.py [WORD ...]

With words, only the rows whose names hold one of them. It exits with 1 if a ratio misses its target.
"""

import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path

import apache_beam as beam
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml
from apache_beam.ml.anomaly.detectors.zscore import ZScore
from apache_beam.ml.anomaly.transforms import AnomalyDetection
from apache_beam.runners.portability.fn_api_runner import FnApiRunner

from stagewatch.charts.simulation import Fault, simulate_blocks
from stagewatch.pipeline.plant_file import load_plant

COMMAND = Path(sys.executable).with_name("stagewatch")
SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(SCRATCH.name)
WIDTH, ROWS, FIRST = 5, 2_000_000, 1_700_000_000
FAULT_STEPS = 1000
# A child starts with its parent's peak memory, so a small parent stands in between.
PEAK = """import resource, subprocess, sys
status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL).returncode
print(status, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


def fastest(action, repeats=3):
    """The seconds and the result of the fastest run."""
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = action()
        runs.append((time.perf_counter() - start, result))
    return min(runs, key=lambda run: run[0])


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


@cache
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


@cache
def fitted(stages, rows):
    """The seconds that the fit takes, and its model."""
    history, model = archive(stages, rows, seed=0), FOLDER / f"{stages}-{rows}.model"
    return fastest(lambda: peak_memory("fit", plant(stages), history, "--model", model), 2)[0], model


@cache
def backtest(stages, rows, lines=1, faulty=False):
    """Its seconds and its peak memory."""
    data, model = archive(stages, rows, lines, faulty), fitted(stages, ROWS // stages)[1]
    return fastest(
        lambda: peak_memory("backtest", plant(stages), data, "--model", model, "--out", FOLDER / "out", "--no-report")
    )


def cost(stages=10, lines=1, faulty=False):
    """Seconds a reading, start-up aside: from the difference between 100 million readings and a tenth of them."""
    rows = ROWS * 10 // stages
    large, small = backtest(stages, rows, lines, faulty)[0], backtest(stages, rows // 10, lines, faulty)[0]
    return (large - small) / (0.9 * rows * stages * WIDTH)


def bare_read():
    def read():
        file = pq.ParquetFile(archive(10, ROWS, 1, False))
        for batch in file.iter_batches(columns=file.schema.names[1:], use_threads=False):
            np.column_stack([column.to_numpy() for column in batch.columns])

    return fastest(read)[0] / (ROWS * 10 * WIDTH)


def beam_zscore():
    def detect(count):
        def rows(_):
            return ((i % 50, beam.Row(x=float(i % 7))) for i in range(count))

        with beam.Pipeline(runner=FnApiRunner()) as pipeline:
            readings = pipeline | beam.Impulse() | beam.FlatMap(rows).with_output_types(tuple[int, beam.Row])
            readings | AnomalyDetection(ZScore(features=["x"]))

    return (fastest(lambda: detect(11_000))[0] - fastest(lambda: detect(1000))[0]) / 10_000


def start_up(*arguments, status=0):
    """Against an empty typer program."""
    empty = FOLDER / "empty.py"
    empty.write_text("import typer\ntyper.run(lambda: None)\n")

    def seconds(*command, status=0):
        taken, done = fastest(lambda: subprocess.run(command, capture_output=True), 15)
        assert done.returncode == status, done.stderr
        return taken

    return seconds(COMMAND, *arguments, status=status) / seconds(sys.executable, empty, "--help")


def wrong_plant_file():
    (path := FOLDER / "wrong.yaml").write_text(plant(10).read_text().replace("sensors", "sensor", 1))
    return start_up("fit", path, "history.csv", "--model", "plant.model", status=2)


# name: (the ratio, its target, whether the target is a floor)
RATIOS = {
    "backtest of 50 sensors, against a bare read": (lambda: cost() / bare_read(), 6, False),
    "readings a second, against Beam's `ZScore`": (lambda: beam_zscore() / cost(), 500, True),
    "memory at ten times the archive": (
        lambda: backtest(10, ROWS, 1, False)[1] / backtest(10, ROWS // 10, 1, False)[1],
        1.25,
        False,
    ),
    "500 sensors in 100 stages, cost a reading": (lambda: cost(stages=100) / cost(), 2, False),
    "1,000 interleaved lines, cost a reading": (lambda: cost(lines=1000) / cost(), 2, False),
    "in alarm half the time, cost a reading": (lambda: cost(faulty=True) / cost(), 2, False),
    "`fit` on 200,000 steps, against their backtest": (
        lambda: fitted(10, ROWS // 10)[0] / backtest(10, ROWS // 10, 1, False)[0],
        20,
        False,
    ),
    "`fit` at ten times the rows": (lambda: fitted(10, ROWS)[0] / fitted(10, ROWS // 10)[0], 10, False),
    "`--help`, against an empty typer program": (lambda: start_up("--help"), 2, False),
    "an error in the plant file, against the same": (wrong_plant_file, 2, False),
}


def main():
    print("| what | ratio | target |\n| --- | ---: | ---: |")
    missed = False
    with SCRATCH:
        for name, (measure, target, floor) in RATIOS.items():
            if not sys.argv[1:] or any(word in name for word in sys.argv[1:]):
                ratio = measure()
                missed |= ratio < target if floor else ratio > target
                shown = f"{ratio:,.0f}" if ratio > 100 else f"{ratio:.2f}"
                print(f"| {name} | {shown} | at {'least' if floor else 'most'} {target} |", flush=True)
        if not sys.argv[1:]:
            print(f"\nThe backtest takes {1e-6 / cost():.0f} million readings a second.")
    sys.exit(missed)


if __name__ == "__main__":
    main()
