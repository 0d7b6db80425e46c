"""The fitted level is never forgotten: wear is one episode, with its whole size, its rate and its date."""

import functools

import numpy as np
import pytest

from stagewatch.charts import FitSettings, Layout, LineMonitor, Sensor, Stage, Steps, fit
from stagewatch.charts.monitor.hand_over import hand_over
from support.plants import episodes, fitted, names, step, watch
from support.signals import Signals, unit

VIBRATION = Sensor("vibration", "mm/s", operating_limits=(None, np.float64(8)))
PUMP = Layout(
    "pump",
    1000,
    (Stage("pump", (Sensor("amps", "A"), VIBRATION)), Stage("bearing", (Sensor("heat", "degC"),), ("pump",))),
    (Sensor("load"),),
)
STEPS, START = 3000, 500
SHAPES = {
    "straight": lambda part: part,
    "quickening": lambda part: np.expm1(2 * part) / np.expm1(2),
    "stairs": lambda part: np.floor(12 * part) / 12,
}


def running(steps, seed, wear=0.0):
    """The bearing's heat follows the vibration, so wear moves both."""
    s = Signals(steps, seed)
    load, vibration = 100 + s.swing(0.97, 10), 2 + s.swing(0.5, 0.08) + wear
    return np.column_stack([40 + 0.3 * load + s.noise(0.3), vibration, 50 + 3 * vibration + s.noise(0.2), load])


def wear(shape="straight", steps=STEPS):
    """It reaches the limit at step STEPS."""
    return 6 * SHAPES[shape](np.clip((np.arange(steps) - START) / (STEPS - START), 0, None))


@functools.cache
def model():
    return fitted(running(4000, 0), PUMP, accept_after_ms=24_000)


@functools.cache
def worn(shape):
    return watch(running(STEPS, 1, wear(shape)), model())


@pytest.mark.parametrize("shape", SHAPES)
def test_wear_is_one_trend_that_names_the_sensor_that_moved_and_gives_the_whole_move(shape):
    [trend] = episodes(worn(shape), "trend")
    assert trend[-1].event == "updated"
    assert wear(shape)[step(trend[0].time)] < 1.1
    assert names(trend[-1].variables) == ["vibration"]
    for record in trend[1:]:
        moved, variable = wear(shape)[step(record.time)], record.variables[0]
        assert variable.shift == pytest.approx(moved, abs=0.5 if shape == "stairs" else 0.2)
        assert (variable.expected, variable.actual) == pytest.approx((2, 2 + variable.shift), abs=0.05)
    assert trend[-1].variables[0].shift > 4.5
    assert (trend[0].severity, trend[-1].severity) != ("high", "high") and trend[-1].severity == "high"


@pytest.mark.parametrize("shape", ["straight", "quickening"])
def test_a_creep_raises_no_process_episode_once_its_trend_is_open(shape):
    result = worn(shape)
    since = step(episodes(result, "trend")[0][0].time)
    assert [each for each in episodes(result) if step(each[0].time) > since + 100] == []
    assert result.alarm[since + 500 :].mean() == 0


@pytest.mark.parametrize("shape", ["straight", "quickening"])
def test_a_trend_gives_its_rate_and_when_it_will_reach_the_limit(shape):
    [trend] = episodes(worn(shape), "trend")
    record = [each for each in trend if step(each.time) < 2400][-1]
    now, variable = step(record.time), record.variables[0]
    assert variable.rate == pytest.approx(np.diff(wear(shape))[now] * 86_400, rel=0.25)
    assert step(variable.forecast.earliest) <= STEPS <= step(variable.forecast.latest)
    assert step(variable.forecast.time) == pytest.approx(STEPS, abs=0.25 * (STEPS - now))
    assert "reach its limit of 8 mm/s in about" in record.message


