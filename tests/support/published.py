"""What a job on any runner says of itself, held against what it then does."""

import shutil

from kafka import TopicPartition

from support.broker import free_port, wait_for
from support.operating import receiver, request, started
from support.steering import BIASED
from support.streaming import STILL_OPEN, expected, model, readings, worn


def pauses(site):
    return {pause["line"] for pause in site.published().get("pauses", ())}


def notifier(site, webhook, *options):
    return started(site.folder, "notify", "plant.yaml", "--webhook", webhook.url, "--state", "notified", *options)


def a_trend_is_listed_sent_and_accepted(site, job):
    """It ends with the acceptance undone, and so with the trend open again."""
    values = worn(4000)
    wanted = expected(values[: 3000 - STILL_OPEN], "worn", category="trend")
    site.send(values, range(3000), "worn")
    job.wait_for(lambda: site.alarms("trend") == wanted)
    trend = wanted[-1]["id"]
    job.wait_for(lambda: wanted[-1] in [each["record"] for each in site.published().get("episodes", ())])
    assert "1 open trend" in site.command("alarms").stdout
    with receiver() as webhook, notifier(site, webhook) as notify:
        notify.wait_for(lambda: wanted[-1] in webhook.taken)
        site.command("accept", trend, "--wait")
        notify.wait_for(lambda: (trend, "accepted") in [(each["id"], each["reason"]) for each in webhook.taken])
    site.command("accept", trend, "--undo", "--wait")
    site.send(values, range(3000, 4000), "worn")
    job.wait_for(lambda: site.alarms("trend")[-1]["event"] != "cleared")


def expiry_pauses_retirement_and_rollback(site, settle, restart):
    """`restart` ends the job once it has a checkpoint, and starts it on the files as they now are.

    The stamps lag the clock by years.
    """

    def send(start, end):
        for line, values in ("a", BIASED), ("b", readings(600)):
            site.send(values, range(start, end), line)
        settle()

    def raised(line):
        return [each for each in site.alarms() if (each["line"], each["event"]) == (line, "raised")]

    send(0, 80)
    (bias,) = wait_for(lambda: raised("a"))
    with site.broker.admin() as admin:
        admin.delete_records({TopicPartition(site.topics["alarms"], 0): -1})
    wait_for(lambda: site.open_ids() == [bias["id"]])
    site.command("accept", bias["id"], "--wait")
    wait_for(lambda: site.published()["accepted"] == {bias["id"]: "a"})

    site.command("pause", "--line", "a", "--for", "5d")
    site.command("pause", "--for", "2h", "--wait")
    wait_for(lambda: pauses(site) == {"a", None})
    assert "Paused: every line" in site.command("alarms").stdout
    with started(site.folder, "metrics", "plant.yaml", "--listen", port := free_port()) as metrics:
        page = metrics.wait_for(
            lambda: "stagewatch_up 1.0" in (text := request(f"http://127.0.0.1:{port}/metrics")[1]) and text
        )
        assert 'stagewatch_paused{line="",sensor=""} 1' in page and "stagewatch_steps_total 156" in page, page
        assert request(f"http://127.0.0.1:{port}/metrics", Host="other.example")[0] == 403
    site.command("pause", "--for", "0s", "--wait")
    send(80, 130)
    wait_for(lambda: (len(raised("a")), len(raised("b"))) == (0, 1))
    wait_for(lambda: pauses(site) == {"a"} and site.published()["heartbeat"]["pauses"] == 1)

    site.command("retire", "b", "--wait")
    wait_for(lambda: list(site.published()["lines"]) == ["a"] and not site.published()["episodes"])
    wait_for(lambda: site.alarms()[-1]["reason"] == "stopped")

    shutil.copy(site.folder / "plant.model", site.folder / "plant.model.previous")
    (site.folder / "plant.model").write_bytes(model(seed=5).to_bytes())
    for file in "plant.model", "plant.model.previous":
        site.command("promote", "--model", file, "--wait")
    restart()
    send(130, 330)
    wait_for(lambda: len(raised("b")) > 1)
    assert not raised("a")
    assert {raised("b")[-1]["model"], site.published()["heartbeat"]["model"]} == {model().id}
