"""`alarms` and `notify` on a real broker, and with Debian's Prometheus and Alertmanager."""

import json
import shutil
import subprocess
from contextlib import contextmanager

import pytest
import yaml

from stagewatch.pipeline.jobs.notify.alertmanager import PATH, AlertmanagerOutbox
from stagewatch.pipeline.jobs.notify.endpoint import Endpoint
from stagewatch.pipeline.jobs.operating.episodes import EpisodeLog, read_alarm
from stagewatch.transforms.core.clock import wall_clock
from support import ROOT, require, stagewatch
from support.broker import free_port, unique, wait_for
from support.operating import Process, alarm, publish_state, receiver, request, started
from support.streaming import Site

RULES = ROOT / "deploy" / "prometheus"


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as site:
        own = {name: unique(name) for name in ("status", "commands")}
        broker.create(*own.values())
        site.topics |= own
        site.configure(kafka={f"{name}_topic": topic for name, topic in own.items()})
        yield site


def publish(site, *records, topic="alarms"):
    site.broker.send(site.topics[topic], records)


def program(name):
    require(path := shutil.which(name), f"{name} is not installed")
    return path


def fetched(url, otherwise):
    status, text = request(url)
    return json.loads(text) if status == 200 else otherwise


@contextmanager
def alertmanager(folder, port, webhook):
    """Yields a function that lists its alerts. Clustering is off, so it opens no other port."""
    route = {"receiver": "test", "group_by": ["..."], "group_wait": "1s", "group_interval": "1s"}
    receivers = [{"name": "test", "webhook_configs": [{"url": webhook.url}]}]
    (folder / "alertmanager.yml").write_text(yaml.safe_dump({"route": route, "receivers": receivers}))
    options = ["--config.file=alertmanager.yml", "--storage.path=alertmanager", "--cluster.listen-address="]
    command = [program("prometheus-alertmanager"), *options, f"--web.listen-address=127.0.0.1:{port}"]
    with Process(folder, command) as process:
        process.wait_for(lambda: request(f"http://127.0.0.1:{port}/-/ready")[0] == 200)
        assert fetched(f"http://127.0.0.1:{port}/api/v2/status", {})["cluster"]["status"] == "disabled"
        yield lambda: fetched(f"http://127.0.0.1:{port}/api/v2/alerts", [])


def told(webhook, label="episode"):
    return {(alert["labels"].get(label), alert["status"]) for body in list(webhook.taken) for alert in body["alerts"]}


def test_alarms_lists_what_the_job_holds_open_whatever_the_records_say(site):
    update = alarm("2", "updated", 2, severity="high", sensor="\x1b[2J")
    publish(site, alarm("1"), b"noise")
    assert "what is open is not known" in site.command("alarms", status=2).stderr
    publish_state(site, update, alarm("3"))
    assert site.command("alarms", "--json").stdout.encode().splitlines() == [update, alarm("3")]
    done = site.command("alarms")
    assert "2 high a 2026-01-01 12:01:00 \\x1b[2J in mixer" in " ".join(done.stdout.split())
    assert "heartbeat" not in done.stderr


def test_a_killed_job_whose_clock_was_ahead_does_not_look_alive(site):
    publish_state(site, seconds_ago=-86_400)
    done = site.command("alarms")
    assert "the job may be down" in done.stderr and "What is open now is not known" in done.stdout


def test_alarms_fails_where_there_is_no_topic_or_no_broker(site):
    site.configure(kafka={"alarms_topic": unique("none"), "status_topic": unique("none")})
    assert "does not exist" in stagewatch("alarms", "plant.yaml", cwd=site.folder, status=2).stderr
    site.configure(kafka={"bootstrap_servers": f"127.0.0.1:{free_port()}"})
    [message] = stagewatch("alarms", "plant.yaml", cwd=site.folder, status=1).stderr.splitlines()
    assert message.startswith("error: cannot reach Kafka")


def test_a_webhook_gets_each_record_in_order_through_an_outage_and_a_crash(site):
    publish(site, alarm("old"), alarm("old", "cleared", 1), alarm("open"))
    publish_state(site, alarm("open"))
    later = [alarm("1"), alarm("bad"), alarm("1", "cleared", 2), alarm("open", "cleared", 3)]
    with receiver() as webhook:
        command = [site.folder, "notify", "plant.yaml", "--webhook", f"{webhook.url}/secret", "--state", "state"]
        with started(*command) as notify:
            notify.wait_for(lambda: webhook.taken)
            webhook.status = 503
            publish(site, *later[:2])
            notify.wait_for(lambda: len(webhook.refused) >= 2)
            assert "status 503" in notify.log and "secret" not in notify.log
        publish(site, *later)  # a job that restarts repeats itself
        webhook.status = lambda record: 422 if record["id"] == "bad" else 200
        with started(*command) as notify:
            notify.wait_for(lambda: len(webhook.taken) >= 4)
            notify.stop()
    assert webhook.taken == [json.loads(record) for record in (alarm("open"), later[0], *later[2:])]
    assert webhook.headers["Idempotency-Key"] == "open/cleared/2026-01-01T12:03:00Z"
    assert (site.folder / "state" / "refused.jsonl").read_bytes() == later[1] + b"\n"


def test_alertmanager_tells_of_an_episode_that_came_and_went_while_it_was_down(site):
    port = free_port()
    command = ["notify", "plant.yaml", "--alertmanager", f"http://127.0.0.1:{port}", "--state", "state", "--hold", "8s"]
    with receiver() as webhook, started(site.folder, *command) as notify:
        notify.wait_for(lambda: "first start" in notify.log)
        publish(site, alarm("brief"), alarm("brief", "cleared", 1), alarm("lasting", severity="high"))
        notify.wait_for(lambda: "cannot reach" in notify.log)
        with alertmanager(site.folder, port, webhook) as alerts:
            notify.wait_for(
                lambda: told(webhook) == {("brief", "firing"), ("brief", "resolved"), ("lasting", "firing")}
            )
            [alert] = alerts()
            assert {"plant": "mill", "line": "a", "stage": "mixer", "severity": "high"}.items() <= alert[
                "labels"
            ].items()
            assert alert["annotations"]["summary"] == "flow in mixer reads 2.5 t/h high."
            publish(site, alarm("lasting", "cleared", 5, reason="accepted"))
            notify.wait_for(lambda: ("lasting", "resolved") in told(webhook))
        notify.stop()


def test_a_cleared_alert_ends_though_the_clock_of_notify_is_ahead_of_alertmanagers(tmp_path):
    port, outbox, log = free_port(), AlertmanagerOutbox(), EpisodeLog("mill")
    endpoint = Endpoint(f"http://127.0.0.1:{port}{PATH}", "--alertmanager")

    def listed_after_sending():
        outbox.send_next(endpoint, wall_clock() + 1500)
        return alerts()

    with receiver() as webhook, alertmanager(tmp_path, port, webhook) as alerts:
        outbox.add(log.add(read_alarm(alarm("1"))), wall_clock())
        assert listed_after_sending()
        outbox.add(log.add(read_alarm(alarm("1", "cleared", 1))), wall_clock())
        wait_for(lambda: not listed_after_sending(), 30)


def test_the_rules_fire_for_a_job_that_is_down_lagging_or_blind_and_not_for_a_sound_one():
    for arguments in (["check", "config", RULES / "prometheus.yml"], ["test", "rules", RULES / "rules.test.yml"]):
        done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
