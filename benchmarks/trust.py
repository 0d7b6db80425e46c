"""False alarms, detection and diagnosis on random plants, beside PCA and dynamic PCA. Prints Markdown.

python benchmarks/trust.py [--plants N] [--seed N] [--budget STEPS] [TROUBLE ...]
"""

import argparse
from collections import defaultdict

import numpy as np
from plants.family import FAULT_STEPS, TROUBLES, Plant
from plants.pca import Pca
from threadpoolctl import threadpool_limits

from stagewatch.charts import FitSettings, LineMonitor, Steps, fit
from stagewatch.charts.monitor.clearing import episodes
from stagewatch.charts.times import parse_instant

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
        # An episode that was open before counts once it names a new onset.
        during = [(step, alarm) for step, alarm in told if fault.start <= step < fault.start + FAULT_STEPS]
        for step, alarm in during:
            fresh = [v for v in alarm.variables if parse_instant(v.onset) // period >= fault.start - SETTLED]
            if alarm.event == "raised" or (alarm.event == "updated" and fresh):
                settled = [later for at, later in during if at <= step + SETTLED][-1]
                blamed = settled.variables[0] if alarm.event == "raised" else fresh[0]
                found[fault] = step - fault.start, int(blamed.name[1:])
                break
    return sum(alarm.event == "raised" for _, alarm in records(healthy)), found


def judge_pca(plant, history, healthy, faulty, faults, false_alarms, lags):
    """Its limits are set on the healthy run itself, to the lowest that raise no more false alarms than ours did."""
    pca = Pca(history[:, : plant.size], lags)
    normal = pca.statistics(healthy[:, : plant.size])
    ranked = -np.sort(-normal, axis=1)
    for rank in np.unique(np.geomspace(1, len(healthy) // 20, 200).astype(int)):
        above = (normal > ranked[:, [rank]]).any(axis=0)
        if len(episodes(above, above)) > false_alarms and rank > 1:
            break
        limits = ranked[:, [rank]]
    shares = pca.contributions(faulty[:, : plant.size]) / limits[:, :, None]
    scores, found = shares.sum(axis=2), {}
    for fault in faults:
        if len(signals := np.flatnonzero(scores[:, fault.start : fault.start + FAULT_STEPS].max(axis=0) > 1)):
            at = fault.start + signals[0]
            found[fault] = signals[0], int(shares[scores[:, at].argmax(), at : at + SETTLED + 1].sum(axis=0).argmax())
    return found


def row(trouble, options):
    false_alarms, outcomes = [], defaultdict(list)
    for seed in range(options.plants):
        plant = Plant(trouble, 1000 * options.seed + seed)
        *runs, faults = plant.run(RUN_STEPS)
        count, ours = judge_ours(plant, *runs, faults, options.budget)
        false_alarms.append(count)
        for method, found in enumerate([ours, *(judge_pca(plant, *runs, faults, count, lags) for lags in (0, 2))]):
            for fault in faults:
                delay, blamed = found.get(fault, (np.inf, None))
                right = blamed is not None and plant.stage_of[blamed] == plant.stage_of[fault.sensor]
                outcomes[method].append((delay, right))
    allowed = RUN_STEPS / options.budget
    cells = [trouble, f"{np.mean(false_alarms) / allowed:.2f}", f"{max(false_alarms) / allowed:.1f}"]
    for delays, right in (np.array(outcome).T for outcome in outcomes.values()):
        found, median = np.isfinite(delays), np.median(delays)
        delay = f"{median:.0f}" if np.isfinite(median) else "–"
        cells.append(f"{found.mean():.0%} · {delay} · {right[found].mean():.0%}")
    return f"| {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("troubles", nargs="*", default=TROUBLES)
    parser.add_argument("--plants", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--budget", type=int, default=4000)
    options = parser.parse_args()
    print("| trouble | false alarms / budget | worst plant | Stagewatch | PCA | dynamic PCA |")
    print("| --- |" + " ---: |" * 5)
    with threadpool_limits(1):
        for trouble in options.troubles:
            print(row(trouble, options), flush=True)


if __name__ == "__main__":
    main()
