"""Avro, JSON and Protocol Buffers behind a registry. tests/system/test_registry.py has a real one."""

import base64
import datetime
import json
import pickle
from decimal import Decimal
from functools import cache

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Sensor
from stagewatch.charts.core.states import state_code
from stagewatch.transforms.core.settings import SchemaRegistry
from stagewatch.transforms.kafka import registry
from stagewatch.transforms.kafka.registry import RegistryAway, RegistryClient
from stagewatch.transforms.messages.envelopes.avro import AvroSchema
from stagewatch.transforms.messages.envelopes.protobuf import ProtobufSchema
from stagewatch.transforms.messages.fields import BadMessage
from support.messages import NOON, T, through, varint, wire
from support.registry import avro, framed, record_schema, serving

WIDE = {"type": "json", "time_field": "at"}
MICROS = {"type": "long", "logicalType": "timestamp-micros"}
CENTS = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
PROTO = """syntax = "proto3"; package mill;
import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
import "confluent/meta.proto"; import "confluent/type/decimal.proto";
message Other { string note = 1; }
message Outer {
  message Reading {
    enum Valve { SHUT = 0; AJAR = 5; }
    google.protobuf.Timestamp at = 1;
    double A = 2;
    optional double B = 3;
    google.protobuf.DoubleValue C = 4;
    confluent.type.Decimal D = 5 [(confluent.field_meta) = {params: [{key: "scale", value: "2"}]}];
    Valve E = 6;
    oneof F { double real = 7; int64 whole = 8; }
    map<string, double> more = 9;
    repeated double zones = 10;
    Reading inner = 11;
  }
}"""
READING = b"\x04\x02\x00"  # the indexes [1, 0]


def holding(*schemas, kind="AVRO"):
    """A registry with these under the ids 1, 2 and so on."""
    texts = [schema if isinstance(schema, str) else json.dumps(schema) for schema in schemas]
    answers = {
        f"schemas/ids/{n}": json.dumps({"schema": t, "schemaType": kind}).encode() for n, t in enumerate(texts, 1)
    }
    return lambda path: answers.get(path.partition("?")[0])


def test_each_avro_message_is_read_by_its_own_schema_which_is_fetched_once():
    old, new = record_schema("R", at="long", A="double"), record_schema("R", B=["null", CENTS], A="int", at=MICROS)
    noon, asked = datetime.datetime.fromisoformat(NOON), []
    messages = [avro(1, old, {"at": T, "A": 1.5}), avro(2, new, {"at": noon, "A": 2, "B": Decimal("-3.25")})]
    messages += [avro(2, new, {"at": noon, "A": 3, "B": None}), framed(9, b""), framed(9, b"")]
    found, reasons = through(WIDE, messages, registry=lambda path: asked.append(path) or holding(old, new)(path))
    assert [sample[1:] for sample in found] == [("A", 1.5), ("A", 2), ("B", -3.25), ("A", 3), ("B", BAD)]
    assert {sample[0] for sample in found} == {0}
    assert reasons == ["the schema with the id 9 cannot be used: the registry has no schemas/ids/9"] * 2
    assert asked == [f"schemas/ids/{number}?subject=t-value" for number in (1, 2, 9)]


def test_a_gateways_json_and_its_key_may_be_avro_strings():
    message = avro(1, "string", "A"), avro(1, "string", json.dumps({"v": 1, "at": T}))
    settings = WIDE | {"tag_from_key": True, "value_field": "v"}
    assert through(settings, [message], registry=holding('"string"')) == ([(0, "A", 1)], [])


def test_json_behind_a_registry_is_read_in_any_format():
    message = framed(1, json.dumps({"time": T, "values": {"A": 1}}).encode())
    assert through("native", [message], registry=holding("{}", kind="JSON")) == ([(0, "A", 1)], [])


@pytest.mark.parametrize(
    ("field", "sent", "value"),
    [
        ({"type": "int", "default": None}, 2, 2),
        ({"type": ["null", "int"], "default": "none"}, 2, 2),
        ({"type": {"type": "enum", "name": "E", "symbols": ["X"], "default": "Y"}}, "X", BAD),
        ({"type": MICROS}, 2**63 - 1, BAD),
        ({"type": {"type": "int", "logicalType": "date"}}, 2**31 - 1, BAD),
        ({"type": {"type": "int", "logicalType": "time-millis"}}, -5, -5),
        ({"type": {"type": "int", "logicalType": "decimal"}}, 7, 7),
        ({"type": {"type": "string", "logicalType": "uuid"}}, "no uuid", BAD),
        ({"type": {"type": "bytes", "logicalType": "decimal", "scale": "2"}}, b"\x01", BAD),
        ({"type": CENTS | {"precision": 1}}, b"\x04\xe2", 12.5),
    ],
)
def test_an_invalid_default_or_logical_type_touches_its_own_field_alone(field, sent, value):
    schema = record_schema("R", at="long", A="double", B="null")
    schema["fields"][2] |= field
    drop = ("default", "logicalType")
    plain = json.loads(json.dumps(schema), object_hook=lambda part: {k: part[k] for k in part if k not in drop})
    message = avro(1, plain, {"at": T, "A": 1.5, "B": sent})
    assert through(WIDE, [message], registry=holding(schema)) == ([(0, "A", 1.5), (0, "B", value)], [])


