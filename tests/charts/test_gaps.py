"""A gap in watching hides no fault and changes no size, and a failed instrument blames nobody else."""

import functools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from stagewatch.charts import LineMonitor
from stagewatch.charts.core.layout import RunningWhen
from stagewatch.charts.diagnosis.sizes import Departures
from stagewatch.charts.monitor.hand_over import hand_over
from support.plants import episodes, fitted, names, step, watch
from support.signals import Signals, lagged, unit

GAP = slice(200, 300)


def skid(steps, seed):
    """A smooth sensor, a noisy one, and the motor that says whether the skid runs."""
    s = Signals(steps, seed)
    return {"pressure": 300 + s.swing(0.99, 2), "heat": 60 + s.swing(0.5, 0.2), "motor": 12 + s.noise(0.1)}


@functools.cache
def skid_model(seed=0):
    layout, history = unit(skid(12_000, seed))
    return fitted(history, replace(layout, running_when=RunningWhen("motor", above=2)), accept_after_ms=200_000)


def across(gap, values, sensor):
    """The records of a run with this kind of gap in its watching."""
    monitor, steps = LineMonitor(skid_model()), np.arange(len(values))
    if gap == "stop":
        values[GAP, 2] = 0
    if gap == "outage":
        values[GAP, sensor] = np.nan
    if gap != "start":
        assert monitor.update(steps[: GAP.start], values[: GAP.start]).alarms == []
    if gap == "pause":
        monitor.pause(GAP.stop)
    if gap == "promotion":
        monitor = LineMonitor(skid_model(1), state=hand_over(monitor.state(), skid_model(1), "main")[0])
    rest = steps[GAP.stop if gap in ("start", "promotion") else GAP.start :]
    return [record for record in monitor.update(rest, values[rest]).alarms if record.category != "data"]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    gap=st.sampled_from(["none", "stop", "pause", "outage", "start", "promotion"]),
    sensor=st.sampled_from([0, 1]),
    deviations=st.floats(10, 200),
    sign=st.sampled_from([-1, 1]),
    seed=st.integers(2, 9),
)
def test_every_size_agrees_with_the_readings_whatever_came_before(gap, sensor, deviations, sign, seed):
    layout, values = unit(skid(1400, seed))
    level, deviation = [(300, 2), (60, 0.2)][sensor]
    values[250:, sensor] += sign * deviations * deviation
    records = across(gap, values, sensor)
    assert step(records[0].time) <= GAP.stop + 10
    assert [record.reason for record in records if record.event == "cleared"] == ["accepted"]
    assert "trend" in {record.category for record in records}
    for record in records:
        variable, now = record.variables[0], step(record.time)
        assert variable.name == layout.sensors[sensor].name
        assert variable.actual == pytest.approx(values[now, sensor], abs=4 * deviation)
        assert variable.expected == pytest.approx(level, abs=4 * deviation)
        assert variable.shift == pytest.approx(variable.actual - variable.expected, rel=0.01)


def test_a_fault_that_outlasts_a_stop_is_one_episode():
    values = unit(skid(390, 2))[1]
    values[150:, 1] += 3
    values[GAP, 2] = 0
    [episode] = episodes(watch(values[:340], skid_model()))
    assert step(episode[0].time) == 150 and episode[-1].event != "cleared"


def loaded(steps, seed):
    s = Signals(steps, seed)
    load = 50 + s.swing(0.9, 1)
    return {
        "flow": load + s.noise(0.3),
        "power": 800 * load + s.noise(300),
        "heat": 60 + 0.3 * lagged(load, 10) + s.noise(0.1),
        "load": load,
    }


@functools.cache
def loaded_model(*inputs):
    layout, history = unit({k: v for k, v in loaded(10_000, 0).items() if k != "load" or inputs}, inputs)
    return fitted(history, layout, accept_after_ms=60_000)


@pytest.mark.parametrize("gain", [0.001, 0.1, 0.3, 2.2, 14.5, 1000])
def test_a_change_of_unit_is_told_once_and_the_other_sensors_stay_watched(gain):
    values = unit(loaded(6000, 1))[1][:, :3]
    values[500:5000, 1] *= gain
    values[3000:3020, 2] += 2
    result = watch(values, loaded_model())
    [off_scale] = episodes(result, "data")
    assert [(step(each[0].time), each[0].variables[0].name) for each in episodes(result)] == [
        (500, "power"),
        (3000, "heat"),
    ]
    assert float(off_scale[0].message.split("about ")[1].split()[0]) == pytest.approx(gain, rel=0.1)
    assert (off_scale[-1].reason, step(off_scale[-1].time)) == ("normal", 5000)
    monitor = LineMonitor(loaded_model())
    parts = [monitor.update(steps, values[steps]).alarms for steps in np.array_split(np.arange(6000), 37)]
    assert [record for part in parts for record in part] == result.alarms


@pytest.mark.parametrize("fault", ["silent", "stuck"])
def test_a_failed_input_is_a_data_episode_and_what_follows_it_is_not_blamed(fault):
    values = unit(loaded(4000, 1))[1]
    values[500:, 3] = np.nan if fault == "silent" else values[500, 3]
    [record] = watch(values, loaded_model("load")).alarms
    assert (record.category, record.fault, names(record.variables)) == ("data", fault, ["load"])


def test_a_historians_straight_lines_are_one_data_episode():
    values = unit(loaded(2000, 1))[1][:, :3]
    values[500:1200] = np.linspace(values[500], values[1199], 700)
    raised, ended = watch(values, loaded_model()).alarms
    assert (raised.category, step(ended.time)) == ("data", 1200)
    assert "straight line" in raised.message


def test_a_lab_result_is_not_accepted_on_a_handful_of_samples():
    def with_lab(steps, seed, rise=0):
        s = Signals(steps, seed)
        return unit(
            skid(steps, seed) | {"lab": np.where(s.t % 100, np.nan, 1.2 + Signals(steps, 99).noise(0.05) + rise)}
        )

    layout, history = with_lab(30_000, 0)
    model = fitted(history, layout, accept_after_ms=60_000)
    [episode] = episodes(watch(with_lab(3000, 1, 0.5 * (np.arange(3000) >= 1000))[1], model))
    assert (step(episode[0].time), episode[-1].reason) == (1000, "accepted")
    assert step(episode[-1].time) >= 1700


def test_a_size_keeps_to_calm_readings_though_earlier_faults_have_widened_the_baseline():
    model = skid_model().for_line("main").usual
    since = Departures.of(model, 1, np.linspace(-30, -31, 20), age=19, before=0.0, noise=100.0)
    assert since.agreed(-5.0) == pytest.approx(-31, abs=3 * 0.2)
