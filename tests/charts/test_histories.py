"""Histories as sites have them: with upsets, repairs, and equipment that takes turns."""

import numpy as np
import pytest

from stagewatch.charts import Layout, PlantModel, Sensor, Stage
from stagewatch.charts.models.tails import compress, find_compression
from stagewatch.charts.screening.timeline import Timeline
from support.plants import episodes, fitted, names, step, watch
from support.signals import Signals, lagged, unit


def pump(seed=0):
    s = Signals(4000, seed)
    load = 100 + s.swing(0.97, 10)
    amps, vibration = 40 + 0.3 * load + s.noise(0.3), 1.8 + 0.003 * load + s.swing(0.5, 0.08)
    return s, {"amps": amps, "vibration": vibration, "heat": 50 + 0.1 * load + s.swing(0.5, 0.3), "load": load}


def fitted_line(columns, inputs=()):
    layout, values = unit(columns, inputs)
    return fitted(values, layout).for_line("main")


def test_six_upsets_are_left_out_and_a_third_of_one_is_then_found():
    s = Signals(15_000)
    upsets = sum(s.during(start, 96) for start in (900, 2700, 5900, 7400, 10_500, 12_300)) + s.during(14_700, 96) / 3
    layout, values = unit({"flow": 50 + s.swing(0.95, 1), "vibration": 2 + s.swing(0.5, 0.1) + 2.5 * upsets})
    model = fitted(values[:14_400], layout)
    assert len(model.for_line("main").summary.upsets) == 6
    first = episodes(watch(values[14_400:], model))[0][0]
    assert names(first.variables) == ["vibration"] and 300 <= step(first.time) <= 305


def test_a_replaced_transmitter_is_listed_and_its_latest_level_is_normal():
    s, columns = pump()
    line = fitted_line(columns | {"heat": columns["heat"] + 2.5 * (s.t >= 2000)}, ["load"])
    (shift,) = line.summary.shifts
    assert (shift.sensor, shift.gradual, step(shift.start)) == ("heat", False, 0)
    assert (shift.size, step(shift.end)) == (pytest.approx(-2.5, abs=0.15), pytest.approx(2000, abs=10))
    assert line.usual.levels.scale[2] == pytest.approx(0.3, rel=0.15)
    assert line.usual.levels.intercept[2] == pytest.approx(52.5, abs=0.3)


