"""Six real plants: the faults found, and the alarms in healthy time, beside PCA. Prints Markdown.

    STAGEWATCH_DATA=FOLDER python benchmarks/plants.py [--only PLANT ...] [--seed N]

prepare_data.py fills that folder. The second table is the README's summary of the first.

- A fault is found if a process episode is raised between its start and ten steps after its end. One that was open
  already does not count, so a monitor gains nothing by staying in alarm.
- A plant without labels gets probes, which are brief biases added to a copy of the run. A probe is found only if the
  episode blames its sensor first, ten steps after the alarm. The seed places the probes.
- Healthy time is the watched time outside the labels, in the run without probes. An episode raised in it is false.
- PCA has the sensors and the inputs, keeps 90% of the variance, signals on T² or Q, and blames the sensor with the
  largest contribution. An episode ends after ten steps under the limits. Its limits are the lowest at which the history
  keeps the plant file's false-alarm budget.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from comparison.pca import Pca, limits_for_episodes
from comparison.real import GRACE, TRIALS, RealPlant
from public import DATA

import stagewatch as sw
from stagewatch.charts.fitting.limits import excursions

SETTLED = 10  # steps after an alarm at which its diagnosis is judged


class Watched(NamedTuple):
    """One line's watched steps, whether each was in alarm, and the step and blamed sensor of each episode raised."""

    steps: np.ndarray
    alarm: np.ndarray
    raised: list[tuple[int, str]]


def by_stagewatch(plant, model, run):
    period = plant.layout.period_ms

    def table(block):
        time = pa.array(block.steps * period, pa.timestamp("ms", "UTC"))
        return pa.table({"time": time, **dict(zip(plant.tags, block.values.T, strict=True))})

    def steps_of(rows):
        return rows["time"].to_numpy().astype("M8[ms]").astype(np.int64) // period

    result = sw.backtest(model, {line: table(block) for line, block in run.items()}, report=False)
    raised = {line: {} for line in run}
    for step, record in zip(steps_of(result.alarms), result.alarms.to_pylist(), strict=True):
        if record["category"] == "process":
            first, _ = raised[record["line"]].get(record["id"], (step, None))
            if step <= first + SETTLED:
                raised[record["line"]][record["id"]] = first, record["variables"][0]["name"]
    steps, alarm, lines = steps_of(result.scores), result.scores["alarm"].to_numpy(), result.scores["line"].to_numpy()
    scored = ~np.isnan(result.scores["glrt"].to_numpy())
    rows = {line: scored & (lines == line) for line in run}
    return {line: Watched(steps[own], alarm[own], list(raised[line].values())) for line, own in rows.items()}


def by_pca(plant, limits_of, run):
    watched = {}
    for line, (_, steps, values) in run.items():
        history = plant.history_of(line).values
        pca = Pca(history)
        shares = pca.contributions(values) / limits_of(pca.statistics(history))[:, None, None]
        scores = shares.sum(axis=2)
        above, alarm, raised = scores.max(axis=0) > 1, np.zeros(len(steps), bool), []
        for start, end in excursions(above):
            alarm[start:end] = True
            evidence = shares[scores[:, start].argmax(), start : start + SETTLED + 1, : len(plant.layout.sensors)]
            raised.append((steps[start], plant.tags[evidence.sum(axis=0).argmax()]))
        watched[line] = Watched(steps, alarm, raised)
    return watched


def fit_on_a_draft(history):
    with tempfile.TemporaryDirectory() as folder, Path(folder, "plant.yaml").open("w") as draft:
        subprocess.run([Path(sys.executable).with_name("stagewatch"), "init", history], stdout=draft, check=True)
        return sw.fit(draft.name, history)


def methods(plant):
    """Each takes a run, and gives what it made of each line."""

    def budgeted(normal):
        allowed = normal.shape[1] * plant.layout.period_ms / plant.file.fit_settings.false_alarm_every_ms
        return limits_for_episodes(normal, allowed)

    model = sw.fit(plant.folder / "plant.yaml", plant.folder / "history.parquet")
    return {
        "Stagewatch": partial(by_stagewatch, plant, model),
        "unedited draft": partial(by_stagewatch, plant, fit_on_a_draft(plant.folder / "history.parquet")),
        "PCA": partial(by_pca, plant, budgeted),
    }


def count_found(watched, faults):
    return sum(
        any(
            fault.first <= step <= fault.last + GRACE and fault.sensor in (None, blamed)
            for step, blamed in watched[fault.line].raised
        )
        for fault in faults
    )


def healthy_load(watched, faults, recovery):
    """Whether each healthy step was in alarm, and how many episodes were raised in healthy time."""

    def healthy(line, steps):
        spans = np.array([(f.first, f.last + recovery) for f in faults if f.line == line]).reshape(-1, 2)
        return ~((spans[:, :1] <= steps) & (steps <= spans[:, 1:])).any(axis=0)

    alarm = np.concatenate([own.alarm[healthy(line, own.steps)] for line, own in watched.items()])
    false = sum(healthy(line, np.array([step for step, _ in own.raised])).sum() for line, own in watched.items())
    return alarm, false


def print_plant(name, plant, seed):
    """Returns its row of the summary."""
    trial, probed, faults, summary = TRIALS[name], None, plant.labelled, []
    if trial.probing:
        probed, faults = plant.probed(trial.probing, np.random.default_rng(seed))
    for method, watch in methods(plant).items():
        watched = watch(plant.run)
        alarm, false = healthy_load(watched, plant.labelled, trial.recovery)
        budget = len(alarm) * plant.layout.period_ms / plant.file.fit_settings.false_alarm_every_ms
        found = count_found(watch(probed) if probed else watched, faults)
        found_text = f"{found} of {len(faults)} {'probes' if probed else 'faults'}"
        print(f"| {name} | {method} | {found_text} | {alarm.mean():.1%} | {false} |", flush=True)
        name = ""
        if method == "Stagewatch":
            summary += found_text.replace("probes", "added biases"), f"{alarm.mean():.1%}", f"{false} ({budget:.1f})"
        else:
            summary.append(f"{found}, {alarm.mean():.1%}")
    return f"| {trial.title} | {' | '.join(summary)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=TRIALS, default=list(TRIALS), metavar="PLANT")
    parser.add_argument("--seed", type=int, default=1)
    options, folder = parser.parse_args(), DATA / "plants"
    if absent := [name for name in options.only if not (folder / name / "plant.yaml").exists()]:
        parser.error(f"{folder} lacks {', '.join(absent)}; docs/benchmarks.md says where the data comes from")
    warnings.filterwarnings("ignore", "Read .* Not used")  # some of the wells' gauges are dead
    print("| plant | method | found | healthy time in alarm | false episodes |")
    print("| --- | --- | ---: | ---: | ---: |")
    summary = [print_plant(name, RealPlant(folder / name), options.seed) for name in options.only]
    print("\n| plant | found | healthy time in alarm | false episodes (budget) | unedited draft | PCA |")
    print("| --- | ---: | ---: | ---: | ---: | ---: |", *summary, sep="\n")


if __name__ == "__main__":
    main()
