"""The job behind `notify`."""

import logging
import time
from contextlib import ExitStack
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.notify.endpoint import Endpoint, RefusedBody, Undelivered
from stagewatch.pipeline.jobs.notify.state import NotifyState, Outbox, held_state
from stagewatch.pipeline.jobs.operating.follow import TopicFollower
from stagewatch.pipeline.jobs.operating.health import now_ms
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.web.metrics import metrics_port
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_MOST_WAITING = 10_000  # beyond this, records wait on the topic
_LONGEST_WAIT = 30.0  # seconds between tries
_SENDING_TIME = 2.0  # seconds of deliveries between saves, and so the most that a crash repeats


def run_notify(
    plant: Plant,
    connection: Connection,
    endpoint: Endpoint,
    outbox: Outbox,
    *,
    folder: Path,
    metrics: str | None,
    stop: Stop,
) -> None:
    """Returns when `stop` is requested."""
    with (
        held_state(folder, plant.layout.plant, outbox) as state,
        TopicFollower(connection, [connection.alarms_topic], positions=state.positions) as follower,
        ExitStack() as ports,
    ):
        notifier = Notifier(state, follower, endpoint, folder)
        if metrics:
            ports.enter_context(metrics_port(metrics, _registry(notifier)))
        log.info("sending the episodes of %s to %s", connection.alarms_topic, endpoint.name)
        while not stop.requested:
            changed = notifier.read(stop)
            if notifier.deliver(stop) or changed:
                state.save(folder)


class Notifier:
    """Reading and delivering fail and recover apart: open alerts are renewed while Kafka is away, too."""

    def __init__(self, state: NotifyState, follower: TopicFollower, endpoint: Endpoint, folder: Path) -> None:
        self.state = state
        self.reading = clients.Trouble(log, "reading the alarms topic again")
        self.delivering = clients.Trouble(log, f"{endpoint.name} takes alarms again")
        self._follower, self._endpoint, self._refused = follower, endpoint, folder / "refused.jsonl"
        self._connected = False
        self._wait = 0.0
        self._retry_at = 0.0

    def read(self, stop: Stop) -> bool:
        """Returns whether the state changed."""
        state = self.state
        if state.outbox.waiting > _MOST_WAITING:
            stop.sleep(0.2)
            return False
        try:
            messages = self._follower.poll()
        except (clients.Unreachable, InputError) as error:
            if isinstance(error, InputError) and not self._connected:
                raise
            self.reading.note(str(error))
            stop.sleep(1)
            return False
        self._connected = True
        if self._follower.missing:
            self.reading.note(f"the topic {self._follower.missing[0]} does not exist")
        else:
            self.reading.clear()
        unreadable = state.episodes.unreadable
        for message in messages:
            if (episode := state.episodes.read(message.value)) and state.started:
                state.outbox.add(episode, now_ms())
        if count := state.episodes.unreadable - unreadable:
            log.warning("passed over %s that could not be read as an alarm", counted(count, "record"))
        if not state.started and self._follower.caught_up:
            state.started = True
            for episode in state.episodes.open.values():
                state.outbox.add(episode, now_ms())
            log.info("first start: sending %s", counted(len(state.episodes.open), "open episode"))
            return True
        return bool(messages)

    def deliver(self, stop: Stop) -> bool:
        """Returns whether the state changed."""
        began, changed = time.monotonic(), False
        while self._retry_at <= time.monotonic() < began + _SENDING_TIME and not stop.requested:
            try:
                if not self.state.outbox.send_next(self._endpoint, now_ms()):
                    break
            except Undelivered as error:
                self.delivering.note(str(error))
                self._wait = min(_LONGEST_WAIT, 2 * self._wait or 0.5)
                self._retry_at = time.monotonic() + self._wait
                break
            except RefusedBody as error:
                with self._refused.open("ab") as file:
                    file.write(error.body + b"\n")
                log.error("%s; it is kept in %s", error, self._refused)
            self.delivering.clear()
            self._wait = 0.0
            changed = True
        return changed


def _registry(notifier: Notifier) -> CollectorRegistry:
    registry = CollectorRegistry()
    healthy = Gauge("stagewatch_notify_healthy", "1 while alarms are read and delivered.", registry=registry)
    healthy.set_function(lambda: not (notifier.reading.cause or notifier.delivering.cause))
    waiting = Gauge("stagewatch_notify_waiting", "Records and alerts not yet delivered.", registry=registry)
    waiting.set_function(lambda: notifier.state.outbox.waiting)
    return registry
