"""A real schema registry, with a real broker."""

import json
import ssl
import subprocess

import pytest
import yaml

from stagewatch.transforms.core.settings import SchemaRegistry
from stagewatch.transforms.kafka.registry import RegistryAway, RegistryClient
from support import stagewatch
from support.broker import unique
from support.messages import T, metric, sparkplug, through, wire
from support.registry import Apicurio, avro, framed, record_schema, serving
from support.streaming import FIRST, STAGES, STILL_OPEN, Site, expected, readings


@pytest.fixture(scope="module")
def registry(tmp_path_factory):
    with Apicurio(tmp_path_factory.mktemp("registry")) as running:
        yield running


def test_each_kind_of_schema_is_read_with_what_it_refers_to(registry):
    part = record_schema("Part", x="double")
    registry.register("part", part)
    registry.register("part-proto", 'syntax = "proto3"; package mill; message Part { double x = 1; }', "PROTOBUF")
    proto = 'syntax = "proto3"; import "mill/part.proto"; message Whole { int64 at = 1; mill.Part A = 2; }'
    json_schema = {"$schema": "http://json-schema.org/draft-07/schema#", "type": "object"}
    avro_id = registry.register("whole", record_schema("Whole", at="long", A="Part"), Part="part")
    proto_id = registry.register("whole-proto", proto, "PROTOBUF", **{"mill/part.proto": "part-proto"})
    messages = [
        avro(avro_id, record_schema("Whole", at="long", A=part), {"at": T, "A": {"x": 1.0}}),
        framed(proto_id, b"\0" + wire(1, T) + wire(2, wire(1, 2.0))),
        framed(registry.register("whole-json", json_schema, "JSON"), json.dumps({"at": T, "A": {"x": 3}}).encode()),
        framed(9999, b""),
    ]
    settings = {"type": "json", "time_field": "at", "value_field": "x"}
    found, (reason,) = through(settings, messages, registry=RegistryClient(SchemaRegistry(registry.url)))
    assert found == [(0, "A", 1), (0, "A", 2), (0, "A", 3)]
    assert "the registry has no schemas/ids/9999" in reason


def test_a_job_waits_for_the_registry_through_a_restart_and_follows_a_new_schema(broker, registry, tmp_path):
    """The time is the record's, and the second schema has the same fields in another order."""
    values, names = readings(360, 1), [name for sensors in STAGES.values() for name in sensors]
    schemas = [record_schema("Row", **dict.fromkeys(order, "double")) for order in (names, names[::-1])]
    ids = [registry.register("rows", schema) for schema in schemas]
    away = True

    def relay(path, headers):
        return (503, b"") if away else (200, registry.ask(path))

    with Site(broker, tmp_path) as site, serving(relay) as url:
        shared = {"topic": site.topics["mixer"], "format": {"type": "json", "time_from": "record"}}
        stages = [{"name": stage, "sensors": list(sensors)} | shared for stage, sensors in STAGES.items()]
        site.configure(stages=stages, kafka={"schema_registry": {"url": url}})
        rows = [
            avro(ids[n // 180], schemas[n // 180], dict(zip(names, row, strict=True))) for n, row in enumerate(values)
        ]
        broker.send(site.topics["mixer"], rows, times=[(FIRST + n) * 1000 for n in range(len(rows))])
        job = site.start()
        job.says("HTTP 503")
        job.stop()
        job = site.start()
        job.wait_for(lambda: "HTTP 503" in job.get("/ready")[1])
        site.command("pause", "--for", "0s", "--wait")
        job.wait_for(lambda: "HTTP 503" in str(site.status("heartbeat")[-1]["problems"]))
        away = False
        wanted = expected(values[:-STILL_OPEN], "main")
        job.wait_for(lambda: len(site.alarms()) >= len(wanted))
        job.stop()
        assert site.alarms() == wanted != []
        assert site.rejects() == []


def test_an_id_that_no_registry_can_hold_costs_only_its_own_message(broker, registry, tmp_path):
    with Site(broker, tmp_path, kafka={"schema_registry": {"url": registry.url}}) as site:
        broker.send(site.topics["mixer"], [b"\0\x80\0\0\x01x", b"\0\xff\xff\xff\xffx"])
        site.send(values := readings(200), range(200))
        job = site.start()
        site.settle()
        assert (site.alarms(), job.metric("rejects_total", kind="malformed")) == (expected(values[:-STILL_OPEN]), 2)
        assert job.get("/health")[0] == 200


def test_init_drafts_a_live_topic(broker, registry):
    topic, schema = unique("gateway"), record_schema("Reading", tag="string", ts="long", value="double")
    schema_id = registry.register("readings", schema)
    broker.create(topic, partitions=2)
    for partition, tag in enumerate(["FLOW", "LEVEL"]):
        messages = [avro(schema_id, schema, {"tag": tag, "ts": T + 2000 * n, "value": n / 7}) for n in range(30)]
        broker.send(topic, messages, partition=partition)
    options = ["--set", f"bootstrap_servers={broker.address}", "--set", f"schema_registry.url={registry.url}"]
    plant = yaml.safe_load(stagewatch("init", "--topic", topic, *options).stdout)
    (stage,) = plant["stages"]
    assert (plant["period"], stage["topic"], sorted(stage["sensors"])) == ("2s", topic, ["FLOW", "LEVEL"])
    assert stage["format"] == {"type": "json", "time_field": "ts", "tag_field": "tag", "value_field": "value"}
    assert plant["kafka"] == {"bootstrap_servers": broker.address, "schema_registry": {"url": registry.url}}
    assert "has no topic absent" in stagewatch("init", "--topic", "absent", *options, status=2).stderr


def test_init_goes_back_for_sparkplugs_births(broker):
    broker.create(topic := unique("sparkplug"))
    key, birth = sparkplug("G/NBIRTH/n", T, metric(name="FLOW", alias=1, double=0.5))
    broker.send(topic, [birth], key)
    data = [sparkplug("G/NDATA/n", T + 1000 * n, metric(alias=1, double=n % 3 / 7)) for n in range(1, 5200)]
    broker.send(topic, [value for _, value in data], data[0][0])
    plant = yaml.safe_load(stagewatch("init", "--topic", topic, "--set", f"bootstrap_servers={broker.address}").stdout)
    assert (plant["period"], plant["stages"][0]["format"], plant["stages"][0]["sensors"]) == (
        "1s",
        "sparkplug",
        ["FLOW"],
    )


def test_https_trusts_only_the_named_authority(tmp_path):
    make = "openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out cert -subj /CN=registry"
    make += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(make.split(), cwd=tmp_path, check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "cert", tmp_path / "key")
    with serving(lambda *_: (200, b'{"schema": "int"}'), context) as url:
        assert RegistryClient(SchemaRegistry(url, ca_file=str(tmp_path / "cert")))("x") == b'{"schema": "int"}'
        with pytest.raises(RegistryAway, match="CERTIFICATE_VERIFY_FAILED"):
            RegistryClient(SchemaRegistry(url))("x")
