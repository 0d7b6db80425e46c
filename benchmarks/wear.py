"""Slow wear: is it reported, on the right sensor, and with a date that holds? Prints Markdown.

    STAGEWATCH_DATA=FOLDER python benchmarks/wear.py

- On four real plants, one sensor at a time creeps by ten standard deviations of its history over
  the whole run. It is reported while a trend episode is open that names it first.
- The turbofans run until they fail. An engine's warning is the flights since it last had no episode open.
- The forecasts are for simulated wear of wandering sensors, with 30% of the time to the limit left.
"""

import warnings

import numpy as np
from comparison.real import RealPlant
from msgspec.structs import replace
from public import DATA
from scipy.signal import lfilter

import stagewatch as sw
from stagewatch.charts import FitSettings, Layout, LineMonitor, Sensor, Stage, Steps, fit
from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.models.simulation import Fault, simulate

PLANTS = "waterworks", "wells", "flotation", "gas-turbine"
CREEP, PLAIN = 10, 5  # standard deviations
NEW_FLIGHTS = 40
RUNS, STEPS, ASKED, MEMORY = 30, 10_000, 0.7, 0.995


def watched(folder):
    """The plant, and a function from a line's steps to its records."""
    plant, model = RealPlant(folder), sw.fit(folder / "plant.yaml", folder / "history.parquet")
    return plant, lambda line, steps, values: LineMonitor(model, line).update(steps, values).alarms


def is_open(records, steps, period_ms, counts):
    """Whether, at each step, some episode's latest record is one that `counts`."""
    latest, flags = {}, np.zeros(len(steps), bool)
    for record in records:
        latest[record.id] = record.event != "cleared" and counts(record)
        flags[np.searchsorted(steps, parse_instant(record.time) // period_ms) :] = any(latest.values())
    return flags


def worn_sensors(records):
    return set({record.id: record.variables[0].name for record in records if record.category == "trend"}.values())


def print_creep(name):
    plant, watch = watched(DATA / "plants" / name)
    shares, others, unprompted = [], [], 0
    for line, steps, values in plant.run.values():
        before, history = worn_sensors(watch(line, steps, values)), plant.history_of(line).values
        creep, unprompted = np.linspace(0, CREEP, len(steps)), unprompted + len(before)
        for j, sensor in enumerate(plant.layout.sensors):
            # Onward from where the run has taken it, or else the creep could bring it back.
            crept, side = values.copy(), np.sign(np.nanmean(values[:, j]) - np.nanmean(history[:, j]))
            crept[:, j] += side * creep * np.nanstd(history[:, j])
            records = watch(line, steps, crept)

            def names_it(record, name=sensor.name):
                return record.category == "trend" and record.variables[0].name == name

            shares.append(is_open(records, steps, plant.layout.period_ms, names_it)[creep > PLAIN].mean())
            others.append(len(worn_sensors(records) - before - {sensor.name}))
    print(f"| {name} | {len(shares)} | {np.mean(shares):.0%} | {sum(others)} | {unprompted} |", flush=True)


def print_turbofans():
    plant, watch = watched(DATA / "turbofans")
    alarms = [
        is_open(watch(*engine), engine.steps, plant.layout.period_ms, lambda record: record.category != "data")
        for engine in plant.run.values()
    ]
    ahead = [len(flags) - 1 - np.flatnonzero(~flags)[-1] for flags in alarms]
    new = sum(flags[:NEW_FLIGHTS].any() for flags in alarms)
    print(f"\n| turbofans | median warning | least warning | in alarm in their first {NEW_FLIGHTS} flights |")
    print("| --- | ---: | ---: | ---: |")
    print(f"| {len(alarms)} engines | {np.median(ahead):.0f} flights | {min(ahead)} flights | {new} |")


def wandering(layout, steps, seed, faults=()):
    """Each sensor also wanders by twice its noise, over some hundreds of steps."""
    pushes = np.random.default_rng(seed).normal(0, 2 * np.sqrt(1 - MEMORY**2), (steps, len(layout.sensors)))
    return simulate(layout, steps, faults, seed=seed) + lfilter([1], [1, -MEMORY], pushes, axis=0)


def with_limit(layout, number, limit):
    stages = list(layout.stages)
    sensors = tuple(replace(sensor, operating_limits=(None, limit)) for sensor in stages[number].sensors)
    stages[number] = replace(stages[number], sensors=sensors)
    return replace(layout, stages=tuple(stages))


def print_forecasts(kind):
    stages = [Stage(f"s{k}", (Sensor(f"a{k}"), Sensor(f"b{k}")), (f"s{k - 1}",) * bool(k)) for k in range(3)]
    layout, errors, within = Layout("works", 1000, tuple(stages)), [], []
    history = wandering(layout, 2 * STEPS, 0)
    for run in range(RUNS):
        j, size = run % len(layout.sensors), 10 + run / 2
        fault = Fault(kind, layout.sensors[j].name, 0, STEPS, size)
        values = wandering(layout, STEPS, run + 1, [fault])
        limit = history[:, j].mean() + (values - wandering(layout, STEPS, run + 1))[-1, j]
        limited = with_limit(layout, j // 2, limit)
        model = fit(limited, [Steps("main", np.arange(len(history)), history)], FitSettings(accept_after_ms=300_000))
        asked = int(ASKED * STEPS)
        records = LineMonitor(model).update(np.arange(asked), values[:asked]).alarms
        told = [each.variables[0] for each in records if each.category == "trend"]
        forecast = told[-1].forecast if told and told[-1].name == fault.name else None
        due, earliest, latest = (
            parse_instant(time) / 1000 if time else np.inf
            for time in ((forecast.time, forecast.earliest, forecast.latest) if forecast else [None] * 3)
        )
        errors.append(abs(due - STEPS) / (STEPS - asked))
        within.append(earliest <= STEPS <= latest)
    shape = {"drift": "straight", "wear": "quickening"}[kind]
    print(f"| {shape} | {np.median(errors):.0%} | {sum(within)} of {RUNS} |", flush=True)


def main():
    warnings.filterwarnings("ignore", "Read .* Not used")  # some of the wells' gauges are dead
    print("| plant | creeps | time reported | other sensors blamed | sensors with a trend in the run as it is |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name in PLANTS:
        print_creep(name)
    print_turbofans()
    print("\n| simulated wear | median error, of the time left | within the interval |\n| --- | ---: | ---: |")
    for kind in ("drift", "wear"):
        print_forecasts(kind)


if __name__ == "__main__":
    main()
