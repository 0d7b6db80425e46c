"""A fault that was named once is named when it comes back, and no other is."""

import functools

import msgspec
import numpy as np
import pytest

from stagewatch.charts import LineMonitor, Sensor, Stage, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.charts.known.examples import Example, KnownFaults
from stagewatch.charts.known.signatures import moments
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.charts.monitor.learning import learn
from support.plants import LAYOUT, fitted, plain_model, watch

ONSET, LASTS = 300, 100
FAULTS = {
    "Strainer plugged": [("process_shift", "feed", 6), ("process_shift", "draft", -4)],
    "Belt slipping": [("process_shift", "feed", 6), ("process_shift", "air", 4)],
    "Fan hunting": [("variance", "air", 4)],
}
STRANGERS = [
    [("process_shift", "feed", 6)],
    [("process_shift", "feed", -6), ("process_shift", "draft", 4)],
    [("process_shift", "feed", 6), ("process_shift", "draft", 4)],
    [("process_shift", "air", 6)],
    [("variance", "feed", 4)],
]


def run(parts, size=1.0, seed=1, layout=LAYOUT):
    faults = [Fault(kind, sensor, ONSET, LASTS, size * own) for kind, sensor, own in parts]
    return simulate(layout, 600, faults, seed=seed)


@functools.cache
def known():
    lines = {f"line {n}": name for n, name in enumerate(FAULTS)}
    blocks = [Steps(line, np.arange(600), run(FAULTS[name], seed=50)) for line, name in lines.items()]
    start, end = format_instant(ONSET * 1000), (ONSET + LASTS) * 1000
    faults = [(Example(line, start, name, "clean S-101" * ("Strainer" in name)), end) for line, name in lines.items()]
    return KnownFaults().on_plant([each.name for each in LAYOUT.sensors]).adding(learn(plain_model(), blocks, faults))


@functools.cache
def taught():
    return PlantModel.from_bytes(plain_model().knowing(known()).to_bytes())


def said(values, model=None, category="process"):
    alarms = watch(values, model or taught()).alarms
    return {alarm.resembles.name for alarm in alarms if alarm.resembles and alarm.category == category}


@pytest.mark.parametrize(("line", "names"), [("line 0", {"Strainer plugged"}), ("line 1", set())])
def test_small_lines_with_a_model_each_use_only_their_own_examples(line, names):
    lines = dict.fromkeys(("line 0", "line 1"), plain_model().for_line("main"))
    model = PlantModel(LAYOUT, plain_model().settings, lines, known())
    alarms = watch(run(FAULTS["Strainer plugged"]), model, line=line).alarms
    assert {alarm.resembles.name for alarm in alarms if alarm.resembles} == names


@pytest.mark.parametrize("size", [0.8, 2, 20])
@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_at_another_size_on_another_line(name, size):
    assert said(run(FAULTS[name], size)) == {name}


@pytest.mark.parametrize("parts", STRANGERS, ids=str)
def test_a_fault_that_was_never_named_gets_no_name(parts):
    assert [said(run(parts, size, seed)) for seed, size in enumerate((0.8, 2, 20))] == [set()] * 3


def test_the_message_gives_the_name_the_day_and_the_advice_until_the_episode_clears():
    *_, told, last = watch(run(FAULTS["Strainer plugged"]), taught()).alarms
    for record in told, last:
        assert record.message.endswith(" This looks like Strainer plugged, as on 1 January: clean S-101.")
        assert (record.resembles.seen, record.resembles.advice) == ("1970-01-01T00:05:00Z", "clean S-101")
    assert (last.event, last.signature[0].name) == ("cleared", "feed")


def test_the_day_and_the_times_of_a_message_are_those_of_the_plants_zone():
    model = PlantModel.from_bytes(taught().to_bytes())
    model.timezone = "America/Chicago"
    last = watch(run(FAULTS["Strainer plugged"]), model).alarms[-1]
    assert "since 18:05:0" in last.message and "as on 31 December:" in last.message
    assert last.onset.startswith("1970-01-01T00:05:0") and model.id == taught().id


