import base64
import gzip
import json
import struct
import zlib

import pytest

from stagewatch.charts.core.arrays import BAD
from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.charts.core.packing import pack
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.settings import Feed, Format
from support.messages import batch, decode, metric, samples, sparkplug, wire

T = 1_767_268_800_000
PLANT = Layout("p", 1000, (Stage("s", (Sensor("A"), Sensor("B"))),))
FEEDS = [Feed("s", "t", "sparkplug")]
NODE_BIRTH = sparkplug("G/NBIRTH/n", T, metric(name="bdSeq", long=4), metric(name="Node Control/Rebirth", boolean=0))


def birth(time=T, device="d", alias=1, name="A"):
    other = metric(name="Other", alias=99, double=0.0)
    return sparkplug(f"G/DBIRTH/n/{device}", time, metric(name=name, alias=alias, datatype=10, double=1.0), other)


def data(time, value, device="d", alias=1):
    return sparkplug(f"G/DDATA/n/{device}", time, metric(alias=alias, double=value), metric(alias=99, double=0.0))


def will(session):
    return sparkplug("G/NDEATH/n", T - 60_000, metric(name="bdSeq", long=session))


def read(*messages, feeds=FEEDS):
    """[(milliseconds after T, sensor, value)]."""
    found, reasons = decode(PLANT, feeds, messages)
    assert not reasons
    return [(time - T, sensor, value) for _, time, sensor, value in found]


def test_a_birth_names_the_aliases_and_a_rebirth_renames_them():
    messages = [NODE_BIRTH, birth(), data(T + 1000, 2.0), birth(T + 2000, name="B"), data(T + 3000, 3.0)]
    assert read(*messages) == [(0, "A", 1), (1000, "A", 2), (2000, "B", 1), (3000, "B", 3)]


def test_data_before_any_birth_on_its_partition_is_rejected_with_the_cure():
    decoder = Decoder(PLANT, FEEDS)
    decoder.decode(batch([birth()], partition=1))
    readings, (reject,) = decoder.decode(batch([data(T, 2.0)], partition=0))
    assert not readings
    assert "alias 1 is unknown, as no birth of G/n/d has been read" in reject.reason


def test_devices_tell_equal_names_apart_or_name_the_line():
    messages = [birth(device="pump", name="T"), birth(device="fan", name="T"), data(T + 1000, 2.0, "fan")]
    feeds = [Feed("s", "t", Format("sparkplug", tags={"A": "pump/T", "B": "G/n/fan/T"}))]
    assert read(*messages, feeds=feeds) == [(0, "A", 1), (0, "B", 1), (1000, "B", 2)]
    feeds = [Feed("s", "t", Format("sparkplug", tags={"A": "T"}, line_field="device"))]
    assert [line for line, *_ in decode(PLANT, feeds, messages)[0]] == ["pump", "fan", "fan"]


@pytest.mark.parametrize(
    ("datatype", "parts", "value"),
    [
        (1, {"int": 0xFF}, -1),
        (1, {"int": 0xFFFFFFFE}, -2),
        (2, {"int": 0x8000}, -32768),
        (3, {"int": 0xFFFFFFFD}, -3),
        (4, {"long": -4}, -4),
        (7, {"int": 0xFFFFFFFF}, 4294967295),
        (0, {"int": 0xFFFFFFFF}, BAD),
        (9, {"single": 1.25}, 1.25),
        (10, {"double": float("nan")}, BAD),
        (10, {"double": 0.0, "null": 1}, BAD),
        (10, {"double": 5.0, "quality": 192}, 5),
        (10, {"double": 5.0, "quality": 203}, 5),
        (10, {"double": 5.0, "quality": 0}, BAD),
        (10, {"double": 5.0, "quality": 500}, BAD),
        (11, {"boolean": 1}, 1),
        (12, {"string": "2.5"}, 2.5),
        (12, {"string": "Off"}, BAD),
    ],
)
def test_values_follow_the_births_data_type_and_their_quality(datatype, parts, value):
    born = sparkplug("G/NBIRTH/n", T, metric(name="A", alias=0, datatype=datatype, null=1))
    assert read(born, sparkplug("G/NDATA/n", T + 1000, metric(alias=0, **parts)))[1] == (1000, "A", value)


