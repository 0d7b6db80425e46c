"""An operator's commands, for a job on any runner."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from support.broker import wait_for
from support.streaming import FIRST, LAYOUT, model, readings

BIASED = readings(600)
BIASED[50:, 0] += 12 * BIASED[:50, 0].std()  # recalibrated, for good


def a_week_of_commands(site, settle, crash):
    """`settle` waits until the job has taken in what was sent, and `crash` ends the job and starts it again."""

    def send(start, end):
        site.send(BIASED, range(start, end))
        settle()

    def ids(**fields):
        return [record["id"] for record in site.alarms() if fields.items() <= record.items()]

    send(0, 80)
    (bias,) = ids(event="raised")
    assert (
        "has carried it out, from" in site.command("accept", bias, "--by=ana", "--note=recalibrated", "--wait").stdout
    )
    send(80, 90)
    assert ids(reason="accepted") == [bias]
    assert "sent to the job" in site.command("note", bias, "--name=Recalibrated").stdout
    wait_for(lambda: site.published()["known"], 100, lambda: "the job to learn a name")
    crash()
    send(90, 99)
    assert ids(event="raised") == [bias]
    send(99, 180)
    raised = len(ids(event="raised"))
    site.command("accept", bias, "--undo", "--wait")
    send(180, 220)
    assert len(ids(event="raised")) > raised
    assert "Recalibrated" in [record["resembles"]["name"] for record in site.alarms() if record["resembles"]]

    (site.folder / "new.model").write_bytes(model(seed=5).to_bytes())
    site.command("promote", "--model", "new.model", "--wait")
    send(220, 260)
    assert ids(reason="new_model")
    before = len(site.alarms())
    crash()
    send(260, 600)
    assert {record["model"] for record in site.alarms()[before:]} == {model(seed=5).id}
    assert "Recalibrated" in site.command("faults").stdout


def assert_backtest_agrees(site, values):
    times = pa.array((FIRST + np.arange(len(values))) * 1000, pa.timestamp("ms", "UTC"))
    sensors = {sensor.name: column for sensor, column in zip(LAYOUT.sensors, values.T, strict=True)}
    pq.write_table(pa.table({"time": times, "line": pa.repeat("a", len(values))} | sensors), site.folder / "a.parquet")
    (site.folder / "commands.jsonl").write_text(site.command("commands", "--json").stdout)
    arguments = ("a.parquet", "--model", "plant.model", "--out", "out", "--commands", "commands.jsonl")
    assert "give that model's file with --promoted" in site.command("backtest", *arguments, status=2).stderr
    site.command("backtest", *arguments, "--promoted", "new.model")
    replayed = map(json.loads, (site.folder / "out/alarms.jsonl").read_text().splitlines())
    assert [record for record in replayed if record["category"] == "process"] == site.alarms()
