"""Every registered chart inside the monitor: for the whole line, and for one stage."""

from functools import cache

import numpy as np
import pytest
from scipy.signal import lfilter

from stagewatch.charts import (
    ChartChoice,
    FitSettings,
    InputError,
    Layout,
    LineMonitor,
    PlantModel,
    Sensor,
    Stage,
    Steps,
    fit,
)
from stagewatch.charts.catalogue.registry import chart_names
from stagewatch.charts.core.layout import DEFAULT_LINE

NAMES = "feed", "reactor", "column"
LAYOUT = Layout(
    "plant",
    1000,
    tuple(Stage(name, (Sensor(f"{name}_a"), Sensor(f"{name}_b")), NAMES[k - 1 : k]) for k, name in enumerate(NAMES)),
)
FAULTY = 3  # reactor_b
ONSET, END = 200, 300


def readings(steps, seed, shift=0.0, spread=1.0):
    """A cascade in odd units, with 2% of its values missing. The fault is in the reactor's own equation."""
    random = np.random.default_rng(seed)
    noise = random.standard_normal((steps, 6))
    noise[:, 1::2] = 0.8 * noise[:, 1::2] + 0.6 * noise[:, ::2]
    noise[ONSET:END, FAULTY] = spread * noise[ONSET:END, FAULTY] + shift
    values = np.zeros((steps, 6))
    for j in range(6):
        values[:, j] = lfilter([1], [1, -0.5], noise[:, j] + (0.5 * values[:, j - 2] if j > 1 else 0))
    values[random.random(values.shape) < 0.02] = np.nan
    return values * [1, 1e-3, 40, 0.5, 1e4, 2] + [0, 0.1, 900, -20, 1e6, 7]


@cache
def fitted(*charts, budget=100_000, diagnosis="signatures", steps=10_000):
    choices = tuple(ChartChoice(name, dict(parameters), stage) for name, stage, *parameters in charts)
    history = Steps(DEFAULT_LINE, np.arange(steps), readings(steps, seed=0))
    return fit(LAYOUT, [history], FitSettings(budget * 1000, 1, choices, diagnosis))


def process_alarms(result):
    return [alarm for alarm in result.alarms if alarm.category == "process"]


def fault_for(name):
    return readings(800, seed=1, **{"spread": 5} if name == "dispersion" else {"shift": 6})


@pytest.mark.parametrize("stage", [None, "reactor"])
@pytest.mark.parametrize("name", chart_names())
@pytest.mark.slow
def test_a_chart_raises_a_diagnosed_alarm_and_clears_it(name, stage):
    result = LineMonitor(fitted((name, stage))).update(np.arange(800), fault_for(name))
    raised, *later = process_alarms(result)
    last = [alarm for alarm in later if alarm.id == raised.id][-1]
    assert ONSET <= result.alarm.argmax() < ONSET + 25
    assert [chart.name for chart in raised.charts] == [f"{name}@{stage}" if stage else name]
    assert last.event == "cleared"
    assert (last.stages[0].name, last.variables[0].name) == ("reactor", "reactor_b")


@pytest.mark.parametrize("stage", [None, "reactor"])
@pytest.mark.parametrize("name", chart_names())
@pytest.mark.slow
def test_a_chart_survives_a_model_file_and_restores_across_gaps(name, stage):
    model, steps = fitted((name, stage)), np.delete(np.arange(1000), np.r_[50:55, 230:232, 500:693])
    whole = LineMonitor(model).update(steps, values := fault_for(name))
    model, state, results = PlantModel.from_bytes(model.to_bytes()), None, []
    for rows in np.array_split(np.arange(800), 37):
        monitor = LineMonitor(model, state=state)
        results.append(monitor.update(steps[rows], values[rows]))
        state = monitor.state()
    assert process_alarms(whole)
    assert [alarm for result in results for alarm in result.alarms] == whole.alarms
    assert np.array_equal(np.vstack([result.statistics for result in results]), whole.statistics)


@pytest.mark.parametrize("name", chart_names())
@pytest.mark.slow
def test_a_chart_keeps_a_budget_that_it_shares_with_another(name):
    budget, steps = 500, 40_000
    model = fitted((name, None), ("shewhart", "column"), budget=budget, steps=30_000)
    result = LineMonitor(model).update(np.arange(steps), readings(steps, seed=2))
    raised = [alarm for alarm in process_alarms(result) if alarm.event == "raised"]
    assert 0.55 < len(raised) * budget / steps < 1.6  # 60 episodes set the limits, and 80 are expected here
    assert 0.2 < np.mean([alarm.charts[0].name == name for alarm in raised]) < 0.8


@pytest.mark.parametrize("name", ["vs_mewma", "vs_mspc", "arima_glrt"])
def test_the_alarm_holds_the_variables_that_the_chart_selected(name):
    result = LineMonitor(fitted((name, None))).update(np.arange(800), fault_for(name))
    assert process_alarms(result)[0].charts[0].variables[0] == "reactor_b"


def test_a_plant_can_choose_step_down_as_its_diagnosis():
    result = LineMonitor(fitted(("mewma", None), diagnosis="step_down")).update(np.arange(800), fault_for("mewma"))
    raised = process_alarms(result)[0]
    assert (raised.variables[0].name, raised.onset) == ("reactor_b", "1970-01-01T00:03:20Z")


def test_a_stage_that_is_named_unchanged_is_not_watched():
    model = fitted(("conditional_t2", None, ("unchanged", ("feed", "reactor"))))
    assert not process_alarms(LineMonitor(model).update(np.arange(800), fault_for("t2")))


def test_fixed_runs_rules_that_cannot_keep_the_budget_are_refused():
    with pytest.raises(InputError, match="chart shewhart: the chart cannot reach an in-control ARL of 100,000"):
        fitted(("shewhart", None, ("rules", (4,)), ("zones", "fixed")))