def test_data_keeps_each_metrics_time_and_a_birth_counts_from_when_it_is_sent():
    old = metric(name="A", timestamp=T - 9000, double=1.0)
    assert read(sparkplug("G/NBIRTH/n", T, old), sparkplug("G/NDATA/n", T, old)) == [(0, "A", 1), (-9000, "A", 1)]


def test_a_will_turns_all_the_nodes_tags_bad_from_the_next_step():
    messages = [NODE_BIRTH, birth(), birth(device="e", name="B"), data(T + 3000, 2.0), will(4)]
    assert read(*messages)[3:] == [(3500, "A", BAD), (3500, "B", BAD)]


def test_a_devices_death_touches_its_own_tags_only():
    messages = [birth(), birth(device="e", name="B"), sparkplug("G/DDEATH/n/e", T + 7000)]
    assert read(*messages)[2:] == [(7000, "B", BAD)]


def test_the_will_of_an_earlier_connection_is_ignored():
    assert read(NODE_BIRTH, birth(), will(3)) == [(0, "A", 1)]


def test_a_rebirth_within_the_step_still_comes_after_the_death():
    assert read(NODE_BIRTH, birth(), will(4), birth(T + 100)) == [(0, "A", 1), (500, "A", BAD), (501, "A", 1)]


def test_a_death_after_a_restart_still_knows_its_tags():
    first = Decoder(PLANT, FEEDS)
    first.decode(batch([NODE_BIRTH, birth()]))
    readings, _ = Decoder(PLANT, FEEDS, first.state()).decode(batch([will(3), will(4)]))
    assert samples(PLANT, readings) == [("main", T + 500, "A", BAD)]


def test_commands_and_host_states_are_no_readings():
    command = sparkplug("G/DCMD/n/d", T, metric(name="A", double=5.0))
    assert read(command, (b"spBv1.0/STATE/scada", b'{"online": true}'), (b"STATE/scada", b"ONLINE")) == []


def test_without_keys_a_partition_is_one_edge_node():
    assert read(birth()[1], data(T + 1000, 2.0)[1]) == [(0, "A", 1), (1000, "A", 2)]


def test_members_of_a_template_are_named_by_their_path():
    def pump(value, **parts):
        return metric(alias=5, template=metric(name="Flow", double=value), **parts)

    messages = [sparkplug("G/NBIRTH/n", T, pump(1.0, name="Pump")), sparkplug("G/NDATA/n", T + 1000, pump(2.0))]
    feeds = [Feed("s", "t", Format("sparkplug", tags={"A": "Pump/Flow"}))]
    assert read(*messages, feeds=feeds) == [(0, "A", 1), (1000, "A", 2)]


@pytest.mark.parametrize("compress", [zlib.compress, gzip.compress])
def test_compressed_payloads_are_unpacked_up_to_the_limit(compress):
    key, value = birth()
    assert read((key, wire(4, "SPBV1.0_COMPRESSED") + wire(5, compress(value)))) == [(0, "A", 1)]
    huge = wire(4, "SPBV1.0_COMPRESSED") + wire(5, compress(bytes(9 << 20)))
    assert "unpacks to over" in decode(PLANT, FEEDS, [(key, huge)])[1][0]


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "neither a timestamp nor metrics"),
        (b'{"time": 1}', "not a Sparkplug B payload"),
        ((b"spBv1.0/G/DDATA/n", birth()[1]), "is not a topic such as"),
        (sparkplug("G/NDATA/n", T, metric(double=1.0)), "neither a name nor an alias"),
        (sparkplug("G/NDATA/n", None, metric(name="A", double=1.0)), "the timestamp is missing"),
    ],
)
def test_what_is_not_sparkplug_is_rejected(message, reason):
    assert reason in decode(PLANT, FEEDS, [message])[1][0]


