"""The database of episodes."""

import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from stagewatch.charts.core.alarms import Alarm, FaultyStage, FaultyVariable, Trait
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.cases import database
from stagewatch.pipeline.cases.case import CaseQuery, new_act
from stagewatch.pipeline.cases.store import open_cases
from stagewatch.pipeline.plant_file import load_plant
from stagewatch.transforms.core.plots import PlotArrays, PlotRecord
from support import ROOT

PLANT = "plant: dryer\nperiod: 1s\nstages: [{name: heater, sensors: [T_IN]}, {name: drum, sensors: [T_OUT]}]\n"


def record(episode, event, second, sensor="T_IN", line="a", **more):
    stage, time = {"T_IN": "heater", "T_OUT": "drum"}[sensor], format_instant(1000 * second)
    variable = FaultyVariable(sensor, stage, 2.0, "", "process_shift", time)
    common = {"category": "process", "plant": "dryer", "fault": "process_shift", "charts": (), "model": "m"}
    places = {"line": line, "stages": (FaultyStage(stage),), "variables": (variable,)}
    return Alarm(id=episode, event=event, time=time, onset=time, message=event, **common, **places, **more)


@pytest.fixture
def plant(tmp_path):
    (tmp_path / "plant.yaml").write_text(PLANT)
    return load_plant(tmp_path / "plant.yaml")


def test_records_that_repeat_or_come_out_of_order_give_one_episode(plant):
    records = [record("e", "raised", 10), record("e", "updated", 12, severity="high")]
    records.append(record("e", "cleared", 12, reason="normal"))
    with open_cases(plant) as store:
        for each in (*reversed(records), *records[:2]):
            store.add([each])
        (case,) = store.search(CaseQuery())
        assert store.records("e") == records
    assert (case.raised, case.cleared, case.reason, case.severity) == (10_000, 12_000, "normal", "high")
    assert case.diagnosis == records[1]


def test_episodes_are_found_by_time_line_stage_sensor_and_verdict(plant):
    with open_cases(plant) as store:
        store.add([record("old", "raised", 10), record("old", "cleared", 20), record("open", "raised", 15, "T_OUT")])
        store.add([record("new", "raised", 50, line="b"), record("new", "cleared", 60, line="b")])
        store.note("old", new_act("kim", verdict="false_alarm"))

        def found(**query):
            return [case.id for case in store.search(CaseQuery(**query))]

        assert found() == ["new", "open", "old"]
        assert found(start=21_000, end=49_000) == found(stage="drum") == found(sensor="T_OUT") == ["open"]
        assert found(line="b") == found(most=1) == found(sensor="T_IN", verdict="none") == ["new"]
        assert found(verdict="false_alarm") == ["old"]
        assert found(line="a' OR '1") == []


def test_a_later_verdict_replaces_the_earlier_and_both_are_kept(plant):
    with open_cases(plant) as store:
        store.add([record("e", "raised", 10)])
        store.note("e", new_act("kim", text="looking"))
        assert store.get("e").acknowledged is None
        named = store.note("e", new_act("lee", name=" Strainer\n plugged ", advice="clean it"))
        assert (named.verdict, store.names()) == ("fault", {"Strainer plugged": "clean it"})
        store.note("e", new_act("kim", verdict="intended"))
        store.add([record("e", "cleared", 20)])
        case = store.get("e")
        with pytest.raises(InputError, match="no episode f "):
            store.note("f", new_act("kim", acknowledge=True))
    assert (case.verdict, case.name, case.acknowledged.by) == ("intended", "", "lee")
    assert [act.by for act in case.acts] == ["kim", "lee", "kim"]


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        ({}, "nothing to keep"),
        ({"verdict": "maybe"}, "verdict"),
        ({"verdict": "false_alarm", "name": "x"}, "takes a name"),
        ({"verdict": "fault", "advice": "x"}, "needs the fault's name"),
        ({"text": "x" * 5000}, "4000"),
        ({"text": "\udcff"}, "cannot be kept"),
    ],
)
def test_an_act_that_makes_no_sense_is_refused(act, cause):
    with pytest.raises(InputError, match=cause):
        new_act("kim", **act)


def test_an_episodes_readings_are_kept(plant):
    arrays = PlotArrays(np.arange(3), *np.ones((3, 3, 1)), np.zeros(3), np.zeros(3))
    (clip,) = PlotRecord(plant="dryer", line="a", sensors=("T_IN",), episode="e").holding(arrays)
    with open_cases(plant) as store:
        store.add([clip, clip])
        assert store.clips("e") == [clip]


