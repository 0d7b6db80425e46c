"""`stagewatch run` on the real broker, through each failure in docs/failures.md."""

import os
import random
import resource
import time

import pytest
from kafka import TopicPartition
from kafka.admin import ConfigResource

from stagewatch.pipeline.plant_file import load_plant
from support.broker import Broker, wait_for
from support.streaming import STAGES, STILL_OPEN, Site, expected, model, readings

VALUES = readings(1000)
ALARMS = expected(VALUES[:-STILL_OPEN])


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as made:
        yield made


def run_to(site, rows):
    site.send(VALUES, rows)
    job = site.start()
    site.settle()
    job.stop()
    return job


def checkpoints(site):
    return sorted(site.state.glob("checkpoint-*"))


def test_kills_lose_and_alter_no_alarm_even_in_the_middle_of_a_checkpoint(site):
    chance = random.Random(1)
    for start in (0, 200, 400):
        job = site.start()
        site.send(VALUES, range(start, start + 80))
        site.settle()
        for row in range(start + 80, start + 200, 20):
            site.send(VALUES, range(row, row + 20))
            time.sleep(chance.uniform(0, 0.1))
        job.kill()

    # With a pipe in the scratch file's place, the job is certain to be part of the way through its checkpoint.
    (site.state / "partial").unlink(missing_ok=True)
    os.mkfifo(site.state / "partial")
    site.send(VALUES, range(600, 800))
    job = site.start()
    job.says("going on from the checkpoint")
    time.sleep(1)
    job.kill()
    (site.state / "partial").unlink()
    (site.state / "partial").write_bytes(checkpoints(site)[-1].read_bytes()[:100])

    run_to(site, range(800, 1000))
    assert site.alarms() == ALARMS
    assert len(checkpoints(site)) == 2


def test_sigterm_checkpoints_so_that_nothing_is_repeated(site):
    site.configure(kafka={"checkpoint_every": "1h"})
    for rows in (range(520), range(520, 1000)):
        job = site.start()
        job.wait_for(lambda job=job: job.get("/health")[0] == 200)
        site.send(VALUES, rows)
        job.wait_for(lambda job=job, rows=rows: job.metric("messages_total") == 2 * len(rows))
        job.stop()
        assert site.lag() == 0
    assert "offsets are kept; lines: 1; open episodes carried over: 1" in job.log
    assert site.broker.records(site.topics["alarms"]) == ALARMS


def test_a_broker_that_is_down_at_the_start_and_then_restarts(tmp_path):
    with Broker(tmp_path / "kafka") as own, Site(own, tmp_path, alignment={"max_silence": "1min"}) as site:
        site.send(VALUES, range(300))
        own.stop()
        impatient = site.start()
        impatient.says("cannot reach Kafka at 127.0.0.1")
        impatient.stop()

        job = site.start()
        job.says("cannot reach Kafka at 127.0.0.1")
        assert job.get("/health")[0] == 503
        own.start()
        site.settle()
        site.send(VALUES, range(300, 600))
        own.stop()
        job.wait_for(lambda: job.get("/health")[0] == 503)
        own.start()
        site.send(VALUES, range(600, 1000))
        site.settle()
        assert job.log.count("Kafka answers again") >= 2  # a broker that has just started may answer, then falter
        assert (site.alarms(), site.alarms("data"), site.rejects()) == (ALARMS, [], [])


def test_a_refused_alarm_is_retried_and_no_checkpoint_passes_it(site):
    def allow(size):
        with site.broker.admin() as admin:
            admin.alter_configs([ConfigResource("TOPIC", site.topics["alarms"], {"max.message.bytes": str(size)})])

    run_to(site, range(50))
    allow(100)
    site.send(VALUES, range(50, 500))
    job = site.start()
    job.says(f"cannot publish to {site.topics['alarms']}")
    assert job.get("/health")[0] == 503
    job.kill()
    job = site.start()
    job.says("cannot publish")
    job.stop()
    assert "the checkpoint keeps them for the next start" in job.log
    assert site.alarms() == []
    assert site.lag() > 500 - 140  # one topic at least is held before the end of the first fault

    site.send(VALUES, range(500, 1000))
    job = site.start()
    job.says("cannot publish")
    allow(1_000_000)
    site.settle()
    assert "publishing again" in job.log
    assert site.alarms() == ALARMS


def test_a_full_disk_stops_the_job_and_a_damaged_checkpoint_falls_back(site):
    run_to(site, range(300))
    kept = {file: file.read_bytes() for file in checkpoints(site)}
    site.send(VALUES, range(300, 600))
    room = len(min(kept.values(), key=len)) // 2  # the limit on a file's size fails a write as a full disk does
    job = site.start(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    job.ends(1)
    assert "cannot write a checkpoint" in job.log
    assert {file: file.read_bytes() for file in checkpoints(site)} == kept

    newest = checkpoints(site)[-1]
    newest.write_bytes(kept[newest][:-9])
    job = run_to(site, range(600, 1000))
    assert f"{newest.name}: the checkpoint is damaged" in job.log
    assert site.alarms() == ALARMS

    for file in checkpoints(site):
        file.write_bytes(b"")
    job = site.start()
    job.ends(2)
    assert "no checkpoint can be used" in job.log


def test_offsets_lost_to_retention_and_a_topic_made_anew_are_reported(site):
    run_to(site, range(300))
    site.send(VALUES, range(300, 600))
    with site.broker.admin() as admin:
        admin.delete_records({TopicPartition(site.topics["mixer"], 0): 450})
    job = site.start()
    site.settle()
    [gap] = site.rejects()
    assert (gap["kind"], gap["topic"], gap["offset"]) == ("gap", site.topics["mixer"], 300)
    assert "lost offsets 300 to 449 to retention" in job.log
    job.stop()

    site.broker.forget_topics()
    with site.broker.admin() as admin:
        admin.delete_topics([site.topics["dryer"]])
        wait_for(lambda: site.topics["dryer"] not in admin.list_topics())
    site.broker.create(site.topics["dryer"])
    job = run_to(site, range(600, 1000))
    assert "was deleted and made again" in job.log
    gappy = VALUES.copy()
    gappy[300:450, :2] = float("nan")
    assert site.alarms() == expected(gappy[:-STILL_OPEN])


@pytest.mark.parametrize("change", ["refit", "sensor removed", "line dropped"])
def test_a_new_model_keeps_the_offsets_and_closes_open_episodes(site, change):
    run_to(site, range(330))
    raised = site.alarms()[-1]
    assert raised["event"] != "cleared"
    fitted, stages = model(seed=5, lines=("b",) if change == "line dropped" else ("a",)), None
    if change == "sensor removed":
        stages = [{"name": "mixer", "sensors": list(STAGES["mixer"])}, {"name": "dryer", "sensors": ["heat"]}]
        site.configure(stages=stages)
        fitted = model(layout=load_plant(str(site.folder / "plant.yaml")).layout)
    site.configure(fitted=fitted, stages=stages, alignment={"allowed_lateness": "3s"})
    before = len(site.alarms())
    job = run_to(site, range(330, 1000))

    assert "the model has changed" in job.log
    assert "alignment have changed" in job.log
    assert "offsets are kept" in job.log
    assert "open episodes closed: 1" in job.log
    closing, *later = site.alarms()[before:]
    assert (closing["id"], closing["event"]) == (raised["id"], "cleared")
    if change == "line dropped":
        assert (later, {record["kind"] for record in site.rejects()}) == ([], {"unknown_line"})
    else:
        assert ({record["model"] for record in later}, site.rejects()) == ({fitted.id}, [])