def test_fouling_that_shows_more_at_a_high_load_is_one_trend():
    def exchanger(steps, seed, fouling=0.0):
        s = Signals(steps, seed)
        load = np.repeat(s.random.uniform(70, 130, steps // 100), 100) + s.noise(0.1)
        return unit({"drop": load * (1 + fouling) + s.noise(0.5), "load": load}, ["load"])

    layout, history = exchanger(6000, 0)
    result = watch(exchanger(STEPS, 1, wear() / 20)[1], fitted(history, layout, accept_after_ms=24_000))
    [trend] = episodes(result, "trend")
    assert sum(step(each[0].time) > step(trend[0].time) for each in episodes(result)) <= 2  # in 24 changes of load


def test_a_slow_return_to_the_fitted_level_raises_no_process_episode():
    result = watch(running(STEPS, 1, np.interp(np.arange(STEPS), [200, 1500, 1900], [0, 3, 0])), model())
    assert [each for each in episodes(result) if step(each[0].time) > 1500] == []
    assert episodes(result, "trend")[0][-1].reason == "normal"


def test_a_sudden_fault_on_a_worn_sensor_is_still_raised():
    values = running(STEPS, 1, wear())
    values[2000:2015, 1] += 1
    [episode] = [each for each in episodes(watch(values, model())) if step(each[0].time) > 1500]
    assert (step(episode[0].time), episode[0].variables[0].name) == (2000, "vibration")


def test_a_step_that_has_stopped_has_no_forecast_and_a_repair_ends_its_trend():
    result = watch(running(STEPS, 1, 2.0 * Signals(STEPS).during(START, 1500)), model())
    [trend] = episodes(result, "trend")
    assert (trend[-1].fault, trend[-1].variables[0].forecast) == ("process_shift", None)
    assert trend[-1].reason == "normal" and 2000 < step(trend[-1].time) < 2200


def test_only_an_operator_moves_the_fitted_level_and_can_take_that_back():
    values, monitor = running(STEPS, 1, 2.0 * (np.arange(STEPS) >= START)), LineMonitor(model())
    [trend] = episodes(monitor.update(np.arange(1500), values[:1500]), "trend")
    [closed] = monitor.accept(trend[0].id)
    assert (closed.reason, closed.variables[0].shift) == ("accepted", pytest.approx(2, abs=0.1))
    assert monitor.update(np.arange(1500, 2500), values[1500:2500]).alarms == []
    monitor.undo(trend[0].id)
    [again] = episodes(monitor.update(np.arange(2500, STEPS), values[2500:]), "trend")
    assert again[-1].variables[0].shift == pytest.approx(2, abs=0.2)


def test_a_new_model_that_was_not_fitted_on_the_wear_reports_it_again():
    values, monitor = running(STEPS, 1, wear()), LineMonitor(model())
    monitor.update(np.arange(2000), values[:2000])
    other = fitted(running(4000, 2), PUMP, accept_after_ms=24_000)
    state, closed = hand_over(monitor.state(), other, "main")
    assert [(record.category, record.reason) for record in closed] == [("trend", "new_model")]
    [trend] = episodes(LineMonitor(other, state=state).update(np.arange(2000, STEPS), values[2000:]), "trend")
    assert trend[-1].variables[0].shift == pytest.approx(wear()[step(trend[-1].time)], abs=0.3)


def test_no_cut_and_no_restore_changes_a_trend():
    values, state, alarms = running(STEPS, 1, wear()), None, []
    for steps in np.array_split(np.arange(STEPS), 23):
        monitor = LineMonitor(model(), state=state)
        alarms += monitor.update(steps, values[steps]).alarms
        state = monitor.state()
    assert alarms == worn("straight").alarms


def test_a_sound_pump_has_no_trend():
    assert episodes(watch(running(40_000, 3), model()), "trend") == []


@pytest.mark.parametrize("line", ["pump3", "new"])
def test_in_a_pooled_fleet_each_line_wears_from_its_own_level(line):
    own = {f"pump{n}": 0.3 * (n % 5 - 2) for n in range(20)} | {"new": 0.45}
    history = [Steps(name, np.arange(400), running(400, n, own[name])) for n, name in enumerate(list(own)[:-1])]
    pooled = fit(PUMP, history, FitSettings(10**9, accept_after_ms=24_000, pooled=True))
    [trend] = episodes(watch(running(STEPS, 50, own[line] + wear()), pooled, line=line), "trend")
    variable = trend[-1].variables[0]
    assert step(trend[0].time) > START
    assert (variable.name, variable.expected) == ("vibration", pytest.approx(2 + own[line], abs=0.1))
    assert variable.shift == pytest.approx(wear()[step(trend[-1].time)], abs=0.3)
