"""From the spool to Kafka."""

import logging
from typing import Any

from kafka.errors import KafkaError, KafkaTimeoutError

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.jobs.bridge.spool import Spool, SpooledMessage
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_BATCH_BYTES = 2 << 20
_PARTITION = 0  # one bridge is far less than a partition can take, and the monitor needs the messages in order
_SLOW = 5  # seconds without a confirmation, before that is trouble


class Forwarder:
    """A batch leaves the spool once Kafka has confirmed all of it, so messages may repeat, but end up in order."""

    def __init__(self, spool: Spool, connection: Connection) -> None:
        self._spool, self._connection = spool, connection
        self._producer: Any = None
        self.trouble = clients.Trouble(log, "publishing again")
        self.published = 0

    def run(self, stop: Stop) -> None:
        try:
            while not stop.requested:
                self._spool.added.clear()
                if batch := self._spool.oldest(_BATCH_BYTES):
                    self._try(batch, stop)
                else:
                    self._spool.added.wait(0.2)
        finally:
            self._close()

    def _try(self, batch: list[SpooledMessage], stop: Stop) -> None:
        try:
            self._publish(batch, stop)
        except (clients.Unreachable, InputError) as error:
            if not stop.requested:
                self.trouble.note(str(error))
            self._close()  # an idempotent producer does not get over some errors
            stop.sleep(1)
            return
        self._spool.remove(batch)
        self.published += len(batch)
        self.trouble.clear()

    def _publish(self, batch: list[SpooledMessage], stop: Stop) -> None:
        self._producer = self._producer or clients.producer(self._connection, batch_size=1 << 17)
        topic = ""
        try:
            sent = []
            for topic, key, value, time in batch:
                sent.append((topic, self._producer.send(topic, value, key, partition=_PARTITION, timestamp_ms=time)))
            for topic, future in sent:
                while not future.is_done:
                    self._wait(topic, stop)
                future.get()
        except KafkaError as error:
            raise clients.Unreachable(f"cannot publish to {topic}: {clients.describe(error)}") from None

    def _wait(self, topic: str, stop: Stop) -> None:
        try:
            self._producer.flush(timeout=_SLOW)
        except KafkaTimeoutError:
            if stop.requested:
                raise
            self.trouble.note(f"cannot publish to {topic}: Kafka confirms nothing")

    def _close(self) -> None:
        if self._producer:
            clients.close_producer(self._producer)
        self._producer = None
