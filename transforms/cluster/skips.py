"""Reads what KafkaIO has skipped. If its next offset has expired, it starts again at `kafka.start` and says nothing."""

import logging
from collections.abc import Iterator

from kafka.errors import KafkaError

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.records import MessageBatch, Reject
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.reader import expired, read_between
from stagewatch.transforms.kafka.snapshots import BrokerObserver

log = logging.getLogger(__name__)


class Skips:
    def __init__(self, connection: Connection, topics: list[str]) -> None:
        self._connection, self._observer = connection, BrokerObserver(connection, topics)
        self._trouble = clients.Trouble(log, "skipped offsets are looked into again", every=3600)

    def between(self, source: Source, expected: int, found: int) -> Iterator[MessageBatch | Reject]:
        """Nothing, where transactions or compaction have left the offsets unused."""
        try:
            snapshot = self._observer.look()
        except (KafkaError, clients.Unreachable, InputError) as error:
            self._trouble.note(f"cannot tell whether skipped offsets have expired: {clients.describe(error)}")
            self._observer.disconnect()
            return
        self._trouble.clear()
        if (beginning := min(snapshot.beginnings.get(source, 0), found)) > expected:
            yield expired(source, expected, beginning)
            yield from read_between(self._connection, snapshot, {source: beginning}, {source: found})

    def close(self) -> None:
        self._observer.disconnect()
