"""The parts of `bridge` that need no server."""

import shutil
import sqlite3

import pytest
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.bridge.job import server_of
from stagewatch.pipeline.jobs.bridge.opcua.sampler import Sampler, TagReading
from stagewatch.pipeline.jobs.bridge.rebirths import Rebirths, named_nodes
from stagewatch.pipeline.jobs.bridge.spool import SpooledMessage, SpoolFull, open_spool
from stagewatch.pipeline.plant_file.load import parse_plant
from support import ROOT
from support.messages import wire

MESSAGES = [SpooledMessage("readings", b"key", b"\xff%d" % number, number) for number in range(5)]
READINGS = st.lists(st.tuples(st.integers(0, 2), st.integers(-30, 200), st.none() | st.integers(0, 9)), max_size=20)


def test_the_spool_keeps_its_order_its_size_and_its_notes_over_a_restart(tmp_path):
    with open_spool(tmp_path, "mill", 1000) as spool:
        spool.add(MESSAGES, reached=7)
        spool.remove(spool.oldest(2 * MESSAGES[0].size))
        size = spool.size
    with open_spool(tmp_path, "mill", size) as spool:
        with pytest.raises(SpoolFull):
            spool.add(MESSAGES, reached=8)
        assert (spool.oldest(1000), spool.waiting, spool.size, spool.note("reached")) == (MESSAGES[2:], 3, size, 7)


def test_a_spool_of_the_first_version_opens(tmp_path):
    shutil.copy(ROOT / "tests/stored/bridge-1/bridge.sqlite", tmp_path)
    with open_spool(tmp_path, "mill", 1000) as spool:
        assert (spool.oldest(1000), spool.note("reached"), spool.note("nodes")) == (MESSAGES, 7, ["Mill/edge"])


def test_a_spool_that_is_in_use_another_plants_newer_or_damaged_is_refused(tmp_path):
    def refuses(cause, plant="mill"):
        with pytest.raises(InputError, match=cause), open_spool(tmp_path, plant, 1):
            pass

    with open_spool(tmp_path, "mill", 1):
        refuses("another `bridge` is running")
    refuses("another plant's", "kiln")
    database = sqlite3.connect(tmp_path / "bridge.sqlite")
    database.execute("PRAGMA user_version = 2")
    database.close()
    refuses("format version 2")
    (tmp_path / "bridge.sqlite").write_bytes(b"x" * 5000)
    refuses("if it is damaged")


@given(READINGS, st.lists(st.integers(0, 20)), st.none() | st.integers(0, 5))
def test_a_step_has_each_tags_latest_reading_however_the_time_is_cut(readings, cuts, longest_pause):
    def at(step):
        return {tag: value for tag, time, value in sorted(readings, key=lambda each: each[1]) if time < 10 * step + 5}

    sampler, found = Sampler(10, 0), []
    for tag, time, value in readings:
        sampler.add(tag, TagReading(time, value))
    for end in sorted([*cuts, 21]):
        steps = sampler.every_step(end) if longest_pause is None else sampler.recorded_steps(end, longest_pause)
        found += [(step, {tag: reading.value for tag, reading in held.items()}) for step, held in steps]
    alive = {(time + 5) // 10 for _, time, _ in readings if time >= -5}
    kept = [
        step
        for step in range(21)
        if longest_pause is None or any(a <= step <= b <= a + longest_pause + 1 for a in alive for b in alive)
    ]
    assert found == [(step, at(step)) for step in kept]


BORN = "NBIRTH 0, DBIRTH 1, "


@pytest.mark.parametrize(
    ("story", "asked_at"),
    [
        (BORN + "DDATA 2, NDATA 3, wait 60", []),
        (BORN + ", ".join(f"DDATA {number % 256}" for number in range(2, 600)) + ", wait 60", []),
        (BORN + "DDATA 2, DDATA 2, NCMD 9, NDEATH 0, DDATA 3, wait 60", []),
        (BORN + "DDATA 3, wait 1, DDATA 2, DDATA 4, wait 60", []),
        (BORN + "DDATA 3, wait 1, wait 1, wait 60", [2]),
        (BORN + "DDATA 3, NBIRTH 0, wait 60", []),
        ("NBIRTH 0, DDATA 1", [0]),
        ("DDATA 5, wait 10, DDATA 6, wait 20, wait 60", [0, 30]),
        ("DDATA 5, " + BORN + "DDATA 2, wait 60", [0]),
    ],
    ids=["well", "wraps", "repeats", "reordered", "lost", "reborn", "unborn device", "deaf", "answers"],
)
def test_a_sparkplug_node_is_asked_for_a_rebirth_only_when_one_is_needed(story, asked_at):
    now, asked = 0, []
    rebirths = Rebirths([], lambda: now)
    for kind, number in map(str.split, story.split(", ")):
        if kind == "wait":
            now += int(number)
        else:
            rebirths.see(f"spBv1.0/G/{kind}/node{'/device' * (kind[0] == 'D')}".encode(), wire(3, int(number)))
        asked += [(now, topic) for topic, _ in rebirths.requests()]
    assert asked == [(time, "spBv1.0/G/NCMD/node") for time in asked_at]


def test_a_node_that_a_filter_names_is_asked_at_once_and_junk_asks_nobody():
    rebirths = Rebirths(named_nodes(["spBv1.0/G/+/node/#", "spBv1.0/+/+/other/#", "spBv1.0/H/#"]))
    for topic in (b"spBv1.0/H/NDATA/junk", b"spBv1.0/H", b"spBv1.0/STATE/host", b"mill/FLOW", b"x/spBv1.0/H/NDATA/n"):
        rebirths.see(topic, b"\xff" if b"junk" in topic else wire(3, 1))
    assert [topic for topic, _ in rebirths.requests()] == ["spBv1.0/G/NCMD/node"]


MQTT = "mqtt: {url: 'mqtt://127.0.0.1', "


@pytest.mark.parametrize(
    ("form", "section", "cause"),
    [
        ("native", "", "needs either an `opcua` section or an `mqtt` section"),
        ("kepware", "opcua: {url: 'opc.tcp://127.0.0.1'}", "leave out the `format`"),
        ("native", "opcua: {url: 'http://127.0.0.1'}", "opc.tcp://HOST:4840"),
        ("native", "opcua: {url: x, lines: [east]}", "line 4: `lines` and a {line}"),
        ("native", "opcua: {url: x, security: none, fingerprint: ab}", "no certificate is checked"),
        ("native", "opcua: {url: x, password: secret}", "unknown key 'password'"),
        ("native", "mqtt: {url: 'mqtt://me:secret@127.0.0.1', subscribe: a}", "leave the login out"),
        ("native", MQTT + "subscribe: a, tls: {}}", "starts with mqtts://"),
        ("native", MQTT + "subscribe: a, password_env: X}", "needs `username`"),
        ("native", MQTT + "subscribe: 'a/#/b'}", "is no topic filter"),
        ("native", MQTT + "subscribe: {other: a}}", r"{readings: \[FILTER\]}"),
        ("sparkplug", MQTT + "subscribe: 'spBv1.0/G/DDATA/#'}", "needs all of a node's messages"),
    ],
)
def test_settings_that_cannot_work_are_refused_before_anything_connects(form, section, cause):
    text = f"plant: p\nperiod: 1s\nstages: [{{name: s, topic: readings, format: {form}, sensors: [A]}}]\n{section}"
    with pytest.raises(InputError, match=cause) as caught:
        server_of(parse_plant(text, "plant.yaml"))
    assert "secret" not in str(caught.value)
