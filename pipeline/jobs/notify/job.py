"""The job behind `notify`."""

import logging
import sys
import time
from contextlib import ExitStack
from pathlib import Path

from prometheus_client import CollectorRegistry, Gauge

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import counted
from stagewatch.pipeline.jobs.notify.endpoint import Endpoint, RefusedBody, Undelivered
from stagewatch.pipeline.jobs.notify.reconcile import Reconciler
from stagewatch.pipeline.jobs.notify.state import NotifyState, Outbox, held_state
from stagewatch.pipeline.jobs.operating.follow import TopicFollower
from stagewatch.pipeline.jobs.operating.job_reader import JobReader
from stagewatch.pipeline.plant_file import Plant
from stagewatch.pipeline.web.metrics import metrics_port
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import JobState
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_MOST_WAITING = 10_000  # beyond this, records wait on the topic
_LONGEST_WAIT = 30.0  # seconds between tries
_SENDING_TIME = 2.0  # seconds of deliveries between saves, and so the most that a crash repeats
_CAUGHT_UP_SECONDS = 60  # a job that is further behind may be about to raise an episode again
_REFUSED = "refused.jsonl"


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
        JobReader(connection, plant.layout.plant) as job,
        ExitStack() as ports,
    ):
        notifier = Notifier(state, follower, job, endpoint, folder)
        if metrics:
            ports.enter_context(metrics_port(metrics, _registry(notifier), {"/health": notifier.problem}))
        log.info("sending the episodes of %s to %s", connection.alarms_topic, endpoint.name)
        while not stop.requested:
            changed = notifier.read(stop)
            if notifier.deliver(stop) or changed or notifier.saving.cause:
                notifier.save()
        if notifier.saving.cause:
            sys.exit(f"error: {notifier.saving.cause}; the next start may repeat what was sent since")


class Notifier:
    """Reading, delivering and saving fail and recover apart: open alerts are renewed while Kafka is away, too."""

    def __init__(
        self, state: NotifyState, follower: TopicFollower, job: JobReader, endpoint: Endpoint, folder: Path
    ) -> None:
        self.state, self.refused = state, 0
        self.reading = clients.Trouble(log, "reading the alarms topic again")
        self.delivering = clients.Trouble(log, f"{endpoint.name} takes alarms again")
        self.saving = clients.Trouble(log, "the state is saved again")
        self._follower, self._job, self._endpoint, self._folder = follower, job, endpoint, folder
        self._reconciler = Reconciler()
        self._compared: JobState | None = None
        self._unsaved_refusals: list[bytes] = []
        self._connected = False
        self._wait = self._retry_at = 0.0

    def problem(self) -> str | None:
        return self.reading.cause or self.delivering.cause or self.saving.cause or self.state.refusal

    def read(self, stop: Stop) -> bool:
        """Returns whether the state changed."""
        state = self.state
        if state.outbox.waiting > _MOST_WAITING:
            stop.sleep(0.2)
            return False
        changed = False
        try:
            changed = self._read_alarms()
            self._job.poll()
        except (clients.Unreachable, InputError) as error:
            if isinstance(error, InputError) and not self._connected:
                raise
            self.reading.note(str(error))
            stop.sleep(1)
            return changed
        self._connected = True
        if missing := self._follower.missing or self._job.missing:
            self.reading.note(f"the topic {missing[0]} does not exist")
        else:
            self.reading.clear()
        return (self._follower.caught_up and self._job.caught_up and self._reconcile()) or changed

    def deliver(self, stop: Stop) -> bool:
        """Returns whether the state changed."""
        began, changed = time.monotonic(), False
        while self._retry_at <= time.monotonic() < began + _SENDING_TIME and not stop.requested:
            try:
                if not self.state.outbox.send_next(self._endpoint, wall_clock()):
                    break
                self.state.refusal = None
            except Undelivered as error:
                self.delivering.note(str(error))
                self._wait = min(_LONGEST_WAIT, 2 * self._wait or 0.5)
                self._retry_at = time.monotonic() + self._wait
                break
            except RefusedBody as error:
                self._unsaved_refusals.append(error.body + b"\n")
                self.state.refusal, self.refused = str(error), self.refused + 1
                log.error("%s; it is kept in %s", error, self._folder / _REFUSED)
            self.delivering.clear()
            self._wait = 0.0
            changed = True
        return changed

    def save(self) -> None:
        try:
            if self._unsaved_refusals:
                with (self._folder / _REFUSED).open("ab") as file:
                    file.writelines(self._unsaved_refusals)
                self._unsaved_refusals = []
            self.state.save(self._folder)
        except (OSError, InputError) as error:
            self.saving.note(f"cannot save the state in {self._folder}: {getattr(error, 'strerror', error)}")
        else:
            self.saving.clear()

    def _read_alarms(self) -> bool:
        state, messages = self.state, self._follower.poll()
        unreadable = state.episodes.unreadable
        for message in messages:
            if (episode := state.episodes.read(message.value)) and state.started:
                state.outbox.add(episode, wall_clock())
        if count := state.episodes.unreadable - unreadable:
            log.warning("passed over %s that could not be read as an alarm", counted(count, "record"))
        return bool(messages)

    def _reconcile(self) -> bool:
        state, job, first = self.state, self._job.state, not self.state.started
        if first:
            state.started, state.episodes.open = True, {}
            log.info("first start: sending %s", counted(len(job.episodes) if job else 0, "open episode"))
        if job is None or job is self._compared or (not first and job.heartbeat.lag_seconds > _CAUGHT_UP_SECONDS):
            return first
        self._compared, corrected = job, list(self._reconciler.corrections(state.episodes, job, at_once=first))
        for episode in corrected:
            state.outbox.add(episode, wall_clock())
        if corrected and not first:
            log.warning(
                "the alarms topic and the job differed on %s; the job's word counts", counted(len(corrected), "episode")
            )
        return first or bool(corrected)


def _registry(notifier: Notifier) -> CollectorRegistry:
    registry = CollectorRegistry()
    for name, meaning, value in (
        ("healthy", "1 while alarms are read and delivered.", lambda: not notifier.problem()),
        ("waiting", "Records and alerts not yet delivered.", lambda: notifier.state.outbox.waiting),
        ("refused", "Records that the receiver has refused since the start.", lambda: notifier.refused),
    ):
        Gauge(f"stagewatch_notify_{name}", meaning, registry=registry).set_function(value)
    return registry
