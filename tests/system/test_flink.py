"""The jobs on a real Flink, at parallelism 2, with a real Kafka."""

import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from kafka import KafkaProducer, TopicPartition

from stagewatch.charts.core.times import parse_instant
from stagewatch.charts.models.simulation import simulate
from support import ROOT, stagewatch
from support.broker import Broker
from support.browser import chromium, opened
from support.cluster import Flink, jars, own_network  # noqa: F401
from support.console import TOKEN, act, assert_plots, console_of, done
from support.messages import GATEWAYS
from support.published import a_trend_is_listed_sent_and_accepted, expiry_pauses_retirement_and_rollback
from support.secured import KEY_PASSWORD, PASSWORD, secured  # noqa: F401
from support.steering import BIASED, a_week_of_commands, assert_backtest_agrees
from support.streaming import (
    FIRST,
    LAYOUT,
    STAGES,
    STILL_OPEN,
    Site,
    columns,
    expected,
    messages,
    model,
    readings,
    silent_stages,
)

pytestmark = pytest.mark.usefixtures("own_network")

QUICK_JAVA = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # short jobs spend most of their time compiling
RUN = ("run", "plant.yaml", "--model", "plant.model", "--state", "state")
READERS = ["kafkaio", "python"]


@pytest.fixture(scope="module")
def broker(own_network, tmp_path_factory):  # noqa: F811
    with Broker(tmp_path_factory.mktemp("kafka")) as running:
        yield running


@pytest.fixture(autouse=True)
def quick_java(monkeypatch):
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", QUICK_JAVA)


def by_line(records):
    return sorted(records, key=lambda record: record["line"])


@pytest.mark.parametrize("reader", READERS)
def test_a_job_loses_and_alters_no_alarm_through_a_killed_worker_and_a_restart(broker, tmp_path, reader):
    """The state folder remembers the reader of its first start."""
    lines = {line: readings(1200, seed) for seed, line in enumerate("abcd")}
    settings, write = GATEWAYS["sparkplug"]
    stages = [{"name": name, "sensors": list(sensors)} for name, sensors in STAGES.items()]
    stages[1]["format"] = settings  # whose aliases, sent once at the start, must survive too
    site = Site(broker, tmp_path, partitions=2, stages=stages, kafka={"checkpoint_every": "1s"})

    def send(rows):
        for number, (line, values) in enumerate(lines.items()):
            site.send(values, rows, line, ["mixer"], number % 2)
            for row in rows:
                sent = dict(zip(STAGES["dryer"], values[row, columns("dryer")].tolist(), strict=True))
                ((key, value),) = write(line, "dryer", (FIRST + row) * 1000, sent, row == 0)
                pending.setdefault(key, []).append(value)
            for key in list(pending):
                broker.send(site.topics["dryer"], pending.pop(key), key, number % 2)

    def await_alarms(job, rows):
        wanted = [record for line, values in lines.items() for record in expected(values[: rows - STILL_OPEN], line)]
        assert len(wanted) >= 8
        job.wait_for(lambda: len(site.alarms()) >= len(wanted))
        assert by_line(site.alarms()) == wanted

    pending = {}
    send(range(320))  # which ends inside a fault
    broker.send(site.topics["mixer"], [None, b"{"], b"key")
    with Flink(tmp_path, *RUN, "--", f"--kafka_reader={reader}") as job:
        await_alarms(job, 320)
        assert ("ReadFromKafka" in job.server_log) == (reader == "kafkaio")
        job.wait_for_checkpoint()
        assert "(2/2)" in job.server_log
        workers = job.workers
        send(range(320, 520))
        for worker in workers:
            os.kill(worker, signal.SIGKILL)
        send(range(520, 720))
        await_alarms(job, 720)
        assert "Restoring job" in job.server_log
        job.wait_for_checkpoint()
        job.stop()

    published = len(broker.read(site.topics["alarms"]))
    before = len(site.alarms())
    send(range(720, 1120))
    with Flink(tmp_path, *RUN) as job:
        await_alarms(job, 1120)
        assert len(broker.read(site.topics["alarms"])) - published == len(site.alarms()) - before
        job.wait_for_checkpoint()
    (reject,) = site.rejects()
    assert (reject["topic"], reject["partition"], reject["payload"]) == (site.topics["mixer"], 0, "{")

    # A refitted model clears the episodes that were open, and the new number of workers shares out the lines.
    opened = {record["id"] for record in site.alarms()} - {r["id"] for r in site.alarms() if r["event"] == "cleared"}
    assert len(opened) == len(lines)
    site.configure(stages=stages, fitted=model(seed=5))
    send(range(1120, 1125))
    with Flink(tmp_path, *RUN, "--", "--parallelism=1") as job:
        job.wait_for(lambda: opened <= {record["id"] for record in site.alarms() if record["event"] == "cleared"})


