"""What alarms say, on faults whose truth is known."""

import numpy as np
import pytest

from stagewatch.charts import Layout, Sensor, Stage
from stagewatch.charts.models.simulation import Fault, simulate
from support.plants import COLUMN, LAYOUT, episodes, fitted, names, settled, step, watch

ONSET, END = 150, 300


def run(*faults, seed=1, steps=500):
    return watch(simulate(LAYOUT, steps, faults, seed=seed))


@pytest.mark.parametrize("seed", range(1, 4))
@pytest.mark.parametrize(
    ("kind", "size", "fault"),
    [
        ("process_shift", 4, "process_shift"),
        ("level_step", -6, "process_shift"),
        ("sensor_bias", 6, "sensor_bias"),
        ("spike", -15, "spike"),
        ("variance", 6, "variance"),
    ],
)
def test_a_fault_is_one_episode_that_says_where_what_when_and_how_much(kind, size, fault, seed):
    planted = Fault(kind, "heat", ONSET, 1 if kind == "spike" else END - ONSET, size)
    [episode] = episodes(run(planted, seed=seed))
    alarm = settled(episode)
    assert (names(alarm.stages), names(alarm.variables), alarm.fault) == (["kiln"], ["heat"], fault)
    assert abs(step(alarm.onset) - ONSET) <= 3
    moved = simulate(LAYOUT, END, [planted], seed=seed) - simulate(LAYOUT, END, seed=seed)
    truth = size - 1 if kind == "variance" else moved[planted.start + planted.steps - 1, COLUMN["heat"]]
    assert alarm.variables[0].shift == pytest.approx(truth, rel=0.35)
    assert alarm.message.startswith("heat in kiln")
    assert "degC" in alarm.message

    assert [record.event for record in episode] == ["raised", *["updated"] * (len(episode) - 2), "cleared"]
    assert episode[-1].variables == episode[-2].variables
    assert 0 < step(episode[-1].time) - planted.start - planted.steps < 70


def test_a_slow_ramp_is_called_a_drift():
    [episode] = episodes(run(Fault("drift", "power", ONSET, 300, 12), steps=450))
    assert (names(episode[-1].variables), episode[-1].fault) == (["power"], "drift")


def test_in_the_last_stage_the_alarm_says_that_a_bias_and_a_step_look_alike():
    [episode] = episodes(run(Fault("sensor_bias", "outlet", ONSET, 100, 10)))
    assert "cannot be told from a real step" in settled(episode).message


def test_two_faults_at_once_are_both_named():
    [episode] = episodes(run(Fault("process_shift", "feed", ONSET, 100), Fault("sensor_bias", "draft", ONSET, 100, 7)))
    found = {variable.name: variable.fault for variable in settled(episode).variables}
    assert found == {"feed": "process_shift", "draft": "sensor_bias"}


def test_a_long_faint_fault_does_not_chatter():
    [episode] = episodes(run(Fault("process_shift", "draft", ONSET, 3000, 1), steps=3500))
    assert step(episode[-1].time) > ONSET + 3000
    assert len(episode) < 12


@pytest.mark.parametrize("diagnosis", ["signatures", "step_down"])
def test_a_brief_faint_fault_keeps_its_sensor_after_it_has_passed(diagnosis):
    model = fitted(simulate(LAYOUT, 8000), diagnosis=diagnosis)
    faults = [Fault("process_shift", "heat", start, 12, 1.7) for start in range(ONSET, 30_000, 300)]
    found = episodes(watch(simulate(LAYOUT, 30_000, faults, seed=1), model))
    assert len(found) > 30
    assert {alarm.variables[0].name for episode in found for alarm in episode} == {"heat"}


def looped(steps, seed, shift=0.0):
    """The kiln amplifies the mill's feed, and the cooler recycles into the mill. `shift` enters the kiln's heat."""
    noise, x = np.random.default_rng(seed).normal(size=(steps, 6)), np.zeros((steps, 6))
    noise[ONSET:, 2] += shift
    for t in range(3, steps):
        x[t] = 0.5 * x[t - 1] + noise[t]
        x[t, 0] += 0.04 * x[t - 2, 4]
        x[t, 2] += 0.6 * x[t - 3, 0]
        x[t, 4] += 3 * x[t, 2]
    return x


def test_the_blame_goes_where_a_fault_began_not_where_it_shows_most_or_where_a_recycle_takes_it():
    values = looped(400, 1, shift=3)
    assert values[-50:, 4].mean() > 5 * values[-50:, 2].mean()
    assert values[-50:, 0].mean() > 3
    [episode] = episodes(watch(values, fitted(looped(10_000, 0))))
    assert {alarm.stages[0].name for alarm in episode} == {"kiln"}


def test_a_stuck_sensor_is_a_data_alarm_and_the_rest_stays_watched():
    result = run(Fault("stuck", "feed", 50, 300), Fault("process_shift", "air", ONSET, 100))
    [[raised, cleared]], [process] = episodes(result, "data"), episodes(result)
    assert (raised.fault, names(raised.variables), step(raised.onset)) == ("stuck", ["feed"], 50)
    assert 350 <= step(cleared.time) <= 355
    assert names(settled(process).variables) == ["air"]


