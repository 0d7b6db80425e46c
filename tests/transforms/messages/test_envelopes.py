"""Gzip, Kafka Connect, keys and record timestamps, for every format."""

import base64
import gzip
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import BAD
from stagewatch.transforms.messages.fields import MAX_MESSAGE_BYTES
from support.messages import GATEWAYS, NOON, T, through

DECIMAL = {"type": "bytes", "name": "org.apache.kafka.connect.data.Decimal", "parameters": {"scale": "2"}}
BY_KEY = {"type": "json", "tag_from_key": True, "time_from": "record"}


def connect(schema, payload):
    return json.dumps({"schema": schema, "payload": payload}).encode()


def encoded(data):
    return base64.b64encode(data).decode()


WRAPPERS = {
    "gzip": gzip.compress,
    "two gzip members": lambda data: gzip.compress(data[:9]) + gzip.compress(data[9:]),
    "bytes": lambda data: connect({"type": "bytes"}, encoded(data)),
    "gzip in bytes": lambda data: connect({"type": "bytes"}, encoded(gzip.compress(data))),
    "bytes in gzip": lambda data: gzip.compress(connect({"type": "bytes"}, encoded(data))),
    "bytes without a schema": lambda data: json.dumps(encoded(gzip.compress(data))).encode(),
}
TEXT_WRAPPERS = {
    "string": lambda data: connect({"type": "string"}, data.decode()),
    "string without a schema": lambda data: json.dumps(data.decode()).encode(),
}


@pytest.mark.parametrize("name", GATEWAYS)
def test_every_format_is_read_out_of_every_envelope(name):
    settings, write = GATEWAYS[name]
    ((key, value),) = write("x", "s", T, {"A": 1.5, "B": float("nan")}, True)
    for wrap in (WRAPPERS | ({} if name == "sparkplug" else TEXT_WRAPPERS)).values():
        assert through(settings, [(key, wrap(value))]) == ([(0, "A", 1.5), (0, "B", BAD)], [])