def test_a_backtest_gives_the_embedded_results(broker, tmp_path):
    Site(broker, tmp_path, create=False)
    steps, names = 150_000, [sensor.name for sensor in LAYOUT.sensors]  # so that a line has several blocks
    times = pa.array((FIRST + np.arange(steps)) * 1000, pa.timestamp("ms", "UTC"))
    tables = []
    for seed, line in enumerate("abc"):
        values = np.vstack([readings(2000, seed), simulate(LAYOUT, steps - 2000, seed=seed)])
        tables.append(
            pa.table({"time": times, "line": pa.repeat(line, steps)} | dict(zip(names, values.T, strict=True)))
        )
    pq.write_table(pa.concat_tables(tables), tmp_path / "data.parquet", row_group_size=20_000)
    arguments = ("backtest", "plant.yaml", "data.parquet", "--model", "plant.model", "--no-report", "--out")

    stagewatch(*arguments, "embedded", cwd=tmp_path)
    with Flink(tmp_path, *arguments, "flink") as job:
        assert job.process.wait(600) == 0, job.log
        assert job.workers

    def results(out):
        alarms = by_line(map(json.loads, (tmp_path / out / "alarms.jsonl").read_text().splitlines()))
        scores = pq.read_table(tmp_path / out / "scores.parquet")
        order = np.lexsort((scores["time"].to_numpy(), scores["line"].cast(pa.string()).to_numpy().astype(str)))
        return alarms, {name: scores[name].to_numpy()[order] for name in scores.column_names}

    np.testing.assert_equal(results("flink"), results("embedded"))
    assert len(results("flink")[0]) > 30


@pytest.mark.parametrize(("mechanism", "reader"), [("SCRAM-SHA-512", "python"), ("OAUTHBEARER", "kafkaio")])
def test_kafkas_security_settings_hold_and_a_timer_flushes_an_idle_line(secured, tmp_path, mechanism, reader):  # noqa: F811
    """The login's password is in a file, and the key's in a variable; Flink's own JVM looks both up."""
    broker, folder, listeners = secured
    tls = {"ca_file": "authority.pem", "certificate_file": "client.pem", "key_file": "java.key"}
    convert = ["openssl", "pkcs8", "-topk8", "-v1", "PBE-SHA1-3DES", "-in", "client.key", "-out", "java.key"]
    subprocess.run(
        [*convert, "-passin", f"pass:{KEY_PASSWORD}", "-passout", f"pass:{KEY_PASSWORD}"], cwd=folder, check=True
    )
    kafka = {
        "bootstrap_servers": listeners["sasl"],
        "tls": {key: str(folder / name) for key, name in tls.items()} | {"key_password_env": "KEY_PASSWORD"},
        "sasl": {"username": "me", "mechanism": mechanism, "password_file": str(folder / "password")},
    }
    kafka["sasl"] |= {"token_url": listeners["tokens"]} if mechanism == "OAUTHBEARER" else {}
    site, values = Site(broker, tmp_path, kafka=kafka, alignment={"max_silence": "20s"}), readings(200)
    rows = next(row for row in range(100, 140) if expected(values[:row]))  # the alarm is in the last, open step
    site.send(values, range(rows))
    with Flink(tmp_path, *RUN, "--", f"--kafka_reader={reader}", environment={"KEY_PASSWORD": KEY_PASSWORD}) as job:
        job.wait_for(lambda: silent_stages(site.alarms("data")) == set(STAGES))
        assert site.alarms() == expected(values[:rows])
        assert site.status("heartbeat")  # the Python workers log in too
        job.wait_for_checkpoint()
        job.stop()
    written = [file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()]
    assert not any(secret.encode() in text for secret in (PASSWORD, KEY_PASSWORD, "PRIVATE KEY") for text in written)


