"""Envelopes, the records' own times and a registry that is away at first, on Flink."""

import gzip
import json

import pytest

from support.broker import Broker
from support.cluster import Flink, own_network  # noqa: F401
from support.registry import avro, record_schema, serving
from support.streaming import FIRST, STAGES, STILL_OPEN, Site, expected, readings

pytestmark = pytest.mark.usefixtures("own_network")


@pytest.mark.parametrize("reader", ["--kafka_reader=python", "--kafka_reader=kafkaio"])
def test_packed_avro_without_a_key_or_a_time_gives_the_same_alarms(tmp_path, monkeypatch, reader):
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")
    values, names = readings(360, 1), [name for sensors in STAGES.values() for name in sensors]
    schema = record_schema("Row", **dict.fromkeys(names, "double"))
    answer = json.dumps({"schema": json.dumps(schema)}).encode()
    status = 503
    with Broker(tmp_path / "kafka") as broker, serving(lambda *_: (status, answer)) as url:
        site = Site(broker, tmp_path)
        shared = {"topic": site.topics["mixer"], "format": {"type": "json", "time_from": "record"}}
        stages = [{"name": stage, "sensors": list(sensors)} | shared for stage, sensors in STAGES.items()]
        site.configure(stages=stages, kafka={"schema_registry": {"url": url}})
        rows = [gzip.compress(avro(1, schema, dict(zip(names, row, strict=True)))) for row in values]
        broker.send(site.topics["mixer"], rows, times=[(FIRST + n) * 1000 for n in range(len(rows))])
        wanted = expected(values[:-STILL_OPEN], "main")
        with Flink(tmp_path, "run", "plant.yaml", "--model", "plant.model", "--state", "state", "--", reader) as job:
            job.wait_for(lambda: "HTTP 503" in str(site.published().get("heartbeat")))
            site.command("pause", "--for", "0s", "--wait")
            status = 200
            job.wait_for(lambda: len(site.alarms()) >= len(wanted))
        assert site.alarms() == wanted != []
        assert site.rejects() == []
