import contextlib

from hypothesis import given
from hypothesis import strategies as st
from kafka import TopicPartition
from kafka.errors import CorruptRecordError
from kafka.record.memory_records import MemoryRecords, MemoryRecordsBuilder

from stagewatch.transforms.kafka.batches import split
from stagewatch.transforms.kafka.internals import WholeBatchRecords

payloads = st.none() | st.binary(max_size=200)
messages = st.tuples(payloads, payloads, st.integers(0, 2**45), st.booleans())
batches = st.lists(st.tuples(st.integers(0, 4), st.lists(messages, min_size=1, max_size=5)), min_size=1, max_size=4)


def log_of(drawn, magic=2):
    """The batches as a broker would hold them, written by kafka-python."""
    data, offset = b"", 0
    for compression, own in drawn:
        builder = MemoryRecordsBuilder(magic, compression, 1 << 20, offset=offset * (magic < 2))
        for key, value, time, headed in own:
            builder.append(time, key, value, [("name", b"text")] * headed)
        builder.close()
        data += offset.to_bytes(8) + bytes(builder.buffer())[8:]
        offset += len(own)
    return data


def read(data, start=0, **settings):
    records = WholeBatchRecords(start, TopicPartition("t", 0), MemoryRecords(data), **settings).take()
    return list(zip(*split("t", 0, records, start)[2:], strict=True))


@given(batches, st.integers(0, 6))
def test_what_kafka_python_writes_is_read_back_from_any_offset_in_every_compression(drawn, start):
    written = [message for _, own in drawn for message in own]
    assert read(log_of(drawn), start) == [(i, *message[:3]) for i, message in enumerate(written)][start:]


def test_the_old_message_format_is_read_too():
    assert read(log_of([(0, [(b"k", b"v", 1, False)])], magic=1)) == [(0, b"k", b"v", 1)]


def test_a_batch_that_the_broker_stamped_has_one_time():
    data = bytearray(log_of([(0, [(None, b"a", 5, False), (None, b"b", 9, False)])]))
    data[22] |= 8  # the attribute for LogAppendTime, which is then the batch's greatest stamp
    assert [time for *_, time in read(bytes(data), check_crcs=False)] == [9, 9]


@given(st.lists(messages, min_size=1, max_size=4), st.lists(st.tuples(st.integers(57, 400), st.integers(0, 255))))
def test_damage_gives_messages_or_an_error(own, damage):
    data = bytearray(log_of([(0, own)]))
    for place, byte in damage:
        data[min(place, len(data) - 1)] = byte
    with contextlib.suppress(CorruptRecordError):
        assert len(read(bytes(data), check_crcs=False)) <= len(own)