def settled(site, job):
    """By a heartbeat that was made after the call."""

    def caught_up():
        beats = [beat for beat in site.status("heartbeat") if parse_instant(beat["time"]) > since]
        return len(beats) > 1 and beats[-1]["lag_messages"] == 0 and site.lag() == 0

    since = time.time() * 1000
    job.wait_for(caught_up)


def test_commands_outlive_killed_workers_and_a_backtest_gives_the_same_records(broker, tmp_path):
    site = Site(broker, tmp_path, kafka={"checkpoint_every": "1s"})
    with Flink(tmp_path, *RUN) as job:

        def crash():
            job.wait_for_checkpoint()
            for worker in job.workers[-2:]:
                os.kill(worker, signal.SIGKILL)

        a_week_of_commands(site, lambda: settled(site, job), crash)
        beat = site.status("heartbeat")[-1]
        assert (beat["runner"], beat["model"], beat["lines"]) == ("cluster", model(seed=5).id, 1)
    assert_backtest_agrees(site, BIASED[:-STILL_OPEN])


def test_the_console_plots_and_steers_the_job(broker, tmp_path):
    site = Site(broker, tmp_path, kafka={"checkpoint_every": "1s"})
    site.send(BIASED, range(100))
    with Flink(tmp_path, *RUN) as job, console_of(site) as (_, url), chromium() as browser:
        job.wait_for(site.alarms)
        with opened(browser, url, at=f"token={TOKEN}") as page:
            assert_plots(page, "#episode", BIASED[:, 0], range(100 - STILL_OPEN))
            site.send(BIASED, range(100, 150))
            assert_plots(page, "#episode", BIASED[:, 0], range(150 - STILL_OPEN))
            done(page, act(page, "#episode :text('Accept…')"))
    assert site.alarms()[-1]["reason"] == "accepted"


def test_the_state_is_true_through_expiry_pauses_a_retired_line_a_rollback_and_a_trend(broker, tmp_path):
    site = Site(broker, tmp_path, kafka={"checkpoint_every": "1s"})
    with ExitStack() as stack:
        jobs = [stack.enter_context(Flink(tmp_path, *RUN))]

        def restart():
            jobs[-1].wait_for_checkpoint()
            jobs[-1].stop()
            jobs.append(stack.enter_context(Flink(tmp_path, *RUN)))

        expiry_pauses_retirement_and_rollback(site, lambda: settled(site, jobs[-1]), restart)
        a_trend_is_listed_sent_and_accepted(site, jobs[-1])


