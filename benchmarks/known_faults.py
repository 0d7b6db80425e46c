"""How often a fault that was learned from one example is named rightly and wrongly, on public plants. Prints Markdown.

    STAGEWATCH_DATA=FOLDER python benchmarks/known_faults.py [--only PLANT ...]

- In each of three rounds, one example of each name is learned, and the others are to be named. A fault counts by the
  last name that it was given while it lasted. It is then run again with its own name unknown, when any name is wrong.
- Tennessee Eastman has one run of each fault. Each half of the fault, put after the run's healthy start, is an example.
- "Noted" learns from the records of the fault's first episode alone, as when an operator names that in a running job.
- "Refitted" learns with a model of the first two thirds of the history, and names with the model of all of it.
"""

import argparse
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
from public import DATA

from stagewatch.charts import LineMonitor, Steps, fit
from stagewatch.charts.core.times import format_instant, parse_instant
from stagewatch.charts.known.catalogue import FaultCatalogue
from stagewatch.charts.known.examples import Example, KnownFaults, signatures_of
from stagewatch.charts.monitor.learning import learn
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.pipeline.plant_file.labels import read_labels
from stagewatch.transforms.archives.read import Archive

PLANTS = ("flow-rig", "well-events", "tennessee-eastman")
ROUNDS = 3


def read(plant, path):
    lines = defaultdict(list)
    for block in Archive([str(path)], plant.layout, plant.archive).blocks():
        lines[block.line].append(block)
    return {
        line: Steps(line, np.concatenate([b.steps for b in own]), np.vstack([b.values for b in own]))
        for line, own in lines.items()
    }


def load(name):
    """The plant file, the history and the run by line, and the labels."""
    if name != "tennessee-eastman":
        plant = load_plant(str((folder := DATA / "plants" / name) / "plant.yaml"))
        history, run = (read(plant, folder / f"{part}.parquet") for part in ("history", "run"))
        return plant, history, run, read_labels(str(folder / "labels.csv"), plant)
    plant, folder = load_plant(str(Path(__file__).resolve().parents[1] / f"configs/{name}.yaml")), DATA / name
    whole, run, labels = read(plant, folder / "faults.parquet"), {}, []
    for label in read_labels(str(folder / "labels.csv"), plant):
        _, steps, values = whole[label.line]
        onset = int(np.searchsorted(steps * plant.layout.period_ms, label.start_ms))
        for number, half in enumerate(np.array_split(values[onset:], 2)):
            line = f"{label.line}/{number}"
            run[line] = Steps(line, steps[: onset + len(half)], np.vstack([values[:onset], half]))
            labels.append(label._replace(line=line))
    return plant, read(plant, folder / "normal.parquet"), run, labels


def last_name(model, examples, run, label):
    monitor, (_, steps, values) = LineMonitor(model, label.line), run[label.line]
    monitor.namer.catalogue = FaultCatalogue(KnownFaults().adding(examples))
    before_its_end = steps * model.layout.period_ms <= label.end_ms
    alarms = monitor.update(steps[before_its_end], values[before_its_end]).alarms
    during = (alarm for alarm in alarms if parse_instant(alarm.time) >= label.start_ms)
    return [None, *(alarm.resembles.name for alarm in during if alarm.resembles)][-1]


def learned(model, run, labels):
    faults = [(Example(each.line, format_instant(each.start_ms), each.description), each.end_ms) for each in labels]
    return learn(model, run.values(), faults)


def noted(model, run, labels):
    alarms = {line: LineMonitor(model, line).update(*own[1:]).alarms for line, own in run.items()}
    for label in labels:
        episodes = defaultdict(list)
        for alarm in alarms[label.line]:
            episodes[alarm.id].append(alarm)
        own = (
            records
            for records in episodes.values()
            if any(each.signature and label.start_ms <= parse_instant(each.time) <= label.end_ms for each in records)
        )
        records = min(own, key=lambda records: records[0].category, default=[])  # "process" sorts before "trend"
        yield Example(label.line, format_instant(label.start_ms), label.description, signatures=signatures_of(records))


def count(examples, model, run, labels):
    by_name, counts = defaultdict(list), Counter()
    for number, label in enumerate(labels):
        by_name[label.description].append(number)
    for turn in range(min(ROUNDS, max(map(len, by_name.values())))):
        taught = {own[turn % len(own)] for own in by_name.values()}
        known = [examples[number] for number in taught]
        for label in (label for number, label in enumerate(labels) if number not in taught):
            said = last_name(model, known, run, label)
            unknown = last_name(model, [each for each in known if each.name != label.description], run, label)
            counts.update(all=1, right=said == label.description, wrong=said not in (None, label.description))
            counts.update(unknown=unknown is not None)
    return counts


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=PLANTS, default=PLANTS, metavar="PLANT")
    print("| plant | names | trials | right | wrong | named when unknown |\n| --- | ---: | ---: | ---: | ---: | ---: |")
    for name in parser.parse_args().only:
        plant, history, run, labels = load(name)
        model = fit(plant.layout, list(history.values()), plant.fit_settings)
        ways = [(name, learned, model)]
        if name == "flow-rig":
            earlier = [Steps(line, *(a[: 2 * len(a) // 3] for a in arrays)) for line, *arrays in history.values()]
            old = fit(plant.layout, earlier, plant.fit_settings)
            ways += (f"{name}, noted", noted, model), (f"{name}, refitted", learned, old)
        for title, teach, teacher in ways:
            counts = count(list(teach(teacher, run, labels)), model, run, labels)
            figures = (str(counts[key]) for key in ("all", "right", "wrong", "unknown"))
            print(f"| {title} | {len({each.description for each in labels})} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
