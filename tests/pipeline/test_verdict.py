import math
from types import SimpleNamespace

import numpy as np
import pytest

from stagewatch.charts.core.alarms import Alarm, FaultyStage, FaultyVariable
from stagewatch.charts.core.layout import FitSettings
from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.plant_file.labels import Label
from stagewatch.pipeline.results.episodes import EpisodeTracker
from stagewatch.pipeline.results.verdict import BudgetCheck


def label(start, end, *stages, line="a", description=""):
    return Label(line, start * 1000, end * 1000, stages, description)


def record(name, event, time, *blamed, line="a", category="process"):
    """`blamed` holds (stage, onset) pairs."""
    variables = tuple(FaultyVariable(f"{s}1", s, 1.0, "", "drift", format_instant(at * 1000)) for s, at in blamed)
    return Alarm(
        id=name,
        event=event,
        category=category,
        plant="plant",
        line=line,
        time=format_instant(time * 1000),
        onset=variables[0].onset,
        fault="drift" if category == "process" else "stuck",
        stages=tuple(FaultyStage(variable.stage) for variable in variables),
        variables=variables,
        charts=(),
        model="",
        message="",
    )


def judged(labels, records, in_alarm=range(0), unwatched=range(0), block=1000):
    """A thousand one-second steps of line `a`, under a budget of one false alarm every 500 s."""
    settings = FitSettings(false_alarm_every_ms=500_000)
    judge, episodes = BudgetCheck(labels, 1000, settings), EpisodeTracker(1000, keep=0)
    for steps in np.arange(1000).reshape(-1, block):
        times = {format_instant(step * 1000) for step in steps}
        alarms, flags = [alarm for alarm in records if alarm.time in times], np.isin(steps, in_alarm)
        result = SimpleNamespace(unwatched=None, steps=steps, signal=flags, alarm=flags, alarms=alarms)
        judge.add_steps("a", result, ~np.isin(steps, unwatched))
        for alarm in alarms:
            judge.add_record(episodes.add(alarm))
    return judge.verdict(), judge.budget()


@pytest.mark.parametrize("block", [1, 8, 1000])
def test_faults_are_found_missed_and_placed_however_the_steps_are_cut(block):
    labels = [label(100, 199, "x"), label(300, 349, "x", "y"), label(500, 549, "x"), label(700, 749)]
    records = [
        record("1", "raised", 104, ("x", 100)),
        record("1", "cleared", 150, ("x", 100)),
        record("2", "raised", 160, ("y", 158)),
        record("3", "raised", 310, ("z", 300)),
        record("4", "raised", 700, ("z", 700)),
        record("5", "raised", 900, ("x", 900)),
    ]
    verdict, budget = judged(labels, records, range(104, 150), unwatched=range(950, 1000), block=block)
    assert [(f.outcome, f.delay_seconds, f.right_stage, f.episodes) for f in verdict.faults] == [
        ("found", 4, True, 2),
        ("found", 10, False, 1),
        ("missed", None, None, 0),
        ("found", 0, None, 1),
    ]
    assert (verdict.found, verdict.missed, verdict.right_stage, verdict.with_stage) == (3, 1, 1, 3)
    assert (verdict.false_alarms, verdict.median_delay_seconds, verdict.faults[0].signal_share) == (1, 4, 0.46)
    assert budget.healthy_seconds == 1000 - 250 - 4 * 10 - 50
    assert budget.p_value == pytest.approx(1 - math.exp(-660 / 500))


@pytest.mark.parametrize(("time", "found"), [(99, False), (100, True), (110, True), (111, False)])
def test_an_alarm_counts_from_a_labels_start_until_ten_steps_after_its_end(time, found):
    verdict, _ = judged([label(100, 100)], [record("1", "raised", time, ("x", 99))])
    assert (verdict.found, verdict.false_alarms) == (found, not found)


@pytest.mark.parametrize(("time", "right"), [(115, True), (116, False)])
def test_the_stage_is_the_one_named_ten_steps_after_the_alarm(time, right):
    records = [record("1", "raised", 105, ("y", 100)), record("1", "updated", time, ("x", 100))]
    assert judged([label(100, 200, "x")], records)[0].faults[0].right_stage is right


def test_an_alarm_that_was_already_open_finds_a_fault_only_by_naming_it():
    early = record("1", "raised", 50, ("y", 48))
    verdict, _ = judged([label(100, 200, "x")], [early, record("1", "updated", 103, ("y", 48))], range(50, 300))
    assert (verdict.missed, verdict.false_alarms, verdict.faults[0].already_in_alarm) == (1, 1, True)
    joined = record("1", "updated", 103, ("y", 48), ("x", 100))
    [fault] = judged([label(100, 200, "x")], [early, joined], range(50, 300))[0].faults
    assert (fault.delay_seconds, fault.named_stage, fault.right_stage) == (3, "x", True)


def test_two_faults_at_once_are_each_placed():
    verdict, _ = judged(
        [label(100, 200, "x"), label(100, 200, "y")], [record("1", "raised", 102, ("x", 100), ("y", 100))]
    )
    assert verdict.right_stage == 2


