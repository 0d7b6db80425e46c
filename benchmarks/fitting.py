"""What `fit` costs on the histories that sites have, in processor time and peak memory.

It exits with 1 if a figure misses its target.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import yaml

from stagewatch.charts.models.simulation import simulate
from stagewatch.pipeline.plant_file import load_plant

WIDTH = 5  # sensors in a stage


def write(folder, sensors, steps, seconds, outages):
    """`outages` is the share of its time that each sensor misses, in spells of 100 steps."""
    names = [f"T{j}" for j in range(sensors)]
    stages = [{"name": f"stage{k}", "sensors": names[k : k + WIDTH]} for k in range(0, sensors, WIDTH)]
    Path(folder, "plant.yaml").write_text(yaml.safe_dump({"plant": "site", "period": f"{seconds}s", "stages": stages}))
    values = simulate(load_plant(f"{folder}/plant.yaml").layout, steps).round(3)
    values[np.repeat(np.random.default_rng(0).random((steps // 100 + 1, sensors)) < outages, 100, 0)[:steps]] = np.nan
    times = np.datetime64("2026-01-01", "ms") + np.arange(steps) * np.timedelta64(seconds, "s")
    table = pa.table({"time": times} | dict(zip(names, values.T, strict=True)))
    pq.write_table(table, f"{folder}/history.parquet", row_group_size=100_000)


def cost(sensors, steps, seconds=1, outages=0.0):
    """Processor seconds and peak bytes. A child inherits this process's peak, so another writes the history."""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, folder, *map(str, (sensors, steps, seconds, outages))], check=True)
        command = [Path(sys.executable).with_name("stagewatch"), "fit", "plant.yaml", "history.parquet", "--model", "m"]
        _, status, used = os.wait4(subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL).pid, 0)
    if status:
        sys.exit(f"fit failed on {steps:,} steps of {sensors:,} sensors")
    return np.array([used.ru_utime + used.ru_stime, 1024 * used.ru_maxrss])


def main():
    cost(10, 2000, outages=0.1)  # compiles
    outages = cost(300, 2000, outages=0.15) / cost(300, 2000)
    days, month = cost(30, 3 * 86_400), cost(30, 30 * 86_400)
    quarter, site = cost(250, 8760, 3600), cost(1000, 8760, 3600)
    figures = [
        ("Time with outages on 300 sensors, against none", outages[0], 3),
        ("Memory, likewise", outages[1], 2),
        ("Time for a month of 30 sensors at 1 s, against three days", month[0] / days[0], 10),
        ("Bytes of memory for each further byte of readings", (month[1] - days[1]) / (27 * 86_400 * 30 * 8), 2.5),
        ("Time for a year of hours of 1,000 sensors, against 250", site[0] / quarter[0], 8),
    ]
    print("| what | measured | at most |\n| --- | ---: | ---: |")
    for name, figure, most in figures:
        print(f"| {name} | {figure:.1f} | {most} |")
    print(f"\nThe 1,000 sensors took {site[0]:.0f} s and {site[1] / 1e9:.1f} GB, and the month {month[0]:.0f} s.")
    sys.exit(any(figure > most for _, figure, most in figures))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        write(sys.argv[1], *map(int, sys.argv[2:5]), float(sys.argv[5]))
    else:
        main()
