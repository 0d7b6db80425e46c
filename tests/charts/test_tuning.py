"""The cases behind the tuning constants that no benchmark notices. Each test fails with its constant switched off."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.signal import lfilter

from stagewatch.charts import Sensor
from stagewatch.charts.core.layout import ChartChoice
from stagewatch.charts.fitting import upsets
from stagewatch.charts.fitting.limits import Calibration, Trial
from stagewatch.charts.fitting.wandering import ONE_STEP_RATES, fit_baselines, wanders
from stagewatch.charts.models import baseline
from stagewatch.charts.models.modes import Modes
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.process.departure import NORMAL, Window, distance
from support.plants import COLUMN, LAYOUT, episodes, fitted, step, watch

AIR = COLUMN["air"]


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def stuck_spans(*frozen, steps=1000):
    values = simulate(LAYOUT, steps, seed=1)
    for start, end in frozen:
        values[start:end, AIR] = values[start, AIR]
    return [(step(each[0].time), step(each[-1].time)) for each in episodes(watch(values), "data")]


def test_a_stuck_sensor_is_not_freed_by_one_change():
    [(_, cleared)] = stuck_spans((100, 200), (200, 400))
    assert cleared >= 400


def test_a_sensor_that_was_stuck_may_repeat_for_longer_but_not_for_good():
    assert len(stuck_spans((100, 120), (200, 220))) == 1
    assert len(stuck_spans((100, 120), (5000, 5020), steps=5200)) == 2


def test_a_sensor_with_a_fixed_level_gets_its_own_spread_back_exactly():
    state = baseline.Wander.none(1).start()
    state[0, 0, baseline.SQUARE] = 4
    errors = 1.1 * noise(5000, 1)
    baseline.standardise(errors, 0 * errors, np.arange(5000), state, baseline.Wander.none(1), np.zeros(1, np.int64))
    assert state[0, 0, baseline.SQUARE] == 1


def test_a_few_readings_in_a_new_mode_do_not_end_an_episode():
    normal = np.array([(0, 0, 0, [0, 0], [1, 1], [0, 0], 1, 0, -np.inf, np.inf, True)], NORMAL)[0]
    window = Window(np.zeros((96, 3, 1), np.float32), 0, 70, 32, np.ones((2, 1, 65)))
    assert (distance(window, 72, 64, normal)[0], distance(window, 95, 64, normal)[0]) == (np.inf, 0)


def test_what_a_sensor_does_often_is_no_upset():
    residuals = noise(8000)
    residuals[1000:1020] += 4
    assert len(upsets.find(residuals, 0)) == 1
    for start in range(2000, 8000, 600):
        residuals[start : start + 20] += 4
    assert upsets.find(residuals, 0) == []


def test_a_slow_sensor_with_a_short_history_is_not_taken_to_wander():
    shocks = [noise(200, seed=seed) for seed in range(50)]
    assert sum(wanders(each, lfilter([1], [1, -0.7], each), 0, 0) for each in shocks) <= 5


def test_a_baseline_is_quick_only_where_that_clearly_pays():
    """The best rate is the walk's step over the noise. At 1/128, the slowest costs only 0.2% more variance."""
    errors = noise(20_000, 2) + (noise(20_000, 2, seed=1) * [1 / 128, 1 / 8]).cumsum(axis=0)
    found = fit_baselines(errors, np.arange(len(errors)), np.ones(2, bool), ONE_STEP_RATES, np.zeros(2))
    assert found.wander.rate.tolist() == [1 / 256, 1 / 16]


def two_modes(columns=4):
    centres = np.array([np.zeros(columns), np.full(columns, 5.0)])
    none = np.zeros(0, np.int64)
    return Modes(np.zeros(2, np.int64), none, np.arange(2.0), centres, np.array([np.eye(columns)] * 2), np.zeros(2))


def modes_of(readings):
    return two_modes().classify(two_modes().start(), readings, readings)[0]


def test_a_fault_in_one_sensor_changes_no_mode():
    readings = noise(200, 4)
    readings[100:, 0] += 30
    assert not modes_of(readings).any()


def test_readings_between_two_modes_do_not_flip_from_one_to_the_other():
    assert not modes_of(np.r_[np.zeros((1, 4)), 2.5 + 0.1 * noise(200, 4)]).any()


def switching(second, apart=30):
    """At the `second` steps, all levels are `apart` higher and the feed pulls the air the other way."""
    values = simulate(LAYOUT, len(second))
    values[:, AIR] += (3 - 6 * second) * (values[:, 0] - 100)
    return values + apart * second[:, None]


STEPS = np.arange(8000)


