"""Splits Kafka's record batches in compiled code.

kafka-python makes several objects for each message, in plain Python, which costs more than monitoring it. So its
consumer is made to hand over each batch whole, as one record. Checksums, compression and transactions stay its work.
The format is at https://kafka.apache.org/documentation/#recordbatch.
"""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from kafka.errors import CorruptRecordError

from stagewatch.charts.core.arrays import Ints
from stagewatch.charts.core.compiled import inner, kernel
from stagewatch.transforms.core.records import MessageBatch
from stagewatch.transforms.kafka.internals import BatchBody


def split(topic: str, partition: int, records: Sequence[Any], first_offset: int) -> MessageBatch:
    """The messages from `first_offset` on; a batch may begin earlier."""
    offsets: list[int] = []
    keys: list[bytes | None] = []
    values: list[bytes | None] = []
    times: list[int] = []
    for whole, run in groupby(records, lambda record: isinstance(record.value, BatchBody)):
        if not whole:  # the formats before Kafka 0.11
            for record in run:
                offsets.append(record.offset)
                keys.append(record.key)
                values.append(record.value)
                times.append(-1 if record.timestamp is None else record.timestamp)
            continue
        bases, counts, parts, base_times, own_times = zip(*(record.value for record in run), strict=True)
        data, ends = b"".join(parts), np.cumsum([len(part) for part in parts])
        fields, sound = _index(np.frombuffer(data, np.uint8), np.array(bases), np.array(counts), ends)
        if not sound:
            raise CorruptRecordError(f"partition {partition} of {topic} has a damaged batch after offset {bases[0]}")
        fields[5] = np.repeat(base_times, counts) + fields[5] * np.repeat(own_times, counts)
        found, key_starts, key_ends, starts, stops, stamps = fields[:, fields[0] >= first_offset].tolist()
        offsets += found
        times += stamps
        keys += [data[start:end] if end >= start else None for start, end in zip(key_starts, key_ends, strict=True)]
        values += [data[start:end] if end >= start else None for start, end in zip(starts, stops, strict=True)]
    return MessageBatch(topic, partition, offsets, keys, values, times)


@kernel
def _index(data: Ints, bases: Ints, counts: Ints, ends: Ints) -> tuple[Ints, bool]:
    """(6, messages): the offset, where key and value start and end, and the time since the batch's first.

    A null key or value ends before it starts.
    """
    if counts.min() < 0 or counts.sum() > len(data):
        return np.empty((6, 0), np.int64), False
    fields = np.empty((6, counts.sum()), np.int64)
    place = message = 0
    for batch in range(len(counts)):
        for _ in range(counts[batch]):
            length, place = _varint(data, place)
            following = place + length
            elapsed, place = _varint(data, place + 1)  # past the attributes
            fields[5, message] = elapsed
            delta, place = _varint(data, place)
            fields[0, message] = bases[batch] + delta
            for row in (1, 3):
                size, place = _varint(data, place)
                fields[row, message], fields[row + 1, message] = place, place + size
                place += max(size, 0)
            if not place < following <= ends[batch]:
                return fields, False
            place, message = following, message + 1  # past the headers
        if place != ends[batch]:
            return fields, False
    return fields, True


@inner
def _varint(data: Ints, place: int) -> tuple[int, int]:
    """A zigzag number, and the place after it. What runs off the data gives a place beyond it."""
    number = shift = 0
    while 0 <= place < len(data) and shift < 64:
        byte = int(data[place])
        number |= (byte & 0x7F) << shift
        place, shift = place + 1, shift + 7
        if byte < 0x80:
            return (number >> 1) ^ -(number & 1), place
    return 0, len(data) + 1