ENTRY = "repeated MoreEntry more = 3; message MoreEntry { option map_entry = true; string key = 1; double value = 2; }"
FIELDS = "int64 at = 1; double A = 2;"


@pytest.mark.parametrize(
    ("text", "indexes"),
    [
        (f"message R {{ {FIELDS} {ENTRY} }}", b"\0"),
        (f"message O {{ map<string, int32> m = 1; message R {{ {FIELDS} {ENTRY} }} }}", b"\x04\0\0"),
        (f"message O {{ {ENTRY} message R {{ {FIELDS} map<string, double> more = 3; }} }}", b"\x04\0\x02"),
        (f'import "google/type/money.proto"; message R {{ {FIELDS} {ENTRY} google.type.Money cost = 4; }}', b"\0"),
    ],
    ids=["entries", "after a map", "after its entry", "google's types"],
)
def test_protobuf_is_read_as_confluents_registry_writes_it(text, indexes):
    message = framed(1, indexes + wire(1, T) + wire(2, 1.5) + wire(3, wire(1, "B") + wire(2, 8.0)))
    schemas = holding(f'syntax = "proto3"; {text}', kind="PROTOBUF")
    assert through(WIDE | {"tags": {"B": "more.B"}}, [message], registry=schemas) == ([(0, "A", 1.5), (0, "B", 8)], [])


def doubling(depth):
    inner = record_schema("R0", a="null")
    for level in range(1, depth):
        inner = record_schema(f"R{level}", a=inner, b=f"R{level - 1}")
    return inner


@pytest.mark.parametrize(
    ("schema", "data", "reason"),
    [
        (record_schema("R", next=["null", "R"]), b"\x02" * 40 + b"\0", "nested more than 32"),
        (record_schema("R", next=["null", "R"]), b"\x02" * 1_000_000, "does not fit"),
        ({"type": "array", "items": "null"}, varint(2**60), "items that take no bytes"),
        (doubling(30), b"", "values that take no bytes"),
        ({"type": "array", "items": "int"}, varint(2**60), "does not fit"),
        ({"type": "string"}, varint(2**60), "does not fit"),
        ({"type": "int"}, b"\x02\x02", "1 bytes are left over"),
        ({"type": "nonsense"}, b"", "not an Avro schema"),
    ],
    ids=range(8),
)
def test_avro_that_would_never_end_is_rejected(schema, data, reason):
    assert reason in through(WIDE, [framed(1, data)], registry=holding(schema))[1][0]


def test_protobuf_gives_zeros_that_are_not_sent_and_leaves_out_what_is_optional():
    at = wire(1, wire(1, T // 1000) + wire(2, 250_000_000))
    full = wire(2, 1.5) + wire(3, 0.0) + wire(4, b"") + wire(5, wire(1, b"\x04\xe2") + wire(3, 2)) + wire(6, 5)
    full += wire(8, 7) + wire(9, wire(1, "G") + wire(2, 8.0)) + wire(10, 1.0) + wire(10, 9.0)
    messages = [framed(1, READING + at + full), framed(1, READING + at), framed(1, b"\x02\x08")]
    settings = WIDE | {"tags": {"G": "more.G", "H": "zones[1]"}}
    found, (reason,) = through(settings, messages, "ABCDEFGH", registry=holding(PROTO, kind="PROTOBUF"))
    assert found[:8] == [
        (250, name, value) for name, value in zip("ABCDEFGH", [1.5, 0, 0, 12.5, 5, 7, 8, 9], strict=True)
    ]
    assert [sample[1:] for sample in found[8:]] == [("A", 0), ("E", 0), ("F", BAD), ("H", BAD)]
    assert "no message type at the indexes [4]" in reason


@pytest.mark.parametrize(
    ("text", "references", "reason"),
    [("message {", {}, "protoc refuses it"), ('import "../a.proto";', {"../a.proto": ""}, "no plain file name")],
)
def test_a_protobuf_schema_that_cannot_be_compiled_says_why(text, references, reason):
    with pytest.raises(BadMessage, match=reason):
        ProtobufSchema(text, references)


@cache
def fuzzed():
    schema = record_schema(
        "R", at=MICROS, A=["null", CENTS], B={"type": "map", "values": {"type": "array", "items": "R"}}
    )
    sound = avro(1, schema, {"at": T, "A": Decimal(1), "B": {"x": [{"at": T, "A": None, "B": {}}]}})[5:]
    nested = READING + wire(11, wire(11, wire(2, 1.0))) + wire(9, wire(1, "G")) + wire(5, wire(1, b"\x01") + wire(3, 2))
    return (AvroSchema(json.dumps(schema), {}), sound), (ProtobufSchema(PROTO, {}), nested)


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 2), st.binary(max_size=6)), min_size=10, max_size=20))
def test_damage_gives_a_record_or_a_reject(damages):
    for schema, data in fuzzed():
        for start, length, other in damages:
            try:
                assert isinstance(schema.decode(data[:start] + other + data[start + length :]), dict)
            except BadMessage as error:
                assert len(str(error)) < 400


