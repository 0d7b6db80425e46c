"""What the embedded job says of itself on the real broker, and what its readers make of that."""

import shutil

import pytest
from kafka import TopicPartition

from support.broker import free_port
from support.operating import alarm, publish_state, receiver, request
from support.published import (
    a_trend_is_listed_sent_and_accepted,
    expiry_pauses_retirement_and_rollback,
    notifier,
    pauses,
)
from support.steering import BIASED
from support.streaming import Site, readings


@pytest.fixture
def site(broker, tmp_path):
    with Site(broker, tmp_path) as made:
        yield made


def test_the_state_is_true_through_expiry_pauses_a_retired_line_and_a_rollback(site):
    jobs = [site.start()]

    def restart():
        jobs[-1].kill()
        jobs.append(site.start())

    expiry_pauses_retirement_and_rollback(site, site.settle, restart)


def test_notify_sends_an_episode_whose_records_have_expired_and_ends_it_when_a_new_job_does_not_hold_it(site):
    site.send(BIASED, range(80))
    job = site.start()
    job.wait_for(lambda: site.published().get("episodes"))
    site.command("pause", "--sensor", "heat", "--for", "1h", "--wait")
    (episode,) = site.open_ids()
    with site.broker.admin() as admin:
        admin.delete_records({TopicPartition(site.topics["alarms"], 0): -1})
    with receiver() as webhook, notifier(site, webhook) as notify:
        notify.wait_for(lambda: [each["id"] for each in webhook.taken] == [episode])
        job.stop()
        shutil.rmtree(site.state)
        site.configure(kafka={"start": "latest"})
        site.start()
        notify.wait_for(lambda: (webhook.taken[-1]["id"], webhook.taken[-1]["reason"]) == (episode, "stopped"))
    assert (site.open_ids(), pauses(site)) == ([], set())


def test_a_trend_is_listed_apart_and_sent_on_and_can_be_accepted_and_that_undone(site):
    job = site.start()
    a_trend_is_listed_sent_and_accepted(site, job)
    job.wait_for(lambda: job.metric("open_trends", line="worn") == 1)
    assert not job.metric("open_episodes")


def test_a_stray_name_gives_up_its_place_to_a_real_line(site):
    site.configure(alignment={"max_silence": "3s", "max_lines": 1})
    site.send(readings(5), range(5), "typo")
    job = site.start()
    job.wait_for(lambda: site.published().get("episodes"))
    site.send(BIASED, range(200))
    job.wait_for(lambda: list(site.published()["lines"]) == ["a"])
    assert {each["record"]["line"] for each in site.published()["episodes"]} == {"a"}
    assert site.rejects() == []


def test_notify_is_unhealthy_while_its_receiver_refuses_or_it_cannot_save_and_recovers(site):
    def health():
        return request(f"http://127.0.0.1:{port}/health")[1]

    port, file = free_port(), site.folder / "notified" / "notify.json"
    publish_state(site, alarm("1"))
    with receiver() as webhook:
        webhook.status = 400
        with notifier(site, webhook, "--metrics", port) as notify:
            notify.wait_for(lambda: "status 400" in health() and file.exists())
            webhook.status = 200
            file.unlink()
            file.mkdir()
            site.broker.send(site.topics["alarms"], [alarm("2")])
            notify.wait_for(lambda: webhook.taken and "cannot save the state" in health())
            file.rmdir()
            notify.wait_for(lambda: health() == "ok\n")
            notify.stop()
