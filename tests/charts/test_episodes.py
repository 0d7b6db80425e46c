"""An episode for each fault: it is raised once, never latches, and can be accepted or paused."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scipy.signal import lfilter

from stagewatch.charts import InputError, LineMonitor, Sensor, Stage
from stagewatch.charts.core.layout import ChartChoice
from stagewatch.charts.models.simulation import Fault, simulate
from support.plants import COLUMN, LAYOUT, episodes, fitted, names, plain_model, settled, step, watch

ACCEPT = 300


def first(episode):
    return settled(episode).variables[0].name


def span(episode):
    return step(episode[0].time), step(episode[-1].time) if episode[-1].event == "cleared" else np.inf


@functools.cache
def accepting(steps=ACCEPT):
    return fitted(simulate(LAYOUT, 8000), accept_after_ms=steps * 1000)


def wandering(steps, seed):
    return simulate(LAYOUT, steps, seed=seed) + np.random.default_rng(seed).normal(0, 0.15, (steps, 6)).cumsum(axis=0)


@functools.cache
def wandering_model(accept_steps=None):
    return fitted(wandering(20_000, 0), accept_after_ms=accept_steps and accept_steps * 1000)


def test_with_one_fault_standing_each_later_one_has_its_own_episode():
    faults = [Fault("process_shift", "feed", start, 60, 5) for start in (500, 900)]
    standing, *later = episodes(
        watch(simulate(LAYOUT, 1300, [Fault("sensor_bias", "air", 100, 1200, 8), *faults], seed=1))
    )
    assert (first(standing), span(standing)[1]) == ("air", np.inf)
    assert [first(episode) for episode in later] == ["feed", "feed"]
    for episode, fault in zip(later, faults, strict=True):
        assert fault.start <= span(episode)[0] < fault.start + 10 < span(episode)[1] < fault.start + fault.steps + 100


def test_what_a_fault_reaches_after_a_long_transport_stays_in_its_episode():
    def belt(steps, seed, push=0.0):
        values = np.random.default_rng(seed).normal(size=(3, steps))
        for k in range(3):
            values[k] = lfilter([1], [1, -0.5], values[k] + (np.roll(values[k - 1], 45) / 2 if k else push))
        return values.T[100:] + 100

    mill, kiln = Stage("mill", (Sensor("feed"),)), Stage("kiln", (Sensor("heat"),), ("mill",))
    layout = replace(LAYOUT, stages=(mill, kiln, Stage("cooler", (Sensor("air"),), ("kiln",))))
    [episode] = episodes(watch(belt(500, 1, 5.0 * (np.arange(500) >= 200)), fitted(belt(8000, 0), layout)))
    assert first(episode) == "feed"


def test_what_a_growing_fault_reaches_later_stays_in_its_episode():
    values = simulate(LAYOUT, 1200, seed=1)
    values[100:, COLUMN["feed"]] += 0.1 * np.arange(1100)
    values[700:, COLUMN["outlet"]] += 15
    [episode] = episodes(watch(values))
    assert names(episode[-1].variables)[0] == "feed"
    assert "outlet" in names(episode[-1].variables)


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize("shape", [np.linspace(0, 40, 30), np.full(20, -60), np.linspace(0, 1, 60) ** 3 * 50])
def test_nothing_latches_on_a_wandering_sensor(shape, seed):
    values = wandering(900, seed)
    values[400 : 400 + len(shape), COLUMN["heat"]] += shape
    result = watch(values, wandering_model())
    assert result.alarm[400 : 410 + len(shape)].any()
    assert not result.alarm[500 + len(shape) :].any()


def test_a_run_that_starts_in_an_outage_recovers():
    values = wandering(900, 1)
    values[:400, COLUMN["heat"]] = 0
    assert not watch(values, wandering_model()).alarm[500:].any()


def test_a_lone_spike_holds_no_alarm_for_long():
    [episode] = episodes(watch(simulate(LAYOUT, 300, [Fault("spike", "feed", 100, 1, 8)], seed=1)))
    assert (episode[-1].fault, span(episode)[1] < 125) == ("spike", True)


def test_a_fault_that_keeps_coming_back_does_not_chatter():
    faults = [Fault("spike", "heat", start, 1, 20) for start in range(100, 700, 50)]
    found = episodes(watch(simulate(LAYOUT, 900, faults, seed=1)))
    assert 1 < len(found) <= len(faults) / 2
    assert span(found[-1])[1] <= faults[-1].start + 100


def test_a_lasting_change_is_accepted_and_so_is_its_return():
    faults = [Fault("sensor_bias", "air", 100, 1400, 8), Fault("process_shift", "air", 900, 60, 4)]
    result = watch(simulate(LAYOUT, 2000, faults, seed=1), accepting())
    change, later = episodes(result)
    assert change[-1].reason == "accepted"
    assert span(change)[1] - span(change)[0] == ACCEPT
    assert (first(later), later[-1].reason) == ("air", "normal")
    assert 900 <= span(later)[0] < 910
    assert abs(result.moved[COLUMN["air"]]) < 1


def test_a_chart_on_the_readings_raises_nothing_more_for_a_standing_or_accepted_change():
    charts = (ChartChoice("glrt"), ChartChoice("lagged_t2"))
    model = fitted(simulate(LAYOUT, 8000), charts=charts, accept_after_ms=ACCEPT * 1000)
    [change] = episodes(watch(simulate(LAYOUT, 1500, [Fault("process_shift", "air", 100, 1400, 8)], seed=1), model))
    assert (first(change), change[-1].reason) == ("air", "accepted")


def test_a_wandering_sensor_that_returns_from_an_outage_raises_nothing():
    for seed in range(1, 9):
        values = wandering(800, seed)
        values[:, COLUMN["feed"]] += 15
        values[1:500, COLUMN["feed"]], values[0, COLUMN["feed"]] = np.nan, 100
        assert not episodes(watch(values, wandering_model()))


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_fault_is_not_taken_for_the_return_of_an_accepted_change_that_has_faded(seed):
    values = simulate(LAYOUT, 3000, seed=seed)
    values[100:, COLUMN["outlet"]] += np.interp(np.arange(2900), [0, 300, 2300], [15, 15, 0])
    values[2800:, COLUMN["outlet"]] -= 15
    assert [span(each)[0] for each in episodes(watch(values, wandering_model(12)))] == [100, 2800]


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_jump_just_before_a_change_is_accepted_leaves_the_monitor_sharp(seed):
    values = simulate(LAYOUT, 700, seed=seed)
    values[300:, COLUMN["outlet"]] += 20
    values[311, COLUMN["outlet"]] += 40
    values[600:, COLUMN["outlet"]] += 15
    assert watch(values, wandering_model(12)).alarm[598:605].tolist() == [False] * 2 + [True] * 5


def test_an_accepted_change_is_counted_as_a_move():
    values = simulate(LAYOUT, 1000, seed=1)
    values[100:, COLUMN["outlet"]] += 10
    assert watch(values, accepting()).moved[COLUMN["outlet"]] == pytest.approx(10, abs=1)


def test_a_change_that_still_grows_is_accepted_only_once_a_trend_follows_it():
    values = simulate(LAYOUT, 2500, seed=1)
    values[100:, COLUMN["outlet"]] += 0.05 * np.arange(2400)
    result = watch(values, accepting(100))
    [episode], [trend] = episodes(result), episodes(result, "trend")
    assert span(episode)[0] + 300 < span(trend)[0] <= span(episode)[1]
    assert (trend[-1].event, trend[-1].fault) == ("updated", "drift")
    assert episode[-1].message.startswith("Its trend episode follows it")


def test_a_fault_that_ends_just_before_it_would_be_accepted_is_back_to_normal():
    values = simulate(LAYOUT, 300, seed=1)
    values[100:111, COLUMN["outlet"]] += 20
    assert episodes(watch(values, accepting(16)))[0][-1].reason == "normal"


def test_an_operator_can_accept_a_change_and_take_that_back():
    values, monitor = (
        simulate(LAYOUT, 900, [Fault("sensor_bias", "air", 100, 800, 8)], seed=1),
        LineMonitor(plain_model()),
    )
    raised = monitor.update(np.arange(200), values[:200]).alarms[0]
    with pytest.raises(InputError, match="no open process or trend episode has the id 'nope'"):
        monitor.accept("nope")
    [cleared] = monitor.accept(raised.id)
    assert (cleared.id, cleared.reason) == (raised.id, "accepted")
    assert monitor.update(np.arange(200, 600), values[200:600]).alarms == []
    monitor.undo(raised.id)
    again = monitor.update(np.arange(600, 900), values[600:]).alarms[0]
    assert (again.event, names(again.variables)[0]) == ("raised", "air")


@pytest.mark.parametrize("sensor", [None, "air"])
def test_a_pause_closes_its_episodes_and_ends_by_itself(sensor):
    values, monitor = (
        simulate(LAYOUT, 600, [Fault("sensor_bias", "air", 100, 500, 8)], seed=1),
        LineMonitor(plain_model()),
    )
    monitor.update(np.arange(200), values[:200])
    assert [alarm.reason for alarm in monitor.pause(400, sensor)] == ["paused"]
    later = monitor.update(np.arange(200, 600), values[200:]).alarms
    assert later[0].category == "process"
    assert 400 <= step(later[0].time) < 430


def test_a_slow_fault_that_one_step_predictions_follow_is_found_by_its_level():
    def smooth_outlet(steps, seed):
        values = simulate(LAYOUT, steps, seed=seed)
        values[:, 5] = lfilter([1], [1, -1.8, 0.81], np.random.default_rng(seed).normal(size=steps))
        return values

    history, values = smooth_outlet(20_000, 0), smooth_outlet(2000, 1)
    values[1000:1300, 5] -= np.linspace(0, 6 * history[:, 5].std(), 300)
    one_step = tuple(map(ChartChoice, ("cmewma", "glrt", "dispersion")))
    assert not episodes(watch(values[:1300], fitted(history, charts=one_step)))
    raised = episodes(watch(values[:1300], fitted(history)))[0][0]
    assert (names(raised.variables), names(raised.charts), raised.fault) == (["outlet"], ["level"], "drift")


@pytest.mark.parametrize(("size", "told"), [(8, False), (20, True)])
def test_a_move_under_min_shift_holds_no_alarm(size, told):
    cooler = replace(LAYOUT.stages[2], sensors=(Sensor("air"), Sensor("outlet", min_shift=15)))
    values = simulate(LAYOUT, 600, seed=1)
    values[100:, COLUMN["outlet"]] += size
    result = watch(values, fitted(simulate(LAYOUT, 4000), replace(LAYOUT, stages=(*LAYOUT.stages[:2], cooler))))
    assert result.alarm[110:].all() if told else not result.alarms


def test_a_small_move_that_grows_to_matter_is_raised_with_the_charts_that_signalled_it():
    cooler = replace(LAYOUT.stages[2], sensors=(Sensor("air"), Sensor("outlet", min_shift=15)))
    values = simulate(LAYOUT, 900, seed=1)
    values[100:, COLUMN["outlet"]] += 8 + 0.02 * np.arange(800)
    result = watch(values, fitted(simulate(LAYOUT, 4000), replace(LAYOUT, stages=(*LAYOUT.stages[:2], cooler))))
    raised = episodes(result)[0][0]
    assert step(raised.time) > 200
    assert raised.charts


def test_severity_rises_with_the_size_of_a_move():
    faults = [Fault("sensor_bias", "outlet", start, 50, size) for start, size in ((100, 4), (400, 20), (700, 200))]
    found = episodes(watch(simulate(LAYOUT, 900, faults, seed=1)))
    assert [settled(episode).severity for episode in found] == ["low", "medium", "high"]


_SHAPES = {
    "step": lambda t: np.ones(len(t)),
    "ramp": lambda t: t / len(t),
    "swing": lambda t: np.sin(t / 3),
    "pulses": lambda t: 1.0 * (t % 7 == 0),
}
_UPSETS = st.tuples(
    st.sampled_from(sorted(_SHAPES)),
    st.integers(0, 5),
    st.integers(0, 400),
    st.integers(1, 200),
    st.sampled_from([-1e4, -40, -6, 5, 25, 3e3]),
)


@settings(max_examples=40)
@given(st.lists(_UPSETS, min_size=1, max_size=3), st.booleans())
def test_no_record_says_what_cannot_be(upsets, wanders):
    model, values = (
        (wandering_model(), wandering(600, 0)) if wanders else (plain_model(), simulate(LAYOUT, 600, seed=1))
    )
    for shape, column, start, length, size in upsets:
        values[start : start + length, column] += size * _SHAPES[shape](np.arange(length))
    sizes = model.for_line("main").usual.sizes
    widest = np.maximum(values.max(axis=0), sizes.high) - np.minimum(values.min(axis=0), sizes.low)
    for episode in episodes(watch(values, model)):
        for record in episode:
            assert all(step(each.onset) <= step(record.time) for each in (record, *record.variables))
            assert all(abs(each.shift) <= 1.001 * widest[COLUMN[each.name]] for each in record.variables)
