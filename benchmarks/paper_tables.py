"""Reproduce the papers' tables, ours beside theirs, and time the simulation. Prints Markdown.

    python benchmarks/paper_tables.py [WORD ...]

With words, only the tables whose titles hold one of them, such as `Moraes`, `3.5` or `speed`.
"""

import sys
import time

import numpy as np
from papers import apley_shi, examples, jiang, kim_charts, kim_stages, moraes, wang_tsung
from papers.cells import design

from stagewatch.charts.design.simulation import Simulation
from stagewatch.charts.design.threads import cores

TOLERANCES = {examples: 1e-4} | dict.fromkeys((kim_charts, kim_stages, apley_shi, jiang, moraes, wang_tsung), 0.05)


def print_table(title, rows, tolerance):
    """Returns how many cells agree, and how many there are."""
    columns = [cell.column for cell in rows[0][1]]
    print(f"### {title}\n\n| | {' | '.join(columns)} |\n| --- |{' ---: |' * len(columns)}")
    for case, row in rows:
        texts = dict.fromkeys(columns, "")
        for cell in row:
            text = f"{cell.ours:.{cell.decimals}f} / {cell.theirs}"
            texts[cell.column] = text if cell.agrees(tolerance) else f"**{text}**"
        print(f"| {case} | {' | '.join(texts.values())} |")
    print(flush=True)
    verdicts = [cell.agrees(tolerance) for _, row in rows for cell in row]
    return sum(verdicts), len(verdicts)


def plain_run_lengths(runs, variables, smoothing, limit):
    """MEWMA as a textbook gives it, one NumPy step at a time."""
    random, lengths = np.random.default_rng(0), np.zeros(runs)
    precision = np.eye(variables) * (2 - smoothing) / smoothing
    for run in range(runs):
        mean = np.zeros(variables)
        while mean @ precision @ mean <= limit:
            mean = smoothing * random.standard_normal(variables) + (1 - smoothing) * mean
            lengths[run] += 1
    return lengths


def print_speed():
    chart = design("mewma", 10)
    limit = chart.limit(200)
    simulation = Simulation(chart.chart, chart.constants, chart.reference, chart.source(), limit, 10**9)
    ways = {
        "per-step NumPy loop": lambda: plain_run_lengths(1000, 10, chart.chart.smoothing, limit),
        f"Stagewatch, {cores()} cores": lambda: simulation.run(50_000).lengths,
    }
    print("### Speed: in-control MEWMA runs of 10 variables, best of three\n")
    print("| | ARL | steps a second | ratio | ratio per core-second |\n| --- | ---: | ---: | ---: | ---: |")
    plain = None
    for name, way in ways.items():
        rates = np.zeros(2)
        for _ in range(3):
            started = np.array([time.perf_counter(), time.process_time()])
            lengths = way()
            rates = np.maximum(rates, lengths.sum() / ([time.perf_counter(), time.process_time()] - started))
        plain = rates if plain is None else plain
        wall, processor = rates / plain
        print(f"| {name} | {lengths.mean():.1f} | {rates[0]:,.0f} | {wall:.0f} | {processor:.0f} |")
    print()


def main(words):
    def wanted(title):
        return not words or any(word.lower() in title.lower() for word in words)

    if wanted("speed"):
        print_speed()
    agreeing = total = 0
    for module, tolerance in TOLERANCES.items():
        for table in module.TABLES:
            if wanted(table.__doc__):
                agree, count = print_table(table.__doc__, list(table()), tolerance)
                agreeing, total = agreeing + agree, total + count
    if total:
        print(f"{agreeing} of {total} cells agree.")


if __name__ == "__main__":
    main(sys.argv[1:])