@pytest.mark.parametrize(
    ("history", "modes"),
    [
        pytest.param(switching(STEPS // 400 % 2), 2, id="spells of 400 steps"),
        pytest.param(switching(STEPS // 4000), 1, id="one change"),
        pytest.param(switching(STEPS // 4 % 2), 1, id="spells of 4 steps"),
        pytest.param(switching(STEPS // 400 % 2, apart=2), 1, id="overlapping"),
    ],
)
def test_modes_must_recur_last_and_lie_apart(history, modes):
    assert len(fitted(history).for_line("main").by_mode) == modes


def test_levels_that_an_input_explains_are_no_modes():
    load = 30.0 * (STEPS // 400 % 2) + noise(8000, seed=5)
    history = np.c_[simulate(LAYOUT, 8000) + load[:, None], load]
    assert len(fitted(history, replace(LAYOUT, inputs=(Sensor("load"),))).for_line("main").by_mode) == 1


def test_a_mode_is_not_judged_while_the_plant_settles_in_it():
    grade = STEPS // 400 % 2
    history = np.c_[simulate(LAYOUT, 8000) + lfilter([3], [1, -0.9], grade)[:, None], grade]
    model = fitted(history, replace(LAYOUT, mode=Sensor("grade", kind="state")))
    assert (model.for_line("main").modes.settle_steps > 20).all()


@pytest.mark.parametrize(("episodes", "in_alarm"), [(400, 0), (0, 60_000)], ids=["too many", "too long"])
def test_the_limits_rise_until_the_monitor_itself_keeps_the_budget(episodes, in_alarm):
    calibration = Calibration(np.abs(noise(1, 100_000)), [2.0], 5000)

    def monitor(limits):
        share = np.exp((calibration.limits[0] ** 2 - limits[0] ** 2) / 2)
        return Trial(100_000, round(episodes * share), round(in_alarm * share))

    found = calibration.tried(monitor)
    assert calibration.limits[0] < found.limits[0] < calibration.limits[0] + 1
    assert found.trial == monitor(found.limits)
    assert found.trial.episodes <= 25 and found.trial.alarm_share <= 0.05


def test_a_fit_reports_the_false_alarms_that_the_monitor_gives_on_its_history():
    history = simulate(LAYOUT, 8000)
    model = fitted(history, budget=400)
    result, summary = watch(history, model), model.for_line("main").summary
    assert summary.false_alarms == pytest.approx(len(episodes(result)), abs=1)
    assert summary.alarm_share == pytest.approx(result.alarm.mean(), abs=0.005)
    assert 8 < summary.false_alarms <= 25


def test_one_step_of_a_coarse_sensor_is_no_alarm():
    history, values = simulate(LAYOUT, 40_000), simulate(LAYOUT, 1000, seed=1)
    history[:, AIR] = np.arange(40_000) % 3000 == 2999
    values[:, AIR] = np.arange(1000) == 300
    assert not watch(values, fitted(history)).alarms


def test_a_constant_that_moves_leaves_scores_that_can_be_read_beside_the_others():
    history, values = simulate(LAYOUT, 8000), simulate(LAYOUT, 101, seed=1)
    history[:, AIR], values[:, AIR] = 7, 7
    values[100, AIR] = 50
    model = fitted(history)
    glrt = model.for_line("main").chart_names.index("glrt")
    assert 10 < watch(values, model).statistics[-1, glrt] < 1000


def test_a_wild_reading_does_not_fill_a_charts_memory():
    values = simulate(LAYOUT, 110, [Fault("spike", "air", 100, 1, 1000)], seed=1)
    model = fitted(simulate(LAYOUT, 8000), charts=(ChartChoice("cusum"),))
    assert watch(values, model).statistics[-1, 0] < 3 * model.for_line("main").limits[0]


def test_an_episode_clears_while_a_sensor_that_predicts_its_own_is_unread():
    history, values = simulate(LAYOUT, 8000), simulate(LAYOUT, 600, [Fault("sensor_bias", "air", 100, 60, 10)], seed=1)
    for each in history, values:
        each[:, AIR] += 5 * each[:, COLUMN["heat"]]
    values[140:, COLUMN["heat"]] = np.nan
    [episode] = episodes(watch(values, fitted(history)))
    assert episode[-1].reason == "normal"


def test_two_sensors_that_agree_closely_are_watched_for_a_small_difference():
    def twins(steps, seed):
        values = simulate(LAYOUT, steps, seed=seed)
        values[:, AIR + 1] = values[:, AIR] + 0.02 * noise(steps, seed=seed + 10)
        return values

    values = twins(300, 1)
    values[100:, AIR + 1] += 0.1
    assert step(watch(values, fitted(twins(8000, 0))).alarms[0].time) in range(100, 110)
