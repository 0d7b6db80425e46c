"""What could leave `stagewatch run` blind without a word, on the real broker."""

import json
import shutil
import socket
import time

import pytest
from kafka import KafkaProducer
from kafka.admin import ConfigResource

from stagewatch.charts.core.times import format_instant
from support.broker import Broker
from support.streaming import FIRST, STAGES, STILL_OPEN, Site, expected, messages, model, readings, silent_stages

VALUES = readings(600)
ALARMS = expected(VALUES[:-STILL_OPEN])


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as made:
        yield made


def count(rejects, kind):
    return sum(record.get("count", 1) for record in rejects if record["kind"] == kind)


@pytest.mark.parametrize(("first", "hours"), [(0, 87_600), (50, 12)])
def test_a_clock_that_is_ahead_for_the_whole_line_costs_only_its_own_readings(site, first, hours):
    site.send(VALUES, range(first))
    for stage, wrong in site.stamped(VALUES[:3], int(time.time()) + hours * 3600).items():
        site.broker.send(site.topics[stage], wrong)
    site.send(VALUES, range(first, 600))
    site.start()
    site.settle()
    assert (site.alarms(), count(site.rejects(), "far_off")) == (ALARMS, 6)


def test_rejects_and_scores_that_their_topics_refuse_hold_up_no_alarm_and_follow_later(site):
    def allow(size):
        with site.broker.admin() as admin:
            settings = {"max.message.bytes": str(size)}
            admin.alter_configs(
                [ConfigResource("TOPIC", site.topics[name], settings) for name in ("rejects", "scores")]
            )

    site.broker.create(site.topics["scores"], **{"cleanup.policy": "compact"})
    site.configure(kafka={"scores_topic": site.topics["scores"]})
    allow(80)
    site.broker.send(site.topics["mixer"], [b"{"])
    job = site.start()
    job.says(f"cannot publish to {site.topics['rejects']}")
    site.send(VALUES, range(600))
    site.settle()
    assert (site.alarms(), site.rejects()) == (ALARMS, [])
    assert [job.get(path)[0] for path in ("/health", "/ready", "/live")] == [503, 200, 200]
    assert f"{site.topics['scores']} is compacted" in job.log
    job.stop()

    allow(1_000_000)
    job = site.start()
    job.wait_for(lambda: len(site.broker.read(site.topics["scores"])) >= 600 - STILL_OPEN and site.rejects())
    assert [record["payload"] for record in site.rejects()] == ["{"]


def test_lag_is_still_measured_while_alarms_cannot_be_published(site):
    with site.broker.admin() as admin:
        admin.alter_configs([ConfigResource("TOPIC", site.topics["alarms"], {"max.message.bytes": "100"})])
    site.send(VALUES, range(200))
    job = site.start()
    job.says("cannot publish")
    job.wait_for(lambda: job.metric("checkpoint_age_seconds") > 2)
    site.send(VALUES, range(200, 600))
    job.wait_for(lambda: job.metric("lag_messages") == 800 and job.metric("lag_seconds") > 4)
    assert [job.get(path)[0] for path in ("/ready", "/live")] == [503, 200]


def test_a_missing_output_topic_and_a_partition_without_a_leader_are_named_and_the_rest_goes_on(tmp_path):
    with Broker(tmp_path / "first", "auto.create.topics.enable=false") as first:
        first.wait_for_groups()
        with first.second(tmp_path / "second") as second, Site(first, tmp_path, create=False) as site:
            site.configure(alignment={"max_silence": "3s"})
            with first.admin() as admin:
                places = {"mixer": {0: [1], 1: [2]}, "dryer": {0: [1]}, "alarms": {0: [1]}}
                topics = {site.topics[name]: {"assignments": own} for name, own in places.items()}
                admin.create_topics(topics, wait_for_metadata=True)
            first.send(site.topics["mixer"], [b"{"])
            site.send(VALUES, range(600))
            second.stop()
            job = site.start()
            job.says(f"no leader answers for partition 1 of {site.topics['mixer']}")
            job.wait_for(lambda: silent_stages(site.alarms("data")) == set(STAGES))
            assert site.alarms() == expected(VALUES)
            status, text = job.get("/health")
            assert (status, "partition 1 of" in text) == (503, True)
            assert f"the topic {site.topics['rejects']} does not exist" in text
            second.start()
            job.says("every partition has a leader again")


