"""A filter that is washed every 600 steps, though no tag says so."""

import functools

import numpy as np
import pytest

from stagewatch.charts import LineMonitor, PlantModel
from stagewatch.charts.fitting.recurring import find_recurrences
from support.plants import episodes, fitted, names, step, watch
from support.signals import Signals, lagged, unit

ON_TIME = range(300, 3000, 600)


def washed(starts, steps=3000, seed=1, length=10):
    s = Signals(steps, seed)
    wash = sum(s.during(start, length) for start in starts) * 1.0
    flow, turbidity = 100 - 40 * wash + s.swing(0.8, 1), 0.2 + 0.5 * lagged(wash, 4) + s.swing(0.5, 0.01)
    return unit({"flow": flow, "turbidity": turbidity, "acidity": 7.4 + s.swing(0.8, 0.02)})


@functools.cache
def model():
    layout, values = washed(range(300, 6000, 600), 6000, seed=0)
    return PlantModel.from_bytes(fitted(values, layout).to_bytes())


def test_a_wash_is_learned_and_raises_nothing_even_when_it_is_a_little_early():
    summary = model().for_line("main").summary
    (event,) = summary.recurring
    assert ({*event.sensors}, event.count, event.every, summary.upsets) == ({"flow", "turbidity"}, 10, 600, ())
    assert watch(washed([300, 900, 1440, 2040, 2640])[1], model()).alarms == []


@pytest.mark.parametrize(("column", "size"), [(0, -12), (1, 0.1)])
def test_a_fault_that_only_begins_like_a_wash_is_found_at_once(column, size):
    values = washed(ON_TIME)[1]
    values[1200:1300, column] += size
    first = episodes(watch(values, model()))[0][0]
    assert step(first.time) == 1200 and names(first.variables)[0] == ["flow", "turbidity"][column]


def test_a_wash_that_does_not_end_is_an_alarm_and_the_other_sensors_stay_watched():
    assert 310 <= step(episodes(watch(washed([300], 500, length=200)[1], model()))[0][0].time) <= 316
    values = washed(ON_TIME)[1]
    values[903:950, 2] += 0.2
    assert step(episodes(watch(values, model()))[0][0].time) == 903


def test_a_wash_that_fails_to_come_is_one_episode_until_it_does():
    ((raised, cleared),) = episodes(watch(washed([300, 2100, 2700])[1], model()))
    assert "has not come" in raised.message and 900 < step(raised.time) < 1300
    assert step(cleared.time) == pytest.approx(2100, abs=5)


def test_washes_that_come_far_too_often_are_one_episode_however_the_steps_are_cut():
    values = washed([300, *range(900, 1500, 100), 2000, 2600])[1]
    whole = watch(values, model())
    ((raised, cleared),) = episodes(whole)
    assert "far sooner" in raised.message and step(raised.time) == pytest.approx(1100, abs=5)
    assert 1400 < step(cleared.time) < 2000
    state, alarms = None, []
    for steps in np.split(np.arange(3000), [301, 305, 1001, 1102, 1600]):
        monitor = LineMonitor(model(), state=state)
        alarms += monitor.update(steps, values[steps]).alarms
        state = monitor.state()
    assert alarms == whole.alarms


def test_a_few_events_at_odd_times_are_upsets():
    layout, values = washed([400, 1100, 2900, 3300, 5200], 6000)
    summary = fitted(values, layout).for_line("main").summary
    assert (summary.recurring, len(summary.upsets)) == ((), 5)


@pytest.mark.parametrize("seed", range(4))
def test_a_pump_that_switches_often_is_no_recurring_event(seed):
    s = Signals(20_000, seed)
    lengths = s.random.integers(15, 80, 1400)
    on = np.repeat(np.arange(1400) % 2, lengths)[:20_000] * 1.0
    columns = {"flow": on * (100 + s.noise(1)), "head": 100 + 20 * lagged(on, 2) + s.noise(1)}
    assert find_recurrences(unit(columns)[1], 2, np.ones(20_000, bool)) == []
