"""`stagewatch run` on the real broker, while all goes well or only the messages are at fault."""

import json
import signal

import numpy as np
import pytest
from kafka import KafkaProducer

from stagewatch.charts.core.times import format_instant
from stagewatch.pipeline.plant_file import load_plant
from support import stagewatch
from support.streaming import FIRST, STAGES, STILL_OPEN, Site, expected, messages, model, readings, silent_stages

VALUES = readings(1000)
ALARMS = expected(VALUES[:-STILL_OPEN])


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path, partitions=2) as made:
        yield made


def test_alarms_scores_metrics_and_logs_of_two_lines(site):
    site.configure(kafka={"scores_topic": site.topics["scores"]})
    other = readings(400, seed=2)[:330]
    job = site.start("--log-format", "json")
    site.send(VALUES, range(1000))
    site.send(other, range(330), line="b", partition=1)
    site.settle()

    assert len(ALARMS) >= 10
    assert sorted(site.alarms(), key=lambda record: record["line"]) == ALARMS + expected(other[:-STILL_OPEN], "b")
    scores = [record for record in site.broker.records(site.topics["scores"]) if record["line"] == "b"]
    assert [record["time"] for record in scores] == [format_instant((FIRST + row) * 1000) for row in range(328)]
    assert (scores[90]["alarm"], scores[-1]["alarm"]) == (False, True)

    assert job.get("/health") == (200, "ok\n")
    assert job.get("/")[0] == 404
    assert (job.metric("readings_total"), job.metric("lag_messages")) == (2660, 0)
    assert (job.metric("open_episodes", line="a"), job.metric("open_episodes", line="b")) == (0, 1)
    assert 0 < job.metric("checkpoint_age_seconds") < 60
    latest = job.metric("stage_score", line="b", stage="dryer", chart="glrt")
    assert latest == pytest.approx(scores[-1]["stages"]["dryer"]["glrt"], abs=1e-3)

    second = site.start()
    second.ends(2)
    assert "another job is running on this state folder" in second.log
    job.stop(signal.SIGINT)
    logged = [json.loads(line) for line in job.log.splitlines()]
    assert [entry["alarm"] for entry in logged if entry.get("alarm", {}).get("line") == "a"] == ALARMS


def test_a_fleet_that_waits_for_full_fetches_loses_no_step_and_still_reads_a_trickle(site):
    lines = [f"line{number}" for number in range(120)]
    job = site.start()
    for rows in range(90), range(90, 91), range(91, 200):
        for stage in STAGES:
            site.broker.send(
                site.topics[stage], [sent for line in lines for sent in messages(VALUES, stage, rows, line)]
            )
        site.settle()

    alarms = site.alarms()
    for line in lines:
        assert [alarm for alarm in alarms if alarm["line"] == line] == expected(VALUES[: 200 - STILL_OPEN], line) != []
    assert (job.metric("readings_total"), job.metric("rejects_total")) == (120 * 2 * 200, 0)


def test_bad_late_repeated_and_far_off_messages_change_no_alarm(site):
    site.configure(alignment={"max_lines": 1})
    good = messages(VALUES, "mixer", range(1000))
    future, past = (good[0] | {"time": time} for time in ("2150-01-01T00:00:00Z", "1970-01-01T00:00:00Z"))
    odd = [b"{", good[3], future, good[499], None, good[7] | {"line": "typo"}]
    site.broker.send(site.topics["mixer"], [past, *good[:500], *odd, *good[500:]], key=b"a")
    site.send(VALUES, range(1000), stages=["dryer"])
    job = site.start()
    site.settle()

    assert site.alarms() == ALARMS
    rejects = {
        record.get(key, record["offset"]): record for record in site.rejects() for key in ("offset", "last_offset")
    }
    kinds = {0: "far_off", 501: "malformed", 502: "late", 503: "far_off", 506: "too_many_lines"}
    assert {offset: record["kind"] for offset, record in rejects.items()} == kinds
    assert all((each["topic"], each["partition"]) == (site.topics["mixer"], 0) for each in rejects.values())
    assert (job.metric("rejects_total"), job.metric("skipped_total", kind="tombstone")) == (5, 1)


def test_a_silent_stage_is_reported_and_returns_and_a_kill_alters_nothing(site):
    site.configure(alignment={"max_silence": "3s"}, kafka={"checkpoint_every": "1h"})
    site.send(VALUES, range(600))
    site.send(VALUES, range(600, 800), stages=["mixer"])
    job = site.start()
    job.wait_for(lambda: silent_stages(site.alarms("data")) == set(STAGES))
    job.kill()
    before = site.alarms()

    site.configure(alignment={"max_silence": "10min"})
    site.send(VALUES, range(600, 800), stages=["dryer"])  # a replay from the start would now see these
    site.send(VALUES, range(800, 1000))
    site.start()
    site.settle()
    gappy = VALUES.copy()
    gappy[600:800, 2:] = np.nan
    assert site.alarms()[: len(before)] == before
    assert site.alarms() == expected(gappy[:-STILL_OPEN])
    assert [record["kind"] for record in site.rejects() for _ in range(record.get("count", 1))] == ["late"] * 200
    dryer = [record for record in site.alarms("data") if "dryer" in silent_stages([record])]
    assert [(record["fault"], record["event"]) for record in dryer] == [("silent", "raised"), ("silent", "cleared")]