def test_an_open_transaction_is_not_silence(site):
    site.configure(alignment={"max_silence": "4s"})
    producer = KafkaProducer(bootstrap_servers=site.broker.address, transactional_id=site.group)
    producer.init_transactions()
    producer.begin_transaction()
    site.send(VALUES, range(150), stages=["mixer"])
    site.send(VALUES, range(150), stages=["dryer"])
    for message in messages(VALUES, "mixer", range(150, 600)):
        producer.send(site.topics["mixer"], json.dumps(message).encode())
    producer.flush()
    site.send(VALUES, range(150, 600), stages=["dryer"])
    job = site.start()
    job.wait_for(site.alarms)
    time.sleep(8)
    producer.commit_transaction()
    producer.close()
    job.wait_for(lambda: job.metric("steps_total") == 600)
    assert (site.alarms(), site.rejects()) == (expected(VALUES), [])


def test_a_line_that_never_sends_is_silent_until_it_does(site):
    site.configure(alignment={"max_silence": "2s"}, fitted=model(lines=("a", "b")))
    job = site.start()
    job.wait_for(lambda: len(site.alarms("data")) == 2)
    job.kill()
    site.configure(fitted=model(lines=("a", "b")))
    site.send(VALUES, range(50))
    site.start()
    site.settle()
    told = sorted((record["line"], record["event"], record["fault"]) for record in site.alarms("data"))
    assert told == [("a", "cleared", "silent"), ("a", "raised", "silent"), ("b", "raised", "silent")]


def test_a_backfill_and_a_flood_of_garbage_are_counted_in_a_few_records(site):
    site.configure(kafka={"checkpoint_every": "1h"})
    site.send(VALUES, range(300))
    stale = [{"time": FIRST - 50_000 + row, "line": "a", "values": {"flow": 1}} for row in range(20_000)]
    site.broker.send(site.topics["mixer"], [*stale, *[b"{"] * 3000])
    site.send(VALUES, range(300, 600))
    job = site.start()
    job.wait_for(lambda: job.metric("steps_total") == 600 - STILL_OPEN)
    job.stop()
    rejects = site.rejects()
    assert (site.alarms(), count(rejects, "late"), count(rejects, "malformed")) == (ALARMS, 20_000, 3000)
    assert len(rejects) < 210


def test_a_second_job_stops_and_says_why_and_a_restart_does_not_wait(site, tmp_path):
    site.send(VALUES, range(300))
    first = site.start()
    site.settle()
    shutil.copytree(site.state, tmp_path / "copy")
    for folder in ("other", "copy"):
        second = site.start("--state", folder)
        second.ends(2)
        assert f"another job watches this plant, on {socket.gethostname()} in {site.state}" in second.log
    first.kill()
    site.send(VALUES, range(300, 600))
    again = site.start()
    site.settle()
    assert "waiting" not in again.log
    assert site.alarms() == ALARMS

    again.kill()
    site.start("--state", "other").says("holds no checkpoint")


def test_heartbeats_and_metrics_tell_how_far_the_job_has_come(site):
    site.send(VALUES, range(320))
    job = site.start()
    site.settle()
    last = format_instant((FIRST + 319 - STILL_OPEN) * 1000)
    beat = job.wait_for(lambda: next((each for each in site.status("heartbeat") if each["newest_step"] == last), None))
    assert (beat["model"], beat["lines"], beat["open_episodes"], beat["problems"]) == (model().id, 1, 1, [])
    assert job.metric("last_step_age_seconds", line="a") == pytest.approx(time.time() - FIRST - 317, abs=30)
    assert (job.metric("healthy"), job.metric("stalled_lines")) == (1, 0)
    job.stop()
    assert site.status("heartbeat")[-1]["stopped"]


def test_a_line_whose_messages_close_no_step_makes_the_job_unhealthy(site):
    site.configure(alignment={"max_silence": "1s"})
    site.send(VALUES, range(50))
    job = site.start()
    job.wait_for(lambda: site.send(VALUES, [3]) or time.sleep(1) or job.metric("stalled_lines"))
    assert job.get("/health") == (503, "messages arrive and no step closes on a; see the rejects\n")
    site.send(VALUES, range(50, 60))
    job.wait_for(lambda: job.get("/health")[0] == 200)
