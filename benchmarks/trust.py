"""False alarms, detection and diagnosis on random plants, beside PCA and dynamic PCA. Prints Markdown.

python benchmarks/trust.py [--plants N] [--seed N] [--budget STEPS] [TROUBLE ...]
"""

import argparse

import numpy as np
from comparison.family import FAULT_STEPS, KINDS, TROUBLES, Plant
from comparison.pca import Pca, limits_for_episodes
from threadpoolctl import threadpool_limits

from stagewatch.charts import FitSettings, LineMonitor, Steps, fit
from stagewatch.charts.core.times import parse_instant

METHODS = "Stagewatch", "PCA", "dynamic PCA"
RUN_STEPS = 40_000
SETTLED = 10  # steps after an alarm at which its diagnosis is judged


def judge_ours(plant, history, healthy, faulty, faults, budget):
    """The false alarms of the healthy run, and for each fault that was found its delay and the sensor blamed."""
    period = plant.layout.period_ms
    model = fit(plant.layout, [Steps("main", np.arange(len(history)), history)], FitSettings(budget * period))

    def records(values):
        alarms = LineMonitor(model).update(np.arange(len(values)), values).alarms
        return [(parse_instant(alarm.time) // period, alarm) for alarm in alarms if alarm.category == "process"]

    found, told = {}, records(faulty)
    for fault in faults:
        during = [(step, alarm) for step, alarm in told if fault.start <= step < fault.start + FAULT_STEPS]
        for step, alarm in during:
            if alarm.event == "raised":
                settled = [later for at, later in during if later.id == alarm.id and at <= step + SETTLED][-1]
                found[fault] = step - fault.start, int(settled.variables[0].name[1:])
                break
    return sum(alarm.event == "raised" for _, alarm in records(healthy)), found


def judge_pca(plant, history, healthy, faulty, faults, false_alarms, lags):
    """Its limits are set on the healthy run itself, to the lowest that raise no more false alarms than ours did."""
    pca = Pca(history[:, : plant.size], lags)
    limits = limits_for_episodes(pca.statistics(healthy[:, : plant.size]), false_alarms)
    shares = pca.contributions(faulty[:, : plant.size]) / limits[:, None, None]
    scores, found = shares.sum(axis=2), {}
    for fault in faults:
        if len(signals := np.flatnonzero(scores[:, fault.start : fault.start + FAULT_STEPS].max(axis=0) > 1)):
            at = fault.start + signals[0]
            found[fault] = signals[0], int(shares[scores[:, at].argmax(), at : at + SETTLED + 1].sum(axis=0).argmax())
    return found


def trial(trouble, options):
    """Each plant's false alarms, and a row for each fault: its kind, and each method's (delay, right stage, sensor)."""
    false_alarms, outcomes = [], []
    for seed in range(options.plants):
        plant = Plant(trouble, 1000 * options.seed + seed)
        *runs, faults = plant.run(RUN_STEPS)
        count, ours = judge_ours(plant, *runs, faults, options.budget)
        false_alarms.append(count)
        methods = [ours, *(judge_pca(plant, *runs, faults, count, lags) for lags in (0, 2))]
        for fault in faults:
            stage = plant.stage_of[fault.sensor]
            found = [method.get(fault, (np.inf, 0)) for method in methods]
            marks = [(delay, plant.stage_of[blamed] == stage, blamed == fault.sensor) for delay, blamed in found]
            outcomes.append((fault.kind, marks))
    return np.array(false_alarms), outcomes


def cells(outcomes):
    """For each method: percent found, median delay, and percent of those found with the right stage and sensor."""
    for delays, stage, sensor in np.array([marks for _, marks in outcomes]).transpose(1, 2, 0):
        found, median = np.isfinite(delays), np.median(delays)
        delay = f"{median:.0f}" if np.isfinite(median) else "–"
        yield f"{100 * found.mean():.0f} · {delay} · {100 * stage[found].mean():.0f} · {100 * sensor[found].mean():.0f}"


def print_row(*texts):
    print(f"| {' | '.join(texts)} |", flush=True)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("troubles", nargs="*", default=TROUBLES)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--budget", type=int, default=4000)
    options, pooled = parser.parse_args(), []
    print_row("trouble", "false alarms / budget", "worst plant", METHODS[0])
    print_row("---", *["---:"] * 3)
    with threadpool_limits(1):
        for trouble in options.troubles:
            false_alarms, outcomes = trial(trouble, options)
            rates = false_alarms * options.budget / RUN_STEPS
            print_row(trouble, f"{rates.mean():.2f}", f"{rates.max():.1f}", next(cells(outcomes)))
            pooled += outcomes
    print()
    print_row("fault", *METHODS)
    print_row("---", *["---:"] * 3)
    for kind in KINDS:
        print_row(kind.replace("_", " "), *cells([outcome for outcome in pooled if outcome[0] == kind]))
    print_row("all", *cells(pooled))


if __name__ == "__main__":
    main()