@pytest.mark.parametrize(("steps", "category"), [(150, "process"), (6000, "trend")])
def test_a_fault_that_was_learned_as_a_step_is_named_when_it_creeps(steps, category):
    def creeping(parts):
        return simulate(LAYOUT, ONSET + steps, [Fault("drift", j, ONSET, steps, 2 * size) for _, j, size in parts], 3)

    assert said(creeping(FAULTS["Strainer plugged"]), category=category) == {"Strainer plugged"}
    assert said(creeping(STRANGERS[2]), category=category) == set()


def test_a_fault_is_named_by_a_refitted_model_with_a_tag_more():
    mill, kiln, cooler = LAYOUT.stages
    wider = msgspec.structs.replace(LAYOUT, stages=(mill, kiln, cooler, Stage("stack", (Sensor("dust"),), ("kiln",))))
    model = fitted(simulate(wider, 5000, seed=9), wider)
    model = model.knowing(known().on_plant([each.name for each in wider.sensors]))
    parts = [*FAULTS["Strainer plugged"], ("process_shift", "dust", 6)]  # as it always did, unseen
    assert said(run(parts, layout=wider), model) == {"Strainer plugged"}
    assert said(run(parts[2:], layout=wider), model) == set()


def test_two_names_for_one_signature_give_neither():
    twin = msgspec.structs.replace(known().by_name()["Belt slipping"][0], line="other", name="Belt worn")
    assert said(run(FAULTS["Belt slipping"]), plain_model().knowing(known().adding([twin]))) == set()


def test_a_second_example_widens_a_name_whatever_its_case():
    fault = (Example("b", format_instant(ONSET * 1000), "fan HUNTING"), (ONSET + LASTS) * 1000)
    wider = known().adding(learn(plain_model(), [Steps("b", np.arange(600), run(STRANGERS[4], seed=7))], [fault]))
    assert [each.examples for each in wider.listed()] == [1, 2, 1]
    for parts in FAULTS["Fan hunting"], STRANGERS[4]:
        assert {name.lower() for name in said(run(parts), plain_model().knowing(wider))} == {"fan hunting"}


def test_cuts_and_restarts_change_no_record():
    values, state, alarms = run(FAULTS["Strainer plugged"]), None, []
    for start in range(0, 600, 7):
        monitor = LineMonitor(taught(), state=state)
        alarms += monitor.update(np.arange(600)[start : start + 7], values[start : start + 7]).alarms
        state = monitor.state()
    assert alarms == watch(values, taught()).alarms


def test_a_label_without_data_or_without_an_episode_teaches_nothing():
    faults = [(Example(line, format_instant(100_000), "x"), 200_000) for line in "ab"]
    quiet, absent = learn(plain_model(), [Steps("a", np.arange(600), run([]))], faults)
    assert (quiet.signatures, absent) == ((), None)


def test_what_was_forgotten_or_renamed_by_command_stays_so_under_a_new_model():
    changed = known().renaming("fan hunting", "", by_command=True).renaming("Belt slipping", "Belt", by_command=True)
    assert list(changed.taking(known(), known().sensors).by_name()) == ["Belt", "Strainer plugged"]
    in_the_file = known().renaming("Strainer plugged", "")
    assert list(changed.taking(in_the_file, known().sensors).by_name()) == ["Belt"]
    with pytest.raises(InputError, match="no fault called 'Fan'; the known ones are 'Belt slipping'"):
        known().renaming("Fan", "")


def test_the_spread_is_that_about_a_fitted_line_through_the_values_that_are_there():
    rows = np.random.default_rng(0).normal(size=(50, 2)) + np.arange(50)[:, None]
    rows[::3, 1] = np.nan
    times = np.flatnonzero(np.isfinite(rows[:, 1]))
    left = rows[times, 1] - np.polyval(np.polyfit(times, rows[times, 1], 1), times)
    assert [part[1] for part in moments(rows)] == pytest.approx([len(times), rows[times, 1].mean(), left.std()])
