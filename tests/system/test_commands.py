"""`accept`, `pause` and `promote` on the real broker, with the embedded job."""

import json

import pytest

from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.models.simulation import Fault, simulate
from stagewatch.transforms.core.commands import new_command
from stagewatch.transforms.core.settings import KafkaSettings
from stagewatch.transforms.kafka.commands import publish_command
from stagewatch.transforms.kafka.connection import Connection
from support.steering import BIASED, a_week_of_commands, assert_backtest_agrees
from support.streaming import FIRST, LAYOUT, STAGES, STILL_OPEN, Site, expected, model, readings

VALUES = readings(600)


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as made:
        yield made


def test_commands_outlive_kills_and_a_backtest_gives_the_same_records(site):
    jobs = [site.start()]

    def crash():
        jobs[-1].kill()
        jobs.append(site.start())

    a_week_of_commands(site, site.settle, crash)
    assert "which was promoted" in jobs[-1].log
    assert_backtest_agrees(site, BIASED[:-STILL_OPEN])
    listed = site.command("commands").stdout
    assert all(words in listed for words in ("ana", "recalibrated", "undo", "promote", "applied from 2023-"))


def test_a_model_with_a_tag_more_and_one_fewer_is_promoted_and_outlives_a_kill(site):
    mixer, dryer = LAYOUT.stages
    sensors = (Sensor("level"), Sensor("torque"), Sensor("speed"))
    new = model(layout=Layout("mill", 1000, (Stage("mixer", sensors), dryer)))
    values = simulate(new.layout, 600, [Fault("sensor_bias", "speed", start, 30, 8.0) for start in (250, 450)], seed=3)

    def send(rows):
        for stage, columns in ((new.layout.stages[0], slice(3)), (dryer, slice(3, 5))):
            names = [sensor.name for sensor in stage.sensors]
            sent = [dict(zip(names, values[row, columns].tolist(), strict=True)) for row in rows]
            stamped = [{"time": FIRST + row, "line": "a", "values": own} for row, own in zip(rows, sent, strict=True)]
            site.broker.send(site.topics[stage.name], stamped, b"a")

    site.send(VALUES, range(120))
    job = site.start()
    site.settle()
    stages = [{"name": stage.name, "sensors": [each.name for each in stage.sensors]} for stage in new.layout.stages]
    site.configure(stages=stages, fitted=new)
    site.command("promote", "--model", "plant.model", "--wait")
    send(range(120, 400))
    site.settle()
    job.kill()
    site.configure(stages=[{"name": each.name, "sensors": list(STAGES[each.name])} for each in (mixer, dryer)])
    site.start()  # with the files of before
    send(range(400, 600))
    site.settle()
    assert [record["reason"] for record in site.alarms() if record["model"] == model().id][-1] == "new_model"
    raised = [record for record in site.alarms() if record["model"] == new.id and record["event"] == "raised"]
    assert [record["variables"][0]["name"] for record in raised][-2:] == ["speed", "speed"]
    assert site.alarms("data") == site.rejects() == []


def test_a_pause_clears_what_is_open_and_can_be_ended_early(site):
    site.send(VALUES, range(120))
    site.start()
    site.settle()
    site.command("pause", "--for", "8h", "--wait")
    site.send(VALUES, range(120, 400))
    site.send(VALUES, range(400), line="b")
    site.settle()
    assert (site.alarms()[-1]["reason"], len({record["id"] for record in site.alarms()})) == ("paused", 1)

    site.command("pause", "--for", "0s", "--wait")
    site.send(VALUES, range(400, 600))  # whose stamps lag the clock by years
    site.settle()
    assert len({record["id"] for record in site.alarms()}) > 1


def test_unsound_commands_are_refused_and_change_nothing(site):
    site.send(VALUES, range(120))
    job = site.start()
    site.settle()
    assert "there is no episode nonesuch" in site.command("accept", "nonesuch", status=2).stderr
    assert "has not been accepted" in site.command("accept", site.alarms()[0]["id"], "--undo", status=2).stderr
    assert "has no sensor typo" in site.command("pause", "--for", "1h", "--sensor", "typo", status=2).stderr
    assert "has no line typo" in site.command("pause", "--for", "1h", "--line", "typo", "--wait", status=2).stderr
    other = model(layout=Layout("kiln", 1000, LAYOUT.stages))
    (site.folder / "other.model").write_bytes(other.to_bytes())
    assert "another plant file" in site.command("promote", "--model", "other.model", status=2).stderr

    settings = KafkaSettings(site.broker.address, commands_topic=site.topics["commands"])
    connection = Connection.of(settings, "mill", site.folder)
    site.broker.send(site.topics["commands"], [b"{", {"action": "reboot"}, None], b"key")
    for plant, action, fields, file in [
        ("mill", "accept", {"line": "a", "episode": "nonesuch"}, b""),
        ("kiln", "pause", {"until": "2100-01-01T00:00:00Z"}, b""),
        ("mill", "promote", {"model": other.id}, other.to_bytes()),
        ("mill", "promote", {"model": other.id}, model(seed=5).to_bytes()),
        ("mill", "promote", {"model": other.id}, b"not a model"),
        ("mill", "promote", {"model": other.id}, b""),
    ]:
        publish_command(connection, new_command(action, plant, **fields), file)
    job.wait_for(lambda: len(site.status("receipt")) == 7)
    assert {receipt["outcome"] for receipt in site.status("receipt")} == {"refused"}
    reasons = json.dumps([site.status("receipt"), site.rejects()])
    for words in ("malformed", "for the plant kiln", "plant's name", "holds the model", "not a Stagewatch", "whole"):
        assert words in reasons
    site.send(VALUES, range(120, 600))
    site.settle()
    assert site.alarms() == expected(VALUES[:-STILL_OPEN])


def test_a_job_takes_up_a_commands_topic_that_is_made_later_and_a_new_job_ignores_old_commands(site):
    site.topics["commands"] += "-later"
    site.configure()
    site.send(VALUES, range(120))
    job = site.start()
    site.settle()
    site.broker.create(site.topics["commands"])
    site.command("pause", "--for", "1h", "--wait")
    job.stop()
    job = site.start("--state", "afresh")
    site.send(VALUES, range(120, 600))
    site.settle()
    assert site.alarms()[-1] == expected(VALUES[:-STILL_OPEN])[-1]