def test_a_spell_of_wear_is_listed_and_costs_no_sensitivity():
    s, columns = pump()
    wear = s.during(1000, 1440) * (s.t - 1000) / 720
    line = fitted_line(columns | {"vibration": columns["vibration"] + wear}, ["load"])
    (shift,) = line.summary.shifts
    assert (shift.sensor, shift.gradual, shift.size) == ("vibration", True, pytest.approx(2, abs=0.15))
    assert line.usual.levels.scale[1] == pytest.approx(0.08, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_seasons_and_wander_are_no_shifts(seed):
    s, columns = pump(seed)
    columns["heat"] += 5 * np.sin(s.t / 900)
    columns["amps"] += s.swing(0.999, 2)
    assert fitted_line(columns, ["load"]).summary.shifts == ()


def test_pumps_that_take_turns_are_two_modes_after_two_turns_each():
    s = Signals(8000)
    first, flow = (s.t // 2000 % 2 == 0) * 1.0, 60 + s.swing(0.95, 3)
    currents = {"a": first * (0.2 * flow + s.noise(0.15)), "b": (1 - first) * (0.2 * flow + s.noise(0.15))}
    summary = fitted_line({"flow": flow, "a_heat": 22 + 30 * lagged(first, 6) + s.noise(0.3)} | currents).summary
    assert len(summary.modes) == 2 and 0.95 < summary.watched_share < 1


def test_a_near_duplicate_predicts_its_twin():
    s = Signals(8000)
    oxygen = 6 + 0.5 * np.sin(s.t / 46) + s.swing(0.998, 0.3)
    probes = {name: oxygen + s.swing(0.995, 0.03) + s.noise(0.02) for name in "ab"}
    levels = fitted_line(probes | {"acidity": 7 + s.swing(0.99, 0.05)}).usual.levels
    assert sorted([*levels.taps.row, *levels.taps.column]) == [0, 1]
    assert levels.taps.weight == pytest.approx([1], abs=0.05)


@pytest.mark.parametrize("levels", [[0, 0, 0, 5, 3, 8], [4, 0, 4, 0, 0, 0]])
def test_a_sensor_that_is_set_to_several_levels_or_comes_back_to_one_has_no_shift(levels):
    s, columns = pump()
    columns["heat"] += np.take(levels, s.t * len(levels) // len(s.t))
    assert fitted_line(columns, ["load"]).summary.shifts == ()


def test_a_counter_that_blinks_to_zero_goes_on_from_its_total_and_a_reset_does_not():
    totals = np.array([100, 102, 0, 106, 0, 0, 0, 114, 116, 1, 3, 5.0])
    timeline = Timeline(Layout("meter", 1000, (Stage("meter", (Sensor("total", kind="counter"),)),)))
    rates = timeline.rows(timeline.start(), np.arange(len(totals)), totals[:, None]).values[:, 0]
    np.testing.assert_array_equal(np.nan_to_num(rates), [0, 2, 0, 2, 0, 0, 0, 2, 2, 0, 2, 2])


@pytest.mark.parametrize("pick", [np.minimum, np.maximum])
def test_the_lesser_or_the_greater_of_a_curve_and_a_limit_is_followed(pick):
    s = Signals(9000)
    wind = np.abs(8 + s.swing(0.95, 2.5))
    limit = np.where(s.t % 450 < 60, s.random.choice([400, 800, 1200], 20)[s.t // 450], 2000 * (pick is np.minimum))
    true = pick(2000 / (1 + np.exp(-0.8 * (wind - 8.5))), limit)
    layout, values = unit({"power": true + s.noise(10), "wind": wind, "limit": limit}, ["wind", "limit"])
    model = fitted(values[:7000], layout)
    result = watch(values[7000:], model, evidence=True)
    assert np.nanstd(result.evidence.expected[:, 0] - true[7000:]) < 10
    restored = watch(values[7000:], PlantModel.from_bytes(model.to_bytes()), evidence=True)
    np.testing.assert_array_equal(restored.evidence.expected, result.evidence.expected)


def test_a_response_that_saturates_is_followed_to_within_its_noise():
    s = Signals(6000)
    demand = 50 + s.swing(0.9, 20)
    line = fitted_line({"flow": np.minimum(demand, 57) + s.noise(0.1), "demand": demand}, ["demand"])
    assert line.usual.levels.scale[0] < 0.13


def test_a_sensor_that_rests_on_zero_in_one_mode_is_not_alarmed_on_for_a_flicker_of_its_noise():
    s = Signals(10_000, 2)
    air = (s.t % 24 < 12) * 1.0
    oxygen = np.clip(2.1 * lagged(air, 1.3) - 0.1 + s.noise(0.04), 0, None).round(3)
    layout, values = unit({"air": air * (900 + s.noise(15)), "oxygen": oxygen, "feed": 500 + s.swing(0.8, 5)})
    model = fitted(values[:8400], layout)
    assert model.for_line("main").summary.upsets == ()
    values[8400 + 24 * 50 + 18, 1] = 0.03
    values[8400 + 24 * 60 + 18, 1] = 0.4
    assert [step(episode[0].time) for episode in episodes(watch(values[8400:], model))] == [24 * 60 + 18]


def test_an_upset_at_the_very_start_is_left_out_from_its_first_step():
    s = Signals(3000)
    (upset,) = fitted_line({"flow": 50 + s.swing(0.8, 1) + s.during(0, 80) * s.noise(30)}).summary.upsets
    assert step(upset.start) == 0


def test_a_few_wild_values_that_stay_in_the_history_count_for_no_more_than_eight_deviations():
    residuals = np.random.default_rng(0).standard_normal((5000, 2))
    residuals[[100, 4000], 0] = 40, -30
    scales = find_compression(residuals)
    assert compress(residuals, scales)[:, 0].max() == pytest.approx(8) and scales[1] == np.inf


def test_a_sensor_that_stays_level_but_for_an_upset_has_not_shifted_with_the_tag_that_it_follows():
    s = Signals(3000)
    quick = s.swing(0.3, 1)
    columns = {"follower": quick + s.noise(0.1) + 200 * s.during(2000, 40), "source": quick + 6 * (s.t >= 1500)}
    assert "follower" not in [shift.sensor for shift in fitted_line(columns).summary.shifts]
