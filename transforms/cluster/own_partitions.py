"""Reads the partitions that KafkaIO does not, with the embedded job's client. No Beam in it."""

import time
from collections.abc import Iterator

from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.decoding import LiveDecoder
from stagewatch.transforms.kafka.reader import TopicReader
from stagewatch.transforms.kafka.snapshots import BrokerSnapshot

_LONGEST_TURN = 2.0  # seconds of reading a backlog, since checkpoints and commands wait meanwhile
_BLOCK_MESSAGES = 50_000


class OwnPartitions:
    """Keeps its connection from turn to turn. The stored offsets alone say where to read, so a turn can be repeated."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._reader: TopicReader | None = None

    def read(
        self, snapshot: BrokerSnapshot, offsets: dict[Source, int], topics: dict[str, str], decoder: LiveDecoder
    ) -> Iterator[list[Reject]]:
        """Have `decoder` take what has come since `offsets`. Yields any gaps, whenever it holds enough to pass on.

        The offsets move on, and `topics` holds the ids that they go with.
        """
        if not (offsets and self._reader and offsets.items() <= self._reader.offsets.items()):
            self.close()
        if not offsets:
            return
        reader = self._reader = self._reader or TopicReader(self._connection, offsets, topics)
        gaps = reader.follow(snapshot.only({topic for topic, _ in offsets}, offsets.__contains__))
        deadline, held, done = time.monotonic() + _LONGEST_TURN, 0, False
        while not done:
            held += sum(len(batch.offsets) for batch in reader.poll(decoder.blocked, decoder.take))
            done = time.monotonic() > deadline or all(
                source in decoder.blocked for source, n in reader.lag.items() if n
            )
            if done or held >= _BLOCK_MESSAGES:
                yield gaps
                gaps, held = [], 0
        offsets.update({source: reader.offsets[source] for source in offsets})
        topics.update(reader.topics)

    def close(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None