@pytest.mark.parametrize("name", GATEWAYS)
def test_every_format_can_take_the_records_time(name):
    settings, write = GATEWAYS[name]
    messages = write("x", "s", T, {"A": 1.5}, True) * 3
    found, (reason,) = through(settings | {"time_from": "record"}, messages, times=[T + 9000, T // 1000 + 10, -1])
    assert found == [(9000, "A", 1.5), (10_000, "A", 1.5)]
    assert "the Kafka record has no timestamp" in reason


def test_the_messages_time_falls_back_on_the_records_before_the_tags():
    message = {"A": {"Value": 1, "SourceTimestamp": NOON}}
    messages = [message, message, {"A": 1}]
    found, (reason,) = through({"type": "opcua", "time_from": "message"}, messages, times=[T + 9000, -1, -1])
    assert found == [(9000, "A", 1), (0, "A", 1)]
    assert "`time_from: message` is set, and neither" in reason


@pytest.mark.parametrize("paths", [{"time_field": "at"}, {"time_field": "payload.at", "values_field": "payload"}])
@pytest.mark.parametrize(("sent", "value"), [("BOI=", 12.5), ("+x4=", -12.5), (12.5, 12.5), ("", BAD), (None, BAD)])
def test_connects_decimals_are_read_by_paths_from_inside_or_outside_the_envelope(paths, sent, value):
    message = connect({"type": "struct", "fields": [DECIMAL | {"field": "A"}]}, {"A": sent, "at": T})
    assert through({"type": "json"} | paths, [message]) == ([(0, "A", value)], [])


def test_a_payload_field_of_the_messages_own_is_not_taken_for_the_envelopes():
    message = connect(None, {"payload": {"at": T, "A": 1}})
    settings = {"type": "json", "time_field": "payload.at", "values_field": "payload"}
    assert through(settings, [message, {"payload": {"at": T, "A": 2}}]) == ([(0, "A", 1), (0, "A", 2)], [])


@pytest.mark.parametrize(
    "key",
    [
        b"A",
        b'"A"',
        b'{"topic": "A", "id": "1"}',
        b"Struct{topic=A,id=1}",
        b'{"name": "A"}',
        connect({"type": "string"}, "A"),
        connect({"type": "struct", "fields": []}, {"id": 4, "topic": "A"}),
    ],
)
def test_a_key_is_read_as_connects_converters_write_it(key):
    assert through(BY_KEY, [(key, b"4.5")], times=[T]) == ([(0, "A", 4.5)], [])


@pytest.mark.parametrize(
    ("payload", "value"),
    [
        *((payload, 4.5) for payload in (b"4.5", b"+4.5\r\n", b'"4.5"', b'"NC41"', connect(DECIMAL, "AcI="))),
        (b"true", 1),
        *((payload, BAD) for payload in (b"null", b"nan", b"", b"sensor error")),
    ],
)
def test_a_bare_value(payload, value):
    assert through(BY_KEY, [(b"A", payload)], times=[T]) == ([(0, "A", value)], [])


def wrapped_often(data):
    for _ in range(7):
        data = gzip.compress(data)
    return data


@pytest.mark.parametrize(
    ("payload", "reason"),
    [
        (gzip.compress(bytes(MAX_MESSAGE_BYTES + 1)), "unpacks to over 8,388,608"),
        (gzip.compress(b" " * (5 << 20)) * 2, "unpacks to over 8,388,608"),
        (gzip.compress(b"[" * 40 + b"]" * 40), "nested more than 32"),
        (connect({"type": "string"}, "[" * 40 + "]" * 40), "nested more than 32"),
        (gzip.compress(b"{}")[:-3], "cut short"),
        (wrapped_often(b"{}"), "more than 6 envelopes"),
        (b"\0\0\0\0\x07data", "schema id 7; name the registry in `kafka.schema_registry`"),
    ],
    ids=range(7),
)
def test_the_limits_hold_after_unpacking(payload, reason):
    assert reason in through("native", [payload])[1][0]


scalars = st.none() | st.integers() | st.floats() | st.sampled_from(["bytes", "struct", "map", "array", "BOI=", "A", T])
keys = st.sampled_from(
    ["type", "fields", "field", "items", "values", "name", "parameters", "scale", "A", "at", "topic"]
)
anything = st.recursive(
    scalars | st.just(DECIMAL), lambda inner: st.lists(inner, max_size=3) | st.dictionaries(keys, inner), max_leaves=8
)
typed = st.builds(dict.__or__, st.dictionaries(keys, anything, max_size=3), st.fixed_dictionaries({"type": scalars}))


@given(st.lists(st.tuples(st.builds(connect, typed, anything), st.builds(connect, typed, anything)), max_size=4))
def test_no_envelope_around_a_key_or_a_value_makes_the_decoder_raise(messages):
    for settings in (
        BY_KEY,
        "sparkplug",
        "influx",
        {"type": "json", "time_field": "payload.at", "line_from_key": True},
    ):
        found, reasons = through(settings, messages, times=[T] * len(messages))
        assert len(found) + len(reasons) <= 2 * len(messages)


@pytest.mark.parametrize("between", [b"", b"\n", b"\r\n"])
@pytest.mark.parametrize("name", ["kepware", "telegraf", "opcua", "json"])
def test_a_message_may_hold_several_objects_and_end_in_a_nul(name, between):
    settings, write = GATEWAYS[name]
    first, second = (write("x", "s", T + 1000 * n, {"A": n}, True)[0][1] for n in (0, 1))
    if name == "telegraf":
        first, second = (json.dumps(json.loads(each)["metrics"][0]).encode() for each in (first, second))
    assert through(settings, [first + between + second + b"\0"]) == ([(0, "A", 0), (1000, "A", 1)], [])
    assert "not JSON" in through(settings, [first + between + second[:-1]])[1][0]


def test_line_protocol_and_a_key_in_base64_without_a_schema():
    line, key = (json.dumps(encoded(text.encode())).encode() for text in (f"m A=1.5 {T}", "mill/mixer/flow/A"))
    assert through("influx", [line]) == ([(0, "A", 1.5)], [])
    settings = BY_KEY | {"tag_pattern": "mill/mixer/flow/{sensor}"}
    assert through(settings, [(key, b"True\0")], times=[T]) == ([(0, "A", 1)], [])


def test_a_decimal_that_carries_its_own_scale():
    schema = {"type": "struct", "name": "io.debezium.data.VariableScaleDecimal"}
    message = connect(schema, {"scale": 3, "value": encoded((-1234).to_bytes(2, signed=True))})
    assert through(BY_KEY, [(b"A", message)], times=[T]) == ([(0, "A", -1.234)], [])