@pytest.mark.parametrize(
    "spell",
    [
        '"{}"'.format,
        '{{"topic": "{}", "id": "1"}}'.format,
        '{{"schema": {{"type": "string"}}, "payload": "{}"}}'.format,
        '{{"qos": 1, "from": "{}"}}'.format,
        "Struct{{topic={},id=1}}".format,
        "site/{}".format,
        lambda topic: json.dumps(topic).replace("/", "\\/"),
        lambda topic: topic.replace("/", "."),
        lambda key: f"Struct{{source={key},id={len(key)}}}",
        lambda key: json.dumps({"source": key, "id": 1}).replace("/", "\\/"),
        lambda key: json.dumps(base64.b64encode(key.encode()).decode()),
    ],
)
def test_a_key_in_any_wrapping_keeps_devices_and_commands_apart(spell):
    command = sparkplug("G/DCMD/n/d", T + 2000, metric(alias=1, double=99.0))
    messages = [birth(), birth(device="e", name="B"), data(T + 1000, 2.0), command]
    assert read(*[(spell(key.decode()).encode(), value) for key, value in messages])[2:] == [(1000, "A", 2)]


def test_other_keys_name_their_edge_nodes_or_are_new_with_each_message():
    messages = [birth()[1], birth(name="B")[1], data(T + 1000, 2.0)[1]]
    assert read(*zip([b"one", b"two", b"one"], messages, strict=True))[2:] == [(1000, "A", 2)]
    assert read(*zip([b"1", b"2", b"3"], messages, strict=True))[2:] == [(1000, "B", 2)]


def test_without_keys_a_rebirth_takes_an_alias_away_from_a_watched_metric():
    messages = [birth()[1], birth(T + 1000, name="Unwatched")[1], data(T + 2000, 950.0)[1]]
    assert decode(PLANT, FEEDS, messages)[0] == [("main", T, "A", 1)]


def test_a_nodes_rebirth_ends_its_devices_aliases():
    assert "no birth of G/n/d" in decode(PLANT, FEEDS, [NODE_BIRTH, birth(), NODE_BIRTH, data(T + 1000, 2.0)])[1][0]


def test_a_death_follows_the_greatest_stamp():
    metrics = metric(name="A", timestamp=T + 7000, double=1.0), metric(name="B", timestamp=T + 2000, double=2.0)
    older = sparkplug("G/NDATA/n", T, metric(name="B", timestamp=T + 3000, double=2.0))
    assert read(NODE_BIRTH, sparkplug("G/NDATA/n", T, *metrics), older, will(4))[3:] == [
        (7500, "A", BAD),
        (7500, "B", BAD),
    ]


