"""What `notify` sends and keeps, with no broker."""

import shutil

import pytest

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.notify.alertmanager import AlertmanagerOutbox
from stagewatch.pipeline.jobs.notify.endpoint import Endpoint, Undelivered
from stagewatch.pipeline.jobs.notify.state import held_state
from stagewatch.pipeline.jobs.notify.webhook import WebhookOutbox
from stagewatch.pipeline.jobs.operating.episodes import EpisodeLog
from support import ROOT
from support.broker import free_port
from support.operating import NOON, alarm, at, receiver

MINUTE = 60_000


@pytest.fixture
def server():
    with receiver() as running:
        yield running


def sent(outbox, server, minutes):
    """Each alert's severity, and whether it is firing."""
    server.taken.clear()
    while outbox.send_next(Endpoint(server.url, "--alertmanager"), NOON + minutes * MINUTE):
        pass
    return [(alert["labels"]["severity"], alert["endsAt"] > at(minutes)) for body in server.taken for alert in body]


def test_a_brief_episode_fires_long_enough_for_alertmanager_to_tell_of_it(server):
    outbox, log = AlertmanagerOutbox(hold_ms=6 * MINUTE), EpisodeLog("mill")
    for record in alarm("1"), alarm("1", "cleared", 1):
        outbox.add(log.read(record), NOON)
    server.status = 503
    with pytest.raises(Undelivered):
        sent(outbox, server, 1)
    server.status = 200
    found = [sent(outbox, server, minutes) for minutes in (60, 60, 65, 66, 67, 81, 82)]
    assert found == [[("medium", True)], [], [("medium", True)], *[[("medium", False)]] * 3, []]


def test_a_higher_severity_replaces_the_alert_and_a_lower_one_does_not(server):
    outbox, log, found = AlertmanagerOutbox(), EpisodeLog("mill"), []
    for minutes, severity in enumerate(["low", "high", "medium"]):
        outbox.add(log.read(alarm("1", "updated", minutes, severity=severity)), NOON + minutes * MINUTE)
        found.append(sent(outbox, server, minutes))
    assert found == [[("low", True)], [("low", False), ("high", True)], [("high", True), ("low", False)]]


def test_no_message_shows_the_secret_in_an_address(server):
    server.status = 302
    for place in (server.url.removeprefix("http://"), f"127.0.0.1:{free_port()}"):
        with pytest.raises(Undelivered) as caught:
            Endpoint(f"http://me:secret@{place}/secret?key=secret", "--webhook").post(b"{}")
        assert place in str(caught.value) and "secret" not in str(caught.value)
    for url in ("secret", "ftp://secret", "http://", "http://host:secret/", "http://[secret"):
        with pytest.raises(InputError, match=r"^--webhook: write an address that starts with http:// or https://$"):
            Endpoint(url, "--webhook")


@pytest.mark.parametrize(
    ("change", "plant", "outbox", "cause"),
    [
        (lambda data: data[:-9], "mill", WebhookOutbox(), "is damaged"),
        (lambda data: data.replace(b'"schema":1', b'"schema":2', 1), "mill", WebhookOutbox(), "a later release"),
        (bytes, "other", WebhookOutbox(), "another plant"),
        (bytes, "mill", AlertmanagerOutbox(), "kind of receiver"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_and_kept(tmp_path, change, plant, outbox, cause):
    with held_state(tmp_path, "mill", WebhookOutbox()) as state:
        state.save(tmp_path)
    file = tmp_path / "notify.json"
    file.write_bytes(data := change(file.read_bytes()))
    with pytest.raises(InputError, match=cause), held_state(tmp_path, plant, outbox):
        pass
    assert file.read_bytes() == data


@pytest.mark.parametrize("outbox", [WebhookOutbox, AlertmanagerOutbox])
def test_a_stored_state_still_opens_and_delivers(tmp_path, server, outbox):
    shutil.copy(ROOT / "tests/stored/notify-1" / f"{outbox.__struct_config__.tag}.json", tmp_path / "notify.json")
    with held_state(tmp_path, "mill", outbox()) as state:
        assert (state.started, list(state.episodes.open), state.positions["mill.alarms"].offsets) == (
            True,
            ["1"],
            {0: 1},
        )
        assert state.outbox.send_next(Endpoint(server.url, ""), NOON)
    assert "flow in mixer reads 2.5 t/h high." in str(server.taken)
