"""Every use of kafka-python's private parts, for which pyproject.toml pins its version.

Taking a batch of 50 messages whole costs a tenth of the library's way, which would more than halve a job's throughput.
`benchmarks/stream.py` has the library's own loop beside the job.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import google_crc32c
from kafka.consumer.fetcher import Fetcher
from kafka.record import default_records
from kafka.record.default_records import DefaultRecord, DefaultRecordBatch


class BatchBody(NamedTuple):
    """A record batch that has been checked and unpacked, but not split into messages."""

    base_offset: int
    messages: int
    data: bytes
    base_time: int
    own_times: bool  # False where the broker has stamped the whole batch


class _WholeBatch(DefaultRecordBatch):
    __slots__ = ()

    def __iter__(self) -> Iterator[Any]:
        self._maybe_uncompress()
        own_times = self.timestamp_type != self.LOG_APPEND_TIME
        base_time = self.first_timestamp if own_times else self.max_timestamp
        body = BatchBody(self.base_offset, self.records_count, self._buffer[self._pos :], base_time, own_times)
        yield DefaultRecord(self.size_in_bytes, self.last_offset, 0, 0, None, body, [])


class _WholeBatches:
    def __init__(self, records: Any) -> None:
        self._records = records

    def next_batch(self) -> Any:
        batch = self._records.next_batch()
        if type(batch) is DefaultRecordBatch:
            batch.__class__ = _WholeBatch
        return batch


class WholeBatchRecords(Fetcher.PartitionRecords):
    def __init__(self, fetch_offset: int, partition: Any, records: Any, **settings: Any) -> None:
        super().__init__(fetch_offset, partition, _WholeBatches(records), **settings)


def keep_batches_whole(consumer: Any) -> None:
    """Have the consumer hand over each batch as one record, whose value is a `BatchBody`."""
    consumer._fetcher.PartitionRecords = WholeBatchRecords


def use_native_checksum() -> None:
    """kafka-python's own is plain Python, and takes two thirds of the time to read a message."""
    default_records.calc_crc32c = lambda data: google_crc32c.value(bytes(data))


def create_no_topics(consumer: Any) -> None:
    """kafka-python 3.0 loses `allow_auto_create_topics`, so a reader would have the broker remake a deleted topic."""
    consumer._cluster.config["allow_auto_create_topics"] = False


def poll_batches(consumer: Any, timeout_ms: int, most: int) -> dict[tuple[str, int], list[Any]]:
    """As `consumer.poll`, but without fetching ahead: that would leave each round with the last round's news."""
    return consumer._fetcher.fetched_records(most)[0] or consumer.poll(timeout_ms, most)


def abandon(producer: Any) -> None:
    """End the thread of a producer that could not close."""
    producer._sender.force_close()


def noting_networks(kind: Any, made: list[Any]) -> dict[str, Any]:
    """Settings that add each network of a client to `made`: a client that fails to start leaves its own running."""

    def noted(**options: Any) -> Any:
        made.append(kind.DEFAULT_CONFIG["kafka_client"](**options))
        return made[-1]

    return {"kafka_client": noted}