def test_stamps_may_be_in_seconds():
    assert read(birth(T // 1000), sparkplug("G/DDEATH/n/d", T // 1000 + 7)) == [(0, "A", 1), (7000, "A", BAD)]


@pytest.mark.parametrize("spoil", [{"quality": 500}, {"null": 1}])
@pytest.mark.parametrize("members", [metric(name="Flow", double=2.0), b"", None])
@pytest.mark.parametrize("tag", ["Pump/Flow", "Pump.Flow"])
def test_a_stale_template_makes_its_members_bad_whether_or_not_it_lists_them(spoil, members, tag):
    born = sparkplug("G/NBIRTH/n", T, metric(name="Pump", alias=5, template=metric(name="Flow", double=1.0)))
    stale = sparkplug(
        "G/NDATA/n", T + 1000, metric(alias=5, **spoil, **({} if members is None else {"template": members}))
    )
    assert read(born, stale, feeds=[Feed("s", "t", Format("sparkplug", tags={"A": tag}))]) == [
        (0, "A", 1),
        (1000, "A", BAD),
    ]


@pytest.mark.parametrize(
    ("datatype", "packed", "value"),
    [
        (23, struct.pack("<2h", 1, -300), -300),
        (28, struct.pack("<2I", 1, 4_000_000_000), 4_000_000_000),
        (31, struct.pack("<2d", 1, 2.5), 2.5),
        (31, struct.pack("<d", 1), BAD),
        (31, b"123", BAD),
        (32, b"\x02\0\0\0\x40", 1),
        (33, b"1\x002.5\0", 2.5),
    ],
)
def test_an_array_is_unpacked_by_the_births_data_type(datatype, packed, value):
    born = sparkplug("G/NBIRTH/n", T, metric(name="Zones", alias=1, datatype=datatype, null=1))
    feeds = [Feed("s", "t", Format("sparkplug", tags={"A": "Zones[1]"}))]
    assert read(born, sparkplug("G/NDATA/n", T + 1000, metric(alias=1, bytes=packed)), feeds=feeds)[1] == (
        1000,
        "A",
        value,
    )


def test_a_bad_quality_from_the_past_is_no_news():
    assert read(birth(), sparkplug("G/DDATA/n/d", T, metric(alias=1, timestamp=T - 9000, historical=1, null=1))) == [
        (0, "A", 1)
    ]


def test_the_first_releases_aliases_are_still_known():
    device = {"born": True, "aliases": {"1": "A"}, "datatypes": {"A": 10}, "line": "main"}
    state = pack(
        "decoder state", 1, {"t": {"0": {"nodes": {"G/n": {"devices": {"d": device}}}, "latest": {"main": T}}}}, {}
    )
    readings, _ = Decoder(PLANT, FEEDS, state).decode(batch([data(T + 1000, 2.0)]))
    assert samples(PLANT, readings) == [("main", T + 1000, "A", 2)]


def test_members_may_be_sent_by_aliases_that_two_instances_share():
    def pump(alias, value, *names):
        member = metric(alias=7, int=value, **({"name": "Rate", "datatype": 3} if names else {}))
        return metric(alias=alias, template=member, **({"name": names[0]} if names else {}))

    born = sparkplug("G/NBIRTH/n", T, pump(1, 1, "P"), pump(2, 2, "Q"))
    feeds = [Feed("s", "t", Format("sparkplug", tags={"A": "P/Rate", "B": "Q.Rate"}))]
    assert read(born, sparkplug("G/NDATA/n", T + 1000, pump(2, 0xFFFFFFFD)), feeds=feeds)[2:] == [(1000, "B", -3)]


def test_a_sensor_that_is_added_later_needs_no_new_birth():
    first = Decoder(Layout("p", 1000, (Stage("s", (Sensor("A"),)),)), FEEDS)
    metrics = metric(name="A", alias=1, double=1.0), metric(name="B", alias=2, datatype=3, int=1)
    first.decode(batch([sparkplug("G/NBIRTH/n", T, *metrics)]))
    later = batch([sparkplug("G/NDATA/n", T + 1000, metric(alias=2, int=0xFFFFFFFD))])
    assert samples(PLANT, Decoder(PLANT, FEEDS, first.state()).decode(later).readings) == [("main", T + 1000, "B", -3)]


def test_an_alias_that_an_earlier_release_did_not_keep_is_reported_once_and_the_others_are_read():
    device = {"born": True, "aliases": {"1": "A"}, "datatypes": {"A": 10}, "line": "main"}
    state = pack("decoder state", 2, {"t": {"0": {"nodes": {"G/n": {"devices": {"d": device}}}}}}, {})
    readings, (reject,) = Decoder(PLANT, FEEDS, state).decode(batch([data(T, 2.0), data(T + 1000, 3.0)]))
    assert [value for *_, value in samples(PLANT, readings)] == [2, 3]
    assert "alias 99 is not known from the last birth of G/n/d" in reject.reason