@pytest.mark.parametrize("reader", READERS)
def test_a_job_is_not_blinded_by_what_goes_wrong_around_it(tmp_path, reader):
    """No message yet, no rejects topic, a transaction, a second job, an added partition, and offsets that expire."""
    values, (late, added) = readings(800), (readings(200, seed) for seed in (2, 3))
    with (
        Broker(tmp_path / "kafka", "auto.create.topics.enable=false") as own,
        Site(own, tmp_path, create=False) as site,
    ):
        own.create(*(site.topics[name] for name in (*STAGES, "alarms", "status")))
        site.configure(kafka={"start": "latest", "checkpoint_every": "1s"}, alignment={"max_silence": "30s"})
        producer = KafkaProducer(bootstrap_servers=own.address, transactional_id="gateway")
        producer.init_transactions()

        def await_alarms(line, rows):
            wanted = expected(rows[:-STILL_OPEN], line)
            job.wait_for(lambda: [each for each in site.alarms() if each["line"] == line][: len(wanted)] == wanted)

        with Flink(tmp_path, *RUN, "--", "--parallelism=1", f"--kafka_reader={reader}") as job:
            (unheard,) = job.wait_for(lambda: site.alarms("data"))
            own.send(site.topics["mixer"], [b"{"])
            site.send(values, range(200))
            await_alarms("a", values[:200])
            assert [each["event"] for each in site.alarms("data") if each["id"] == unheard["id"]][-1] == "cleared"
            assert f"the topic {site.topics['rejects']} does not exist" in site.status("heartbeat")[-1]["problems"]
            own.create(site.topics["rejects"])

            site.send(late, range(50), "b")
            producer.begin_transaction()
            for message in messages(late, "mixer", range(50, 200), "b"):
                producer.send(site.topics["mixer"], json.dumps(message).encode())
            producer.flush()
            begun, second = time.monotonic(), site.start("--state", "embedded")
            for row in range(50, 90):  # so that this stage is not silent either
                site.send(late, [row], "b", ["dryer"])
                time.sleep(max(0, begun + row - 49 - time.monotonic()))
            site.send(late, range(90, 200), "b", ["dryer"])
            producer.commit_transaction()
            producer.close()
            await_alarms("b", late)
            second.ends(2)
            assert "another job watches this plant, on a cluster" in second.log

            with own.admin() as admin:
                admin.create_partitions({site.topics[stage]: 2 for stage in STAGES})
            own.forget_topics()
            site.send(added, range(200), "c", partition=1)
            await_alarms("c", added)
            job.wait_for(lambda: site.lag() == 0)
            job.wait_for_checkpoint()
            job.stop()
        assert [record["kind"] for record in site.rejects()] == ["malformed"]

        site.send(values, range(790), "d")
        with own.admin() as admin:
            sources = [TopicPartition(site.topics[stage], 0) for stage in STAGES]
            ends = admin.list_partition_offsets(dict.fromkeys(sources, -1))
            admin.delete_records({source: end.offset - 780 for source, end in ends.items()})
        with Flink(tmp_path, *RUN, "--", "--parallelism=1") as job:
            job.wait_for_checkpoint()
            site.send(values, range(790, 800), "d")
            job.wait_for(lambda: sum(each["event"] == "raised" for each in site.alarms() if each["line"] == "d") >= 4)
            job.wait_for(lambda: [record["kind"] for record in site.rejects()[1:]] == ["gap", "gap"])


def test_a_checkpoint_of_the_first_release_goes_on_with_its_open_episode(tmp_path):
    """It was taken with 130 messages of the mixer and 120 of the dryer read, and its timer is long overdue."""
    stored, checkpoint = ROOT / "tests/stored/0.1.0", tmp_path / "state/flink" / ("0" * 32) / "chk-1"
    checkpoint.mkdir(parents=True)
    for file, folder in [("plant.model", tmp_path), ("flink/plant.yaml", tmp_path), ("flink/_metadata", checkpoint)]:
        shutil.copy(stored / file, folder)
    values = np.loadtxt(stored / "readings.csv", delimiter=",")
    with Broker(tmp_path / "kafka", port=19092) as own:
        own.create(*STAGES, "mill.alarms", "mill.rejects", "mill.scores")
        for stage in STAGES:
            own.send(stage, messages(values, stage, range(len(values))), b"a")
        with Flink(tmp_path, *RUN) as job:
            job.wait_for(lambda: len(own.read("mill.scores")) >= len(values) - 120)
            job.wait_for(lambda: own.records("mill.alarms"))
            job.wait_for_checkpoint()
            assert "Restoring job" in job.server_log
        records = own.records("mill.alarms")
        assert (records[-1]["id"], records[-1]["event"]) == ("d6849d12991967be", "cleared")
        assert ([record for record in records if record["event"] == "raised"], own.records("mill.rejects")) == ([], [])
