"""The 21 Tennessee Eastman faults, beside PCA and dynamic PCA at the same false-alarm rate. Prints Markdown.

    STAGEWATCH_DATA=FOLDER python benchmarks/tennessee_eastman.py

prepare_data.py fills that folder.
"""

import csv
from pathlib import Path

import numpy as np
from comparison.pca import Pca
from public import DATA

from stagewatch.charts import LineMonitor, fit
from stagewatch.charts.core.times import parse_instant
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.transforms.archives.read import Archive

PLANT = load_plant(str(Path(__file__).resolve().parents[1] / "configs/tennessee-eastman.yaml"))
STAGE_OF = [stage.name for stage in PLANT.layout.stages for _ in stage.sensors]
ONSET = 160  # the first faulty row of each run
SETTLED = 10  # steps after an alarm at which its diagnosis is judged


def read(path):
    """{line: its blocks}"""
    lines = {}
    for block in Archive([path], PLANT.layout, PLANT.archive).blocks():
        lines.setdefault(block.line, []).append(block)
    return lines


def joined(blocks):
    return np.concatenate([block.steps for block in blocks]), np.vstack([block.values for block in blocks])


def ours(model, steps, values):
    """The signals, and the stage that the first episode after the onset blames."""
    result, period = LineMonitor(model).update(steps, values), PLANT.layout.period_ms
    records = [(parse_instant(alarm.time) // period, alarm) for alarm in result.alarms]
    for raised, first in records:
        if first.event == "raised" and raised >= steps[ONSET]:
            told = [alarm for step, alarm in records if alarm.id == first.id and step <= raised + SETTLED]
            return result.signal, told[-1].stages[0].name
    return result.signal, None


def by_pca(pca, runs, statistic, false_rate):
    """The same for T² (0) or Q (1), at the limit that flags `false_rate` of the runs' own healthy rows."""
    shares = [pca.contributions(values)[statistic] for _, values in runs]
    limit = np.quantile([share[:ONSET].sum(axis=1) for share in shares], 1 - false_rate)
    for share in shares:
        signal = share.sum(axis=1) > limit
        first = ONSET + signal[ONSET:].argmax()
        yield signal, STAGE_OF[share[first : first + SETTLED + 1].sum(axis=0).argmax()] if signal[first] else None


def print_row(method, outcomes, stages):
    signals = np.array([signal for signal, _ in outcomes])
    right = sum(blamed in known.split("|") for (_, blamed), known in zip(outcomes, stages, strict=True))
    flagged, false_rate = signals[:, ONSET:].mean(), signals[:, :ONSET].mean()
    print(f"| {method} | {flagged:.1%} | {false_rate:.2%} | {right} of {sum(map(bool, stages))} |")
    return false_rate


def main(folder):
    [history], faults = read(folder / "normal.parquet").values(), read(folder / "faults.parquet")
    labels = list(csv.DictReader((folder / "labels.csv").read_text().splitlines()))
    runs, stages = [joined(faults[label["line"]]) for label in labels], [label["stage"] for label in labels]
    model = fit(PLANT.layout, history, PLANT.fit_settings)
    print("| method | faulty steps flagged | healthy steps flagged | right stage |\n| --- | ---: | ---: | ---: |")
    false_rate = print_row("Stagewatch", [ours(model, *run) for run in runs], stages)
    for name, lags in ("PCA", 0), ("dynamic PCA", 2):
        pca = Pca(joined(history)[1], lags)
        for statistic, letter in enumerate(("T²", "Q")):
            print_row(f"{name}, {letter}", list(by_pca(pca, runs, statistic, false_rate)), stages)


if __name__ == "__main__":
    main(DATA / "tennessee-eastman")
