"""The budget of false alarms, and what the fit makes of untidy histories."""

import numpy as np
import pytest
from msgspec.structs import replace
from scipy.stats import norm

from stagewatch.charts import FitSettings, InputError, Sensor, Steps, fit
from stagewatch.charts.core.layout import Exclusion, RunningWhen
from stagewatch.charts.fitting.dynamics import correlation
from stagewatch.charts.fitting.limits import Calibration
from stagewatch.charts.models.simulation import Fault, simulate
from support.plants import LAYOUT, episodes, fitted, names, plain_model, settled, step, watch

HISTORY, LATER = 10_000, 40_000


def heavy_tails(values, random):
    return values + random.standard_t(3, values.shape)


def awkward(values, random):
    values[:, 0], values[:, 3] = 7, 1.8 * values[:, 2] + 32
    values[:, 4], values[:, 5] = np.round(values[:, 4] / 2), values[np.arange(len(values)) // 5 * 5, 5]
    return np.where(random.random(values.shape) < 0.01, np.nan, values)


def warming_up(values, random):
    return values + np.outer(np.arange(len(values)) / HISTORY, [0, 5, 20, 0, 0, 0])


def daily_cycle(values, random):
    return values + np.outer(np.sin(np.arange(len(values)) / 230), [0, 0, 8, 0, 3, 0])


def fouling(values, random):
    values[:, 2] += random.normal(0, 0.1, len(values)).cumsum()
    return values


def summary(model):
    return model.for_line("main").summary


def treatments(model):
    return {sensor.name: sensor.treatment for sensor in summary(model).sensors}


@pytest.mark.parametrize("trouble", [lambda values, _: values, heavy_tails, awkward, warming_up, daily_cycle, fouling])
def test_the_budget_holds(trouble):
    values = trouble(simulate(LAYOUT, HISTORY + LATER), np.random.default_rng(1))
    result = watch(values[HISTORY:], fitted(values[:HISTORY], budget=1000))
    assert 0.35 < len(episodes(result)) / (LATER / 1000) < 1.6
    assert not episodes(result, "data")


def test_a_few_hundred_rows_keep_the_budget():
    later = simulate(LAYOUT, 10_000, seed=99)
    counts = [len(episodes(watch(later, fitted(simulate(LAYOUT, 300, seed=seed), budget=2000)))) for seed in range(6)]
    assert np.mean(counts) < 1.5 * 5


def test_a_limit_far_beyond_the_history_is_near_the_exact_one():
    sizes = np.abs(np.random.default_rng(0).normal(size=(1, 50_000)))
    assert Calibration(sizes, [2], budget=2_600_000).limits[0] == pytest.approx(norm.isf(0.5 / 2_600_000), abs=0.25)


@pytest.mark.parametrize("trouble", [warming_up, daily_cycle, fouling])
@pytest.mark.parametrize("sensor", ["heat", "outlet"])
def test_wander_hides_no_sharp_fault_on_the_same_sensor_or_another(trouble, sensor):
    faults = [Fault("process_shift", sensor, HISTORY + 2200, 1000, 4)]
    values = trouble(simulate(LAYOUT, HISTORY + 4000, faults), np.random.default_rng(1))
    model = fitted(values[:HISTORY])
    assert treatments(model)["heat"] == "wandering"
    episode, *others = episodes(watch(values[HISTORY:], model))
    assert names(settled(episode).variables) == [sensor]
    assert 2200 <= step(episode[0].time) < 2210
    if (trouble, sensor) == (daily_cycle, "heat"):
        return  # the fault is no larger than the cycle, so after a while the two cannot be told apart
    assert not others
    assert 3200 < step(episode[-1].time) < 3300  # neither learned away nor kept


def test_upsets_are_listed_and_leave_the_limits_as_they_were():
    upsets = [Fault("process_shift", "heat", 2000, 200, 5), Fault("variance", "air", 6000, 100, 8)]
    model = fitted(simulate(LAYOUT, 8000, upsets))
    listed = summary(model).upsets
    assert [upset.sensors[0] for upset in listed] == ["heat", "air"]
    for upset, planted in zip(listed, upsets, strict=True):
        assert planted.start - 120 < step(upset.start) <= planted.start
        assert 0 <= step(upset.end) - planted.start - planted.steps < 120
    np.testing.assert_allclose(model.for_line("main").limits, plain_model().for_line("main").limits, rtol=0.1)


def test_ordinary_heavy_tails_are_no_upsets():
    assert not summary(fitted(heavy_tails(simulate(LAYOUT, 8000), np.random.default_rng(1)))).upsets


def test_an_excluded_period_teaches_nothing():
    values, exclude = simulate(LAYOUT, 3000), (Exclusion(1000_000, 1999_000),)
    before = fitted(values, exclude=exclude)
    values[1000:2000] *= 3
    assert fitted(values, exclude=exclude).id == before.id
    assert (summary(before).steps, summary(before).excluded_steps) == (2000, 1000)


def test_stops_and_starts_raise_no_alarm():
    layout = replace(LAYOUT, running_when=RunningWhen("feed", above=50, settle_steps=60))
    values = simulate(LAYOUT, 8000)
    for start in range(500, 8000, 1000):
        values[start : start + 100] = 0
        values[start + 100 : start + 200] -= 40 * 0.85 ** np.arange(100)[:, None]
    model = fitted(values[:5000], layout)
    result = watch(values[5000:], model)
    assert summary(model).stopped_steps == 5 * 160
    assert result.alarms == []
    assert np.isnan(result.statistics[500:660]).all()


def test_a_set_point_move_is_no_fault_but_the_same_move_without_one_is():
    layout, values = replace(LAYOUT, inputs=(Sensor("target"),)), simulate(LAYOUT, 9000)
    target = np.repeat(np.random.default_rng(0).normal(0, 10, 30), 300)
    values = np.c_[values + np.outer(target, np.eye(6)[5]), target]
    model = fitted(values[:6000], layout)
    assert watch(values[6000:], model).alarms == []
    values[7000:, 5] += 10
    assert names(watch(values[6000:], model).alarms[0].variables) == ["outlet"]


def test_the_summary_says_how_each_sensor_is_treated_and_what_the_history_bears_out():
    model = fitted(awkward(simulate(LAYOUT, 5000), np.random.default_rng(0)))
    assert (treatments(model)["feed"], treatments(model)["outlet"]) == ("constant", "slow")
    notes = " ".join(summary(model).notes)
    assert "draft of heat" in notes
    assert "0.5% of the budget" in notes
    assert "extrapolate" in notes


def test_history_with_lines_gives_a_model_for_each():
    model = fit(LAYOUT, [Steps(line, np.arange(500), simulate(LAYOUT, 500) + 50 * i) for i, line in enumerate("ab")])
    assert not watch(simulate(LAYOUT, 200, seed=1) + 50, model, line="b").alarms
    assert watch(simulate(LAYOUT, 200, seed=1) + 50, model, line="a").alarms
    with pytest.raises(InputError, match="no line 'c'; it was fitted on a, b"):
        model.for_line("c")


@pytest.mark.parametrize(
    ("values", "settings", "message"),
    [
        (np.zeros((0, 6)), FitSettings(), "too short to fit: it has no steps"),
        (simulate(LAYOUT, 99), FitSettings(), "too short to fit: it has 99 steps and needs 100"),
        (np.ones((500, 6)), FitSettings(), "no sensor changes"),
        (np.full((500, 6), np.nan), FitSettings(), "no sensor changes"),
        (simulate(LAYOUT, 500), FitSettings(5000), "at least 20 periods"),
    ],
)
def test_what_cannot_be_fitted_is_refused(values, settings, message):
    with pytest.raises(InputError, match=message):
        fit(LAYOUT, [Steps("main", np.arange(len(values)), values)], settings)


def test_a_gap_in_what_a_wandering_sensor_reads_does_not_move_its_baseline():
    values = simulate(LAYOUT, HISTORY + 5000)
    values[:, 4] = 300 * values[:, 2] + np.random.default_rng(0).normal(size=len(values)) + np.arange(len(values)) / 500
    values[np.random.default_rng(1).random(len(values)) < 0.02, 2] = np.nan
    model = fitted(values[:HISTORY])
    assert treatments(model)["air"] == "wandering"
    assert not episodes(watch(values[HISTORY:], model))


def test_sensors_with_gaps_that_contradict_each_other_do_not_blur_the_relation_of_others():
    """Three sensors are read in pairs: a is b, b is c, and c is minus a. Two more correlate at 0.99 throughout."""
    samples = np.random.default_rng(0).standard_normal((9000, 5))
    samples[:, 4] = 0.99 * samples[:, 3] + (1 - 0.99**2) ** 0.5 * samples[:, 4]
    for part, (first, second, unread), sign in zip(
        np.split(samples, 3), [(0, 1, 2), (1, 2, 0), (2, 0, 1)], [1, 1, -1], strict=True
    ):
        part[:, second], part[:, unread] = sign * part[:, first], np.nan
    found = correlation(samples, np.array([0, 5]))
    assert found[3, 4] > 0.9
    assert np.linalg.eigvalsh(found[:3, :3]).min() > 0.3
