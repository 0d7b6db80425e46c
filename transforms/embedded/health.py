"""How the embedded job is doing. It is worked out on other threads, so that a job which is held up can still tell."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import Counters, JobState
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS
from stagewatch.transforms.embedded.outbox import Outbox
from stagewatch.transforms.engine.summary import EngineSummary, JobHealth, job_state, not_fitted
from stagewatch.transforms.kafka.decoding import LiveDecoder
from stagewatch.transforms.kafka.reader import TopicReader, partition_lag
from stagewatch.transforms.kafka.snapshots import BrokerObserver

_OVERDUE = 60  # seconds that a checkpoint may be late in a healthy job
_STUCK = 600  # seconds without a round; compiling on a slow machine takes minutes


class Health:
    """The job runs on meanwhile, so each of its dicts is copied, which is atomic, before it is walked."""

    def __init__(
        self,
        model: PlantModel,
        observer: BrokerObserver,
        reader: TopicReader,
        decoder: LiveDecoder,
        outbox: Outbox,
        checkpoint_every: float,
    ) -> None:
        self._observer, self._reader, self._decoder, self._outbox = observer, reader, decoder, outbox
        self._checkpoint_every = checkpoint_every
        self._started = wall_clock()
        self._working = False
        self._changed = threading.Event()
        self._model, self._not_fitted = model, not_fitted(model)
        self.summary = EngineSummary(at=0)
        self.checkpointed_at = self.turned_at = time.monotonic()

    @property
    def checkpoint_age(self) -> float:
        return time.monotonic() - self.checkpointed_at

    def note(self, summary: EngineSummary, model: PlantModel, changed: bool) -> None:
        """What has `changed` is published at once."""
        if model is not self._model:
            self._model, self._not_fitted = model, not_fitted(model)
        self.summary = summary
        if changed:
            self._changed.set()

    def not_live(self) -> str | None:
        """What a restart might cure. Waiting for the broker is not that."""
        idle = time.monotonic() - self.turned_at
        waiting = not self._working or self._outbox.publisher.trouble.cause
        return f"the job has been stuck for {idle:.0f} s" if idle > _STUCK and not waiting else None

    def not_ready(self) -> str | None:
        """Why the job cannot turn readings into alarms now."""
        troubles = (self._reader.trouble, self._decoder.trouble, self._outbox.publisher.trouble)
        cause = self._observer.outage() or next(filter(None, (trouble.cause for trouble in troubles)), None)
        return cause or (None if self._working else "starting")

    def state(self) -> JobState:
        problems = [self.not_ready(), *self._observer.problems(), *self._outbox.problems()]
        if self._working and self.checkpoint_age > self._checkpoint_every + _OVERDUE:
            problems.append(f"the last checkpoint is {self.checkpoint_age:.0f} s old")
        job = JobHealth(
            plant=self._model.layout.plant,
            period_ms=self._model.layout.period_ms,
            runner="embedded",
            model=self._model.id,
            started=self._started,
            problems=list(dict.fromkeys(filter(None, problems))),
            counters=self._counters(),
            not_fitted=self._not_fitted,
        )
        return job_state(job, [self.summary], wall_clock())

    @contextmanager
    def beating(self) -> Iterator[None]:
        """Publish the state while the job works, and once more if it stops in good order."""

        def beat() -> None:
            while self._working:
                self._changed.clear()
                self._outbox.publish_state(self.state())
                self._changed.wait(HEARTBEAT_SECONDS)

        thread = threading.Thread(target=beat, name="heartbeat", daemon=True)
        self._working, self.checkpointed_at, self.turned_at = True, time.monotonic(), time.monotonic()
        thread.start()
        try:
            yield
            last = self.state()
        finally:
            self._working = False
            while thread.is_alive():
                self._changed.set()
                thread.join(0.05)
        stopped = msgspec.structs.replace(last.heartbeat, stopped=True)
        self._outbox.publish_state(msgspec.structs.replace(last, heartbeat=stopped))
        self._outbox.flush_sides()

    def _counters(self) -> Counters:
        snapshot, offsets, own, outbox = (
            self._observer.latest,
            dict(self._reader.offsets),
            self._reader.lag,
            self._outbox,
        )
        ends = snapshot.ends.items() if snapshot else ()
        behind = {source: max(own.get(source, 0), end - offsets[source]) for source, end in ends if source in offsets}
        return msgspec.structs.replace(
            outbox.counters,
            rejects=dict(outbox.counters.rejects),
            alarms=dict(outbox.counters.alarms),
            skipped=dict(self._decoder.decoder.skipped),
            dropped={topic: side.dropped for topic, side in dict(outbox.sides).items()},
            lag=partition_lag(snapshot, behind, dict(self._reader.drained), self._started),
            unconfirmed_records=len(outbox),
            checkpoint_age_seconds=self.checkpoint_age,
        )