def test_an_enumeration_is_its_word_where_the_sensor_lists_it():
    message = framed(1, READING + wire(1, wire(1, T // 1000)) + wire(6, 5))
    sensor = Sensor("E", kind="state", states=("shut", "ajar"))
    ((_, _, value),), _ = through(WIDE, [message], [sensor], registry=holding(PROTO, kind="PROTOBUF"))
    assert value == state_code("Ajar")


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (503, b"", "HTTP 503"),
        (401, b"{}", "refuses the login"),
        (404, b'{"error_code": 404}', "check its `url`"),
        (200, b"<html>", "no schema"),
    ],
)
def test_the_client_waits_for_anything_but_a_schema_or_word_that_there_is_none(status, body, cause, monkeypatch):
    monkeypatch.setattr(registry, "_RETRY_SECONDS", 0)
    answers = [(status, body)] * 3 + [(200, b'{"schema": "int"}'), (404, b'{"error_code": 40403}')]
    with serving(lambda path, _: (status, body) if "types" in path else answers.pop(0)) as url:
        with pytest.raises(RegistryAway, match=cause):
            RegistryClient(SchemaRegistry(url))("schemas/ids/1")
        patient = RegistryClient(SchemaRegistry(url), registry.always)
        assert [patient("schemas/ids/1"), patient("schemas/ids/2")] == [b'{"schema": "int"}', None]


@pytest.mark.parametrize(("status", "body"), [(404, b'{"error_code": 0}'), (404, b""), (422, b"{}")])
def test_any_refusal_of_one_schema_by_a_registry_that_works_is_no_outage(status, body):
    with serving(lambda path, _: (200, b'["AVRO"]') if path == "/schemas/types" else (status, body)) as url:
        _, (reason,) = through(WIDE, [framed(7, b"")], registry=RegistryClient(SchemaRegistry(url)))
    assert "the registry has no schemas/ids/7" in reason


def test_an_id_is_signed_so_that_no_registry_is_asked_for_one_with_the_top_bit():
    messages = [b"\x00\x80\x00\x00\x01abc", (b"\x00\x80abc", json.dumps({"at": T, "A": 1}).encode())]
    found, (reason,) = through(WIDE, messages, registry=pytest.fail)
    assert found == [(0, "A", 1)]
    assert "-2147483647, which is no schema's id" in reason


def test_each_subject_has_its_own_ids_and_references_may_be_retired():
    reference = {"name": "Part", "subject": ":.site:part", "version": 3}
    answers = {
        "schemas/ids/1?subject=t-key": {"schema": "string"},
        "schemas/ids/1?subject=t-value": {"schema": '["Part"]', "references": [reference]},
        "subjects/%3A.site%3Apart/versions/3?deleted=true": {
            "schema": json.dumps(record_schema("Part", at="long", v="int"))
        },
    }
    message = avro(1, "string", "A"), avro(1, [record_schema("Part", at="long", v="int")], {"at": T, "v": 4})
    settings = WIDE | {"tag_from_key": True, "value_field": "v"}
    assert through(settings, [message], registry=lambda path: json.dumps(answers[path]).encode()) == ([(0, "A", 4)], [])


def test_the_password_is_sent_and_travels_to_workers_only_when_asked(monkeypatch):
    monkeypatch.setenv("SECRET", "hunter2")
    with serving(lambda path, headers: (200, json.dumps({"schema": headers["Authorization"]}).encode())) as url:
        settings = SchemaRegistry(f"{url}/", "me", password_env="SECRET")
        plain, carrying = (pickle.dumps(RegistryClient(settings, carry_password=carry)) for carry in (False, True))
        assert b"hunter2" not in plain
        assert base64.b64encode(b"me:hunter2") in pickle.loads(plain)("x")
        monkeypatch.delenv("SECRET")
        assert base64.b64encode(b"me:hunter2") in pickle.loads(carrying)("x")


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"url": "registry:8081"}, "write an address"),
        ({"url": "http://me:hunter2@127.0.0.1"}, "not in the url"),
        ({"url": "http://127.0.0.1", "username": "me"}, "goes together"),
        ({"url": "https://127.0.0.1", "ca_file": __file__}, "cannot be used"),
    ],
)
def test_wrong_settings_are_refused_before_anything_connects(settings, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        RegistryClient(SchemaRegistry(**settings))
    assert "hunter2" not in str(refusal.value)
