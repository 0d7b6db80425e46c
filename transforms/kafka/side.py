"""Publishes what must never hold up alarms: rejects, scores and status. Each topic has a thread and a producer."""

import logging
import threading
import time
from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any

from kafka.errors import KafkaTimeoutError

from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.publisher import OutgoingRecord

log = logging.getLogger(__name__)
MOST_WAITING = 50_000
_AT_A_TIME = 2000
_STALLED = 5.0  # seconds without a confirmation
_LONGEST_PAUSE = 10.0  # seconds between attempts


class SidePublisher:
    """Keeps up to `MOST_WAITING` records for a topic that takes none. Further ones are `dropped`, and counted.

    `taken` and `confirmed` count the records so far.
    """

    def __init__(self, connection: Connection, topic: str) -> None:
        self._connection, self.topic = connection, topic
        self._producer: Any = None
        self._waiting: deque[OutgoingRecord] = deque()
        self._latest: Sequence[OutgoingRecord] = ()
        self._progressed = time.monotonic()
        self._lock, self._wake, self._closing = threading.Lock(), threading.Event(), threading.Event()
        self._dropping = clients.Trouble(log, f"no more records for {topic} are dropped")
        self.trouble = clients.Trouble(
            log, f"publishing to {topic} again", every=3600 if topic == connection.plots_topic else 30
        )
        self.taken = self.confirmed = self.dropped = 0
        threading.Thread(target=self._run, name=f"publisher of {topic}", daemon=True).start()

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def working(self) -> bool:
        idle = not self._waiting and not self._latest
        return self.trouble.cause is None and (idle or time.monotonic() - self._progressed < _STALLED)

    def publish(self, records: Sequence[OutgoingRecord]) -> int:
        """Waits only where records come faster than a working topic takes them. Returns how many were dropped."""
        while len(self) >= MOST_WAITING and self.working:
            time.sleep(0.005)
        room = len(records) if self.working else max(0, MOST_WAITING - len(self))
        with self._lock:
            self._begin()
            self._waiting.extend(records[:room])
            self.taken += len(records[:room])
        if lost := len(records[room:]):
            self.dropped += lost
            self._dropping.note(f"{self.dropped:,} records were dropped, as {self.topic} takes none")
        self._wake.set()
        return lost

    def publish_latest(self, records: Sequence[OutgoingRecord]) -> None:
        """Records that the next of their kind make worthless, and that are not kept."""
        with self._lock:
            self._begin()
            self._latest = records
        self._wake.set()

    def unconfirmed(self) -> list[OutgoingRecord]:
        with self._lock:
            return list(self._waiting)

    def flush(self) -> None:
        """Wait for as long as the topic works."""
        while (self._waiting or self._latest) and self.working:
            time.sleep(0.005)

    def close(self) -> None:
        self._closing.set()
        self._wake.set()

    def _begin(self) -> None:
        if not self._waiting and not self._latest:
            self._progressed = time.monotonic()

    def _run(self) -> None:
        pause = 0.5
        while not self._closing.is_set():
            self._wake.clear()
            try:
                self._send()
            except Exception as error:  # whatever the client raises, the next attempt starts with a new one
                self.trouble.note(f"cannot publish to {self.topic}: {clients.describe(error)}")
                self._disconnect()
                self._closing.wait(pause := min(2 * pause, _LONGEST_PAUSE))
            else:
                pause = 0.5
                if not self._waiting and not self._latest:
                    self._wake.wait()
        self._disconnect()

    def _send(self) -> None:
        self._producer = self._producer or clients.producer(self._connection, max_block_ms=5000)
        try:
            self._producer.partitions_for(self.topic)
        except KafkaTimeoutError:
            raise clients.Unreachable("the topic does not exist, or the broker does not answer") from None
        with self._lock:
            records, latest = list(islice(self._waiting, _AT_A_TIME)), self._latest
        for future in [self._producer.send(self.topic, record.value, record.key) for record in records]:
            future.get()
            with self._lock:
                self._waiting.popleft()
                self.confirmed += 1
            self._progressed = time.monotonic()
        if latest:
            for future in [self._producer.send(self.topic, record.value, record.key) for record in latest]:
                future.get()
            with self._lock:
                self._latest = () if self._latest is latest else self._latest
            self._progressed = time.monotonic()
        self.trouble.clear()
        self._dropping.clear()

    def _disconnect(self) -> None:
        if self._producer:
            clients.close_producer(self._producer)
        self._producer = None
