"""The monitor is a plain function of its state and its steps."""

import functools
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from stagewatch.charts import InputError, LineMonitor, PlantModel
from stagewatch.charts.core.layout import RunningWhen
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.hand_over import hand_over
from support.plants import LAYOUT, episodes, fitted, plain_model, watch

ROWS = 1500


@functools.cache
def eventful():
    """A model with a wandering and a slow sensor, and a run with faults, holes, gaps and a stop."""
    layout, random = (
        replace(LAYOUT, running_when=RunningWhen("feed", above=50, settle_steps=5)),
        np.random.default_rng(0),
    )
    faults = [
        Fault("process_shift", "heat", 4100, 150, 3),
        Fault("sensor_bias", "air", 4180, 60, 8),
        Fault("variance", "power", 4450, 80, 5),
        Fault("stuck", "draft", 4650, 40),
        Fault("silent", "cooler", 4750, 90),
        Fault("drift", "feed", 4900, 200, 8),
        Fault("spike", "outlet", 5300, 1, 15),
    ]
    values = simulate(LAYOUT, 4000 + ROWS, faults)
    values[:, 5] += 6 * np.sin(np.arange(len(values)) / 200)
    values[:, 1] = values[np.arange(len(values)) // 3 * 3, 1]
    values[random.random(values.shape) < 0.01] = np.nan
    values[5050:5070, 0] = 0
    steps = np.arange(ROWS) + 7 * (np.arange(ROWS) > 130) + 5000 * (np.arange(ROWS) > 1400)
    model = fitted(values[:4000], layout)
    return model, steps, values[4000:], LineMonitor(model).update(steps, values[4000:])


@given(st.dictionaries(st.integers(0, ROWS), st.booleans(), max_size=40), st.integers(0, ROWS - 30))
def test_no_cut_and_no_restore_changes_an_alarm_or_a_score(cuts, single_steps_from):
    model, steps, values, whole = eventful()
    assert len(episodes(whole)) >= 4
    assert len(episodes(whole, "data")) >= 2
    cuts = dict.fromkeys(range(single_steps_from, single_steps_from + 30), True) | cuts
    monitor, parts = LineMonitor(model), []
    for start, end in pairwise([0, *sorted(cuts), ROWS]):
        parts.append(monitor.update(steps[start:end], values[start:end]))
        if cuts.get(end):
            monitor = LineMonitor(model, state=monitor.state())
    assert [alarm for part in parts for alarm in part.alarms] == whole.alarms
    for field in ("signal", "alarm", "statistics", "stage_scores"):
        np.testing.assert_array_equal(np.concatenate([getattr(part, field) for part in parts]), getattr(whole, field))


def test_a_model_gives_the_same_alarms_from_its_file():
    model, steps, values, whole = eventful()
    assert LineMonitor(PlantModel.from_bytes(model.to_bytes())).update(steps, values).alarms == whole.alarms


def test_the_state_does_not_grow_with_the_steps():
    monitor, sizes = LineMonitor(plain_model()), []
    for block in range(10):
        faults = [Fault("process_shift", "heat", start, 50) for start in range(100, 4000, 400)]
        monitor.update(5000 * block + np.arange(5000), simulate(LAYOUT, 5000, faults, seed=block))
        sizes.append(len(monitor.state()))
    assert max(sizes) - min(sizes) < 10


def test_an_episodes_id_depends_on_its_line_and_its_time_alone():
    values = simulate(LAYOUT, 300, [Fault("spike", "heat", 100, 1, 20)], seed=1)
    other_model = fitted(simulate(LAYOUT, 3000, seed=9))
    assert watch(values).alarms[0].id == watch(values, other_model).alarms[0].id != watch(values, line="b").alarms[0].id


def test_a_new_model_closes_what_was_open_and_goes_on_after_the_same_step():
    monitor, refit = LineMonitor(plain_model()), fitted(simulate(LAYOUT, 3000, seed=9))
    raised, *_ = monitor.update(np.arange(150), simulate(LAYOUT, 150, [Fault("process_shift", "air", 100, 50)])).alarms
    with pytest.raises(InputError, match="the state belongs to model"):
        LineMonitor(refit, state=monitor.state())
    state, [closed] = hand_over(monitor.state(), refit, "main")
    assert (closed.id, closed.event) == (raised.id, "cleared")
    assert "model was replaced" in closed.message
    assert LineMonitor(refit, state=state).last_step == 149


@pytest.mark.parametrize(
    ("steps", "columns", "message"),
    [
        ([20, 21], 5, "a row of 6 values"),
        ([21, 20], 6, "rising order"),
        ([20.5, 21.5], 6, "whole numbers"),
        ([9, 10], 6, "step 9 is not after step 9"),
    ],
)
def test_bad_blocks_are_refused(steps, columns, message):
    monitor = LineMonitor(plain_model())
    monitor.update(np.arange(10), simulate(LAYOUT, 10))
    with pytest.raises(InputError, match=message):
        monitor.update(np.array(steps), np.zeros((2, columns)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: b"", "not a Stagewatch model file"),
        (lambda data: data[:-1], "damaged or cut short"),
        (lambda data: data[:500] + bytes([data[500] ^ 1]) + data[501:], "damaged or cut short"),
        (lambda data: LineMonitor(plain_model()).state(), "monitor state, not a model file"),
    ],
)
def test_a_damaged_model_file_is_refused(damage, message):
    with pytest.raises(InputError, match=message):
        PlantModel.from_bytes(damage(plain_model().to_bytes()))


def test_a_model_file_of_a_later_release_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr("stagewatch.charts.fitted.storage._VERSION", 99)
        data = fitted(simulate(LAYOUT, 300)).to_bytes()
    with pytest.raises(InputError, match=r"format version 99.*upgrade"):
        PlantModel.from_bytes(data)