def test_naming_every_stage_earns_nothing():
    assert judged([label(100, 200, "y")], [record("1", "raised", 102, ("x", 100), ("y", 100))])[0].right_stage == 0


def test_a_data_alarm_can_find_a_fault_but_spends_no_budget():
    records = [record(str(time), "raised", time, ("x", time - 20), category="data") for time in (120, 600)]
    verdict, _ = judged([label(100, 200, "x")], records)
    assert (verdict.found, verdict.false_alarms) == (1, 0)


def test_a_label_without_data_is_not_a_miss():
    labels = [label(2000, 2100, "x"), label(100, 200, "x", line="b")]
    verdict, _ = judged(labels, [record("1", "raised", 120, ("x", 100))])
    assert (verdict.no_data, verdict.missed, verdict.with_stage, verdict.false_alarms) == (2, 0, 0, 1)


@pytest.mark.parametrize(("count", "within"), [(0, True), (5, True), (6, False)])
def test_the_budget_allows_for_chance(count, within):
    """With 2 expected, 5 or more has probability 0.053, and 6 or more 0.017."""
    records = [record(str(n), "raised", 100 * n, ("x", 0)) for n in range(count)]
    assert judged([], records)[1].within_budget is within
    verdict, budget = judged(None, records)
    assert (verdict, budget.within_budget, budget.unlabelled_episodes) == (None, None, count)


@pytest.mark.parametrize(
    ("stages", "description", "onset", "found"),
    [
        (["x"], "", 100, True),
        ([], "", 105, True),
        (["y"], "", 100, False),
        (["x"], "valve blocked", 150, False),
        ([], "x12 leaks", 150, False),
        ([], "X1 froze", 150, True),
        (["x"], "Stuck transmitter", 150, True),
    ],
)
def test_a_stuck_sensor_finds_only_the_label_that_is_about_it(stages, description, onset, found):
    stuck = record("1", "raised", 180, ("x", onset), category="data")
    assert judged([label(100, 200, *stages, description=description)], [stuck])[0].found == found


def test_overlapping_faults_are_each_judged_by_their_own_episode():
    records = [record("1", "raised", 102, ("x", 100)), record("2", "raised", 130, ("y", 100))]
    verdict, _ = judged([label(100, 200, "y"), label(100, 200, "x")], records)
    assert [(f.episode, f.delay_seconds, f.right_stage) for f in verdict.faults] == [("2", 30, True), ("1", 2, True)]


def test_a_second_guess_does_not_mend_a_wrong_stage():
    records = [record("1", "raised", 102, ("x", 100)), record("2", "raised", 130, ("y", 100))]
    assert judged([label(100, 200, "y")], records)[0].right_stage == 0


@pytest.mark.parametrize("block", [1, 8, 1000])
def test_one_episode_that_never_clears_fails_the_verdict(block):
    records = [record("1", "raised", 30, ("x", 30)), record("2", "raised", 505, ("y", 500))]
    records.append(record("2", "cleared", 620, ("y", 500)))
    _, budget = judged([label(500, 589, "y")], records, range(30, 1000), block=block)
    assert (budget.alarm_share, budget.longest_episode, budget.longest_episode_seconds) == (870 / 900, "1", 870)
    assert budget.p_value > 0.5
    assert (budget.too_long_in_alarm, budget.within_budget) == (True, False)
    _, budget = judged(None, records, range(30, 1000), block=block)
    assert (budget.alarm_share, budget.too_long_in_alarm, budget.within_budget) == (0.97, True, None)


def test_the_time_that_real_faults_take_to_clear_is_counted_but_allowed():
    starts = (100, 400, 700)
    records = [record(str(t), event, t + n, ("x", t)) for t in starts for event, n in (("raised", 0), ("cleared", 140))]
    in_alarm = [step for t in starts for step in range(t, t + 140)]
    _, budget = judged([label(t, t + 49) for t in starts], records, in_alarm)
    assert (budget.alarm_share, budget.longest_episode_seconds, budget.within_budget) == (240 / 820, 80, True)


@pytest.mark.parametrize(("hours", "accept_hours", "too_long"), [(24, 0, False), (25, 0, True), (25, 30, False)])
def test_an_episode_may_stand_for_a_day_or_until_it_is_due_to_be_accepted(hours, accept_hours, too_long):
    """The run lasts 30 days, so that a day is under 5% of it."""
    judge = BudgetCheck([], 1000, FitSettings(accept_after_ms=accept_hours * 3_600_000))
    steps, episodes = np.arange(30 * 86_400), EpisodeTracker(1000, keep=0)
    flags = steps < hours * 3600
    judge.add_steps("a", SimpleNamespace(unwatched=None, steps=steps, signal=flags, alarm=flags), steps >= 0)
    for event, time in ("raised", 0), ("cleared", hours * 3600):
        judge.add_record(episodes.add(record("1", event, time, ("x", 0))))
    assert (judge.budget().too_long_in_alarm, judge.budget().within_budget) == (too_long, not too_long)
