"""However lines are batched, each gets what its own monitor would give it."""

import functools

import numpy as np
import pytest
from msgspec.structs import replace

from stagewatch.charts import LineMonitor, Sensor, Stage
from stagewatch.charts.core.layout import ChartChoice, RunningWhen
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor import banks, pool
from support import streaming
from support.plants import LAYOUT, fitted

LINES, ROWS = 12, 420
COOLER = Stage("cooler", (Sensor("air", range=(0, 1000)), Sensor("outlet", on_change=True)), ("kiln",))
UNTIDY = replace(LAYOUT, stages=(*LAYOUT.stages[:2], COOLER), running_when=RunningWhen("feed", above=50))


def readings(rows, seed, faults=()):
    values, random = simulate(LAYOUT, rows, faults, seed=seed), np.random.default_rng(seed)
    values[:, 1] += 6 * np.sin(np.arange(rows) / 200)
    values[:, 3] = values[:, 3].round()
    values[random.random(values.shape) < 0.01] = np.nan
    return values


@functools.cache
def model():
    return fitted(readings(4000, 0), UNTIDY, budget=3000)


def run_of(line):
    kind = ("process_shift", "sensor_bias", "stuck", "variance")[line % 4]
    values = readings(ROWS, line + 1, [Fault(kind, "heat", 100 + 7 * line, 60, 8)] if line % 3 else [])
    values[300 : 300 + 5 * (line == 3), 0] = 0
    values[50 + line, 4] = -9999
    return np.arange(ROWS) + 3 * (np.arange(ROWS) > 250 + line) * (line % 2), values


@functools.cache
def own_models():
    """The lines take turns at three models, of which one has independent sensors."""
    history = [readings(3000, seed) for seed in range(2)]
    history.append(np.random.default_rng(0).permuted(history[0], axis=0))
    three = [fitted(values, UNTIDY, budget=3000).lines["main"] for values in history]
    return PlantModel(UNTIDY, model().settings, {str(line): three[line % 3] for line in range(LINES)})


def in_grades(rows, seed, faults=()):
    """Two grades, with a sensor that curves with an input, an angle that wraps, and a counter."""
    values, random = simulate(LAYOUT, rows, faults, seed=seed), np.random.default_rng(seed)
    load, grade = random.uniform(-2, 2, rows), (np.arange(rows) + seed) // 300 % 2
    values[:, 0] += 9 * grade
    values[:, 1] += 6 * load**2 * (seed % 3 > 0)
    values[:, 4] = (values[:, 4] - simulate(LAYOUT, 1)[0, 4]) % 360
    values[:, 5] = np.abs(values[:, 5]).cumsum()
    return np.column_stack([values, load, grade])


def graded_run_of(line):
    return np.arange(ROWS), in_grades(ROWS, line, [Fault("process_shift", "heat", 100 + 7 * line, 60, 8)])


@functools.cache
def graded_models():
    cooler = Stage("cooler", (Sensor("air", kind="angle"), Sensor("outlet", kind="counter")), ("kiln",))
    layout = replace(LAYOUT, stages=(*LAYOUT.stages[:2], cooler), inputs=(Sensor("load"),), mode=Sensor("grade"))
    three = [fitted(in_grades(4000, 30 + seed), layout, budget=3000).lines["main"] for seed in range(3)]
    assert [bool(len(each.terms.knots)) for each in three] == [False, True, True]
    return PlantModel(layout, model().settings, {str(line): three[line % 3] for line in range(LINES)})


@pytest.mark.parametrize(
    ("seed", "model", "run_of"),
    [
        (0, model, run_of),
        (1, model, run_of),
        (2, own_models, run_of),
        (3, own_models, run_of),
        (4, graded_models, graded_run_of),
    ],
)
def test_a_pool_changes_no_alarm_score_or_state(seed, model, run_of, monkeypatch):
    monkeypatch.setattr(banks, "BANK_LINES", 7)
    random, runs, together = np.random.default_rng(seed), [run_of(line) for line in range(LINES)], pool.MonitorPool()
    pooled, alone = ([LineMonitor(model(), str(line)) for line in range(LINES)] for _ in range(2))
    done, alarms, own_calls, calls = np.zeros(LINES, int), 0, 0, 0
    while (done < ROWS).any():
        counts = np.minimum(random.choice([0, 1, 1, 1, 1, 1, 1, 2, 3, 9], LINES), ROWS - done)
        lines = np.flatnonzero(counts)
        blocks = [[part[done[i] : done[i] + counts[i]] for part in runs[i]] for i in lines]
        if not blocks:
            continue
        steps, values = map(np.concatenate, zip(*blocks, strict=True))
        results = together.update([pooled[i] for i in lines], np.r_[0, np.cumsum(counts[lines])], steps, values)
        for number, (i, block) in enumerate(zip(lines, blocks, strict=True)):
            expected, found = alone[i].update(*block), results[number]
            assert results.alarms.get(number, []) == found.alarms == expected.alarms
            for field in ("steps", "signal", "alarm", "statistics", "stage_scores", "modes"):
                np.testing.assert_array_equal(getattr(found, field), getattr(expected, field))
            alarms, calls, own_calls = alarms + len(found.alarms), calls + 1, own_calls + (found.moved is not None)
        done += counts
        chosen = random.integers(10 * LINES)
        if chosen < LINES:
            assert pooled[chosen].state() == alone[chosen].state()
        elif chosen == LINES and (last := alone[0].last_step):
            assert pooled[0].pause(last + 9, "air") == alone[0].pause(last + 9, "air")
    assert [monitor.state() for monitor in pooled] == [monitor.state() for monitor in alone]
    assert alarms > LINES
    assert calls - own_calls > 500


@pytest.mark.parametrize("lines", [("main",), tuple("abcd")])
def test_a_trend_is_raised_on_lines_that_only_ever_step_together(lines):
    values, one = streaming.worn(2000), streaming.model()
    plant = PlantModel(one.layout, one.settings, dict.fromkeys(lines, one.lines["main"]))
    monitors, together, found = [LineMonitor(plant, line) for line in "abcd"], pool.MonitorPool(), []
    for t, row in enumerate(values):
        found += together.update(monitors, np.arange(5), np.full(4, t), np.tile(row, (4, 1))).alarms.get(3, [])
    assert found == LineMonitor(plant, "d").update(np.arange(2000), values).alarms
    assert {alarm.category for alarm in found} == {"trend"}


def test_a_chart_that_knows_nothing_of_pools_runs_line_by_line():
    other = fitted(simulate(LAYOUT, 2000), charts=(ChartChoice("mcusum"),))
    values, monitors = simulate(LAYOUT, 20, seed=1), [LineMonitor(other, str(line)) for line in range(6)]
    for t in range(20):
        results = pool.MonitorPool().update(monitors, np.arange(7), np.full(6, t), np.tile(values[t], (6, 1)))
    assert results[5].statistics[0] == LineMonitor(other).update(np.arange(20), values).statistics[-1]