def test_a_sensor_that_only_twitches_stays_one_stuck_episode():
    values = simulate(LAYOUT, 500, seed=1)
    values[100:, 0] = 100 + 0.01 * (np.arange(400) // 20)
    assert [len(episode) for episode in episodes(watch(values), "data")] == [1]


def test_a_frozen_stage_is_one_alarm():
    [[raised, _]] = episodes(run(Fault("stuck", "heat", 50, 100), Fault("stuck", "draft", 50, 100)), "data")
    assert (raised.fault, names(raised.stages), raised.variables) == ("stuck", ["kiln"], ())


def test_a_silent_stage_is_a_data_alarm_and_the_rest_stays_watched():
    result = run(Fault("silent", "kiln", 50, 300), Fault("process_shift", "outlet", ONSET, 100, 6))
    [[raised, cleared]], [process] = episodes(result, "data"), episodes(result)
    assert (raised.fault, names(raised.stages)) == ("silent", ["kiln"])
    assert (step(raised.onset), step(raised.time), step(cleared.time)) == (50, 110, 350)
    assert names(settled(process).variables) == ["outlet"]


@pytest.mark.parametrize(("kind", "steps"), [("process_shift", 15), ("sensor_bias", 15), ("sensor_bias", 30)])
def test_a_brief_fault_keeps_its_size_after_it_has_been_undone(kind, steps):
    faults = [Fault(kind, "heat", start, steps, 6) for start in range(ONSET, 3000, 300)]
    values = simulate(LAYOUT, 3000, faults, seed=1)
    moved = (values - simulate(LAYOUT, 3000, seed=1))[ONSET + steps - 1, COLUMN["heat"]]
    told = [episode[-1].variables[0].shift for episode in episodes(watch(values))]
    assert told == pytest.approx([moved] * len(faults), rel=0.4)


def test_a_huge_bias_in_the_last_stage_is_still_called_a_bias():
    [episode] = episodes(run(Fault("sensor_bias", "outlet", ONSET, 100, 3000)))
    assert episode[-1].fault == "sensor_bias"


@pytest.mark.parametrize("name", COLUMN)
def test_a_sensor_that_fails_to_a_fixed_value_is_no_spike_and_is_not_back_to_normal_before_it_recovers(name):
    values = simulate(LAYOUT, 500, seed=1)
    jump = -values[ONSET, COLUMN[name]]
    values[ONSET:400, COLUMN[name]] = 0
    result = watch(values)
    [process], [stuck] = episodes(result), episodes(result, "data")
    assert names(stuck[0].variables) == [name]
    for alarm in process:
        assert (names(alarm.variables), alarm.fault != "spike") == ([name], True)
        assert alarm.variables[0].shift == pytest.approx(jump, rel=0.1)
    assert step(process[-1].time) >= 400


@pytest.mark.parametrize("period", [12, 25, 60])
@pytest.mark.parametrize("seed", range(1, 4))
def test_a_sensor_that_hunts_is_not_left_as_a_move_in_one_direction(period, seed):
    values = simulate(LAYOUT, 900, seed=seed)
    values[ONSET:750, COLUMN["heat"]] += 10 * np.sin(np.arange(600) * 2 * np.pi / period)
    [episode] = episodes(watch(values))
    assert (names(episode[-1].variables), episode[-1].fault) == (["heat"], "variance")
    assert "hunting" in episode[-1].message


def test_a_fault_in_an_unread_sensor_is_not_laid_on_its_neighbours_with_confidence():
    values = simulate(LAYOUT, 400, [Fault("process_shift", "heat", ONSET, 250, 8)], seed=1)
    values[ONSET - 20 :, COLUMN["heat"]] = np.nan
    alarm = settled(episodes(watch(values))[0])
    assert "cannot yet separate this from a process shift in heat (kiln)" in alarm.message


def stages_blamed_for_zeros(seed):
    """On a random chain of three stages of four sensors, when the second stage drops to zero, and then the third."""
    chain = {"a": (), "b": ("a",), "c": ("b",)}
    stages = [Stage(name, tuple(Sensor(f"{name}{j}") for j in range(4)), after) for name, after in chain.items()]
    random = np.random.default_rng(seed)
    mixing = np.eye(12) + np.kron(np.eye(3), 1 - np.eye(4)) * random.normal(0, 0.25, (12, 12))
    dynamics = np.kron(np.eye(3, k=-1), np.ones((4, 4))) * random.normal(0, 0.25, (12, 12))
    dynamics += np.diag(random.uniform(0.3, 0.9, 12))

    def readings(steps, zeros=slice(0)):
        values = random.normal(size=(steps, 12)) @ mixing.T
        for t in range(1, steps):
            values[t] += dynamics @ values[t - 1]
        values[ONSET:, zeros] = -100
        return values + 100

    model = fitted(readings(5000), Layout("wide", 1000, tuple(stages)))
    return [episodes(watch(readings(300, zeros), model))[0][-1].stages[0].name for zeros in (slice(4, 8), slice(8, 12))]


@pytest.mark.slow
def test_a_whole_stage_that_drops_to_zero_is_seldom_blamed_on_another():
    blamed = np.array([stages_blamed_for_zeros(seed) for seed in range(20)])
    assert np.mean(blamed == ["b", "c"]) >= 0.9