def test_a_stage_sent_on_change_holds_nothing_up_and_is_not_silent(site):
    held = [{"name": name, "on_change": True} for name in STAGES["dryer"]]
    stages = [{"name": "mixer", "sensors": list(STAGES["mixer"])}, {"name": "dryer", "sensors": held}]
    site.configure(stages=stages)
    fitted = model(layout=load_plant(str(site.folder / "plant.yaml")).layout)
    site.configure(stages=stages, fitted=fitted)
    sparse = VALUES.copy()
    sparse[500:, 2:] = np.nan
    site.send(VALUES, range(1000), stages=["mixer"])
    site.send(VALUES, range(500), stages=["dryer"])
    job = site.start()
    job.wait_for(lambda: job.metric("steps_total") == 1000 - STILL_OPEN)
    job.stop()
    assert site.alarms() == expected(sparse[:-STILL_OPEN], fitted=fitted)
    assert site.alarms("data") == []


def test_a_missing_topic_an_empty_partition_and_added_partitions(broker, tmp_path):
    with Site(broker, tmp_path, create=False, kafka={"start": "latest"}) as site:
        broker.create(site.topics["mixer"], partitions=2)
        site.send(readings(50, seed=9), range(50), stages=["mixer"])  # before `latest`
        job = site.start()
        job.says(f"the topic {site.topics['dryer']} does not exist")
        job.wait_for(lambda: list(site.state.glob("checkpoint-*")))
        assert job.get("/health")[0] == 503
        broker.create(site.topics["dryer"])
        site.send(VALUES, range(500))
        site.settle()

        with broker.admin() as admin:
            admin.create_partitions({site.topics[stage]: 3 for stage in STAGES})
        job.says(f"reading the new partition 2 of {site.topics['dryer']}")
        job.says(f"reading the new partition 2 of {site.topics['mixer']}")
        broker.forget_topics()
        site.send(VALUES, range(500, 1000), partition=2)
        job.wait_for(lambda: job.metric("steps_total") == 1000 - STILL_OPEN)
        job.stop()
        assert (site.alarms(), site.alarms("data"), site.rejects()) == (ALARMS, [], [])


@pytest.mark.parametrize("settings", [{"compression_type": "snappy"}, {"transactional_id": "gateway"}])
def test_messages_without_keys_compressed_or_in_transactions(site, settings):
    producer = KafkaProducer(bootstrap_servers=site.broker.address, linger_ms=20, **settings)
    transactional = "transactional_id" in settings

    def send(values, stage, rows, end):
        if transactional:
            producer.begin_transaction()
        for row, message in zip(rows, messages(values, stage, rows), strict=True):
            producer.send(site.topics[stage], json.dumps(message).encode(), partition=row % 2)
        producer.flush()
        if transactional:
            end()

    if transactional:
        producer.init_transactions()
        send(VALUES + 50, "mixer", range(1000), producer.abort_transaction)
    for stage in STAGES:
        send(VALUES, stage, range(1000), producer.commit_transaction)
    producer.close()
    site.start()
    site.settle()
    assert (site.alarms(), site.rejects()) == (ALARMS, [])


def test_topics_that_are_ahead_are_paused_until_the_slow_one_catches_up(site):
    steps, value = 550_000, b'{"time": %d, "line": "a", "values": {"flow": 100, "level": 100}}'
    producer = KafkaProducer(bootstrap_servers=site.broker.address, linger_ms=50, batch_size=1 << 19)
    for row in range(steps):
        producer.send(site.topics["mixer"], value % (FIRST + row), partition=0)
    producer.close()
    job = site.start()
    job.wait_for(lambda: job.metric("paused_partitions") == 1)
    held = job.metric("waiting_readings")
    assert held + job.metric("lag_messages") == pytest.approx(steps, abs=100)
    assert held < 450_000  # 16 MB, and one batch
    dryer = [{"time": FIRST + row, "line": "a", "values": {"heat": 100}} for row in range(0, steps + 1000, 500)]
    site.broker.send(site.topics["dryer"], dryer)
    site.settle()
    assert (job.metric("steps_total"), job.metric("rejects_total")) == (steps - STILL_OPEN, 0)


@pytest.mark.parametrize(
    ("kafka", "options", "message"),
    [
        ({"bootstrap_servers": "${NO_SUCH_VARIABLE}"}, [], "environment variable NO_SUCH_VARIABLE is not set"),
        ({"bootstrap_servers": "kafka://me:hunter2@127.0.0.1"}, [], "server 1 is not written as host:port"),
        ({"alarms_topic": "two words"}, [], "'two words' is no Kafka topic"),
        ({"sasl": {"username": "me"}}, [], "name the password"),
        ({"sasl": {"username": "me", "password_env": "hunter2"}}, [], "variable that it names is not set"),
        ({"tls": {"ca_file": "absent.pem"}}, [], "absent.pem cannot be used"),
        ({}, ["--", "--streaming"], "need a --runner"),
    ],
)
def test_bad_settings_are_refused_before_connecting(broker, tmp_path, kafka, options, message):
    Site(broker, tmp_path, create=False, kafka=kafka)
    done = stagewatch("run", "plant.yaml", "--model", "plant.model", "--state", "s", *options, status=2, cwd=tmp_path)
    assert message in done.stderr
    assert "hunter2" not in done.stderr