def test_a_kill_loses_no_note_that_was_confirmed(plant):
    script = f"""
from stagewatch.pipeline.cases.case import new_act
from stagewatch.pipeline.cases.store import open_cases
from stagewatch.pipeline.plant_file import load_plant
with open_cases(load_plant({plant.path!r})) as store:
    while True:
        print(len(store.note("e", new_act("kim", text="x")).acts), flush=True)
"""
    with open_cases(plant) as store:
        store.add([record("e", "raised", 10)])
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) as writer:
        confirmed = [writer.stdout.readline() for _ in range(20)]
        writer.kill()
        confirmed += writer.stdout.readlines()
    with open_cases(plant) as store:
        assert len(store.get("e").acts) - len(confirmed) in (0, 1)


@pytest.mark.parametrize("sample", sorted((ROOT / "tests/stored").glob("episodes-*")), ids=lambda path: path.name)
def test_a_stored_database_opens_whole(plant, sample):
    shutil.copy(sample / "plant.sqlite", plant.database)
    with open_cases(plant) as store:
        (case,), taught = store.search(CaseQuery(sensor="T_IN", verdict="fault")), []
        store.teach(lambda example, by: taught.append((example.name, example.signatures, by)))
        assert [each.event for each in store.records("e")] == ["raised", "cleared"]
        assert store.clips("e")[0].arrays().times.tolist() == [0, 1, 2]
    assert (case.cleared, case.advice, case.acts[0].text) == (20_000, "clean it", "found rag")
    assert taught == [("Strainer plugged", ((Trait("T_IN", 2.0, 0.0, 0.0, 0.0),),), "kim")]


def test_a_name_that_could_not_be_sent_is_sent_later_and_again_when_its_episode_ends(plant):
    def away(example, by):
        raise TimeoutError

    sent, traits = [], [(Trait("T_IN", size, 0.0, 0.0, 0.0),) for size in (1.0, 2.0)]
    with open_cases(plant) as store:
        store.add([record("e", "raised", 10)])
        store.note("e", new_act("kim", name="Leak"))
        store.teach(away)  # it has no signature yet
        store.add([record("e", "updated", 20, signature=traits[0])])
        with pytest.raises(TimeoutError):
            store.teach(away)
        for news in [], [], [record("e", "cleared", 30, signature=traits[1])], []:
            store.add(news)
            store.teach(lambda example, by: sent.append((example.name, example.signatures)))
        store.note("e", new_act("kim", verdict="false_alarm"))
        store.teach(lambda example, by: sent.append((example.name, example.signatures)))
    assert sent == [("Leak", (traits[0],)), ("Leak", (traits[1],)), ("", ())]


def test_a_migration_is_made_whole_or_not_at_all(plant, monkeypatch):
    with open_cases(plant) as store:
        store.add([record("e", "raised", 10)])
    released, added = database.MIGRATIONS, "ALTER TABLE episodes ADD COLUMN shift TEXT"
    monkeypatch.setattr(database, "MIGRATIONS", (*released, (added, "nonsense")))
    with pytest.raises(InputError, match="cannot be used"), open_cases(plant):
        pass
    monkeypatch.setattr(database, "MIGRATIONS", (*released, (added,)))
    with open_cases(plant) as store:
        assert store.get("e").raised == 10_000
    monkeypatch.setattr(database, "MIGRATIONS", released)
    with pytest.raises(InputError, match="a later release"), open_cases(plant):
        pass


def test_a_file_that_is_something_else_is_refused_and_left_alone(plant, tmp_path):
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE t (x)")
    with open_cases(plant):
        pass
    for name, cause in ("other.db", "not a database of episodes"), ("plant.yaml", "not a database"):
        before = (tmp_path / name).read_bytes()
        (tmp_path / "two.yaml").write_text(f"{PLANT}database: {name}")
        with pytest.raises(InputError, match=cause), open_cases(load_plant(tmp_path / "two.yaml")):
            pass
        assert (tmp_path / name).read_bytes() == before
    (tmp_path / "two.yaml").write_text(PLANT.replace("dryer", "kiln") + "database: plant.sqlite")
    with pytest.raises(InputError, match="episodes of dryer"), open_cases(load_plant(tmp_path / "two.yaml")):
        pass
