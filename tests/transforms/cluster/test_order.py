"""What a cluster does to a stream: many bundles, any order, and timers on the wall clock."""

import itertools
import json
import random
import time
from collections import namedtuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.metrics import MetricsFilter
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.runners.direct.direct_runner import BundleBasedDirectRunner
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.test_stream import TestStream as Scripted
from hypothesis import given
from hypothesis import strategies as st

from stagewatch.charts.core.arrays import Steps
from stagewatch.transforms.cluster.cursor import Decoding
from stagewatch.transforms.cluster.partitions import DecodeRecords
from stagewatch.transforms.core.settings import Alignment
from stagewatch.transforms.engine import sequence
from stagewatch.transforms.engine.context import Context
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.monitors import Monitors
from stagewatch.transforms.engine.sequence import Numbered, Sequencer
from stagewatch.transforms.engine.snapshot import read_engine
from stagewatch.transforms.graph import monitor
from stagewatch.transforms.graph.monitor_plant import MonitorPlant
from stagewatch.transforms.kafka.decoding import DecodingSettings
from stagewatch.transforms.messages.settings import Feed
from support.collect import Collected
from support.streaming import (
    FIRST,
    LAYOUT,
    STAGES,
    STILL_OPEN,
    block,
    expected,
    messages,
    model,
    readings,
    silent_stages,
)

Record = namedtuple("Record", "topic partition offset key value timestamp", defaults=[-1])
FEEDS = [Feed(stage, stage) for stage in STAGES]
HOUR = 3600
VALUES = readings(260)


def bundles(rows=range(260), stride=1, size=20, line="a"):
    """Each topic's records in bundles. A stride above 1 leaves gaps in the offsets, as compaction does."""
    found = []
    for stage in STAGES:
        records = [
            Record(stage, 0, 7 + stride * row, None, json.dumps(message).encode())
            for row, message in zip(rows, messages(VALUES, stage, rows, line), strict=True)
        ]
        found += [records[start : start + size] for start in range(0, len(records), size)]
    return found


def run(script, max_lines=10, groups=0):
    """`script` holds bundles of records, and seconds that pass. Returns the alarms and the rejects."""
    stream, start = Scripted(), int(time.time())  # the runner's clock starts at 0, and timers go by the real one
    for event in script:
        if isinstance(event, list):
            stream.add_elements(event)
        else:
            stream.advance_processing_time(start + event)
            start = 0
    with beam.Pipeline(BundleBasedDirectRunner(), PipelineOptions(["--streaming"])) as pipeline:
        decode = DecodeRecords(Decoding(DecodingSettings(LAYOUT, FEEDS), max_lines, groups=groups), 10_000)
        blocks = pipeline | stream.advance_watermark_to_infinity() | decode
        monitored = blocks | MonitorPlant(model(), {"max_silence": "1d"})
        alarms, rejects = Collected(monitored.alarms), Collected(monitored.rejects)
    return [json.loads(alarm.to_json()) for alarm in alarms], rejects


def process(alarms):
    return sorted((alarm for alarm in alarms if alarm["category"] == "process"), key=lambda alarm: alarm["time"])


@pytest.mark.parametrize(("stride", "groups"), [(1, 0), (3, 0), (1, 2)])
def test_bundles_in_any_order_give_the_monitors_alarms(stride, groups):
    shuffled = bundles(stride=stride)
    random.Random(1).shuffle(shuffled)
    garbage = [Record("mixer", 1, 0, None, b"{"), Record("mixer", 1, 1, b"key", None)]
    alarms, rejects = run([*shuffled, garbage, HOUR], groups=groups)
    assert process(alarms) == expected(VALUES[:-STILL_OPEN]) != []
    assert [(reject.partition, reject.offset) for reject in rejects] == [(1, 0)]


def test_beams_metrics_count_messages_readings_rejects_and_alarms():
    records = [record for bundle in bundles() for record in bundle]
    records += [Record("mixer", 1, 0, None, b"{"), Record("mixer", 1, 1, b"key", None)]
    pipeline = beam.Pipeline(FnApiRunner())
    blocks = (
        pipeline
        | beam.Create(records, reshuffle=False)
        | DecodeRecords(Decoding(DecodingSettings(LAYOUT, FEEDS), 10), 0)
    )
    alarms = Collected((blocks | MonitorPlant(model())).alarms)
    counters = pipeline.run().metrics().query(MetricsFilter().with_namespace("stagewatch"))["counters"]
    counts = {counter.key.metric.name: counter.result for counter in counters if counter.result}
    assert counts == {"messages": 522, "readings": 520, "skipped_messages": 1, "rejects": 1, "alarms": len(alarms)}


def test_a_bundle_that_comes_after_all_patience_is_rejected():
    first, second, *rest = bundles(range(60))
    _, rejects = run([first, *rest, HOUR, second])
    assert [(each.kind, each.count, each.offset, each.last_offset) for each in rejects] == [("late", 20, 27, 46)]


class Forgetful(dict):
    """A worker's memory, which has lost its group at every `every`th look."""

    def __init__(self, every):
        self.looks = itertools.cycle(range(every))

    def pop(self, *arguments):
        found = super().pop(*arguments)
        return found if next(self.looks) else None


@pytest.fixture
def entries(monkeypatch):
    """The journal's, as they are taken."""
    entries, take = [], Monitors.next_entry
    monkeypatch.setattr(
        Monitors, "next_entry", lambda *given, **named: entries.append(take(*given, **named)) or entries[-1]
    )
    return entries


@pytest.mark.parametrize("every", [1, 4, 1000])
@pytest.mark.slow
def test_a_group_goes_on_from_its_snapshot_and_journal_on_a_worker_that_has_not_got_it(every, entries, monkeypatch):
    monkeypatch.setattr(monitor, "_in_memory", Forgetful(every))
    mixer, dryer = np.array_split(np.array(bundles(size=5), object), 2)
    script = [
        [Record(*fields)._replace(offset=fields[2] - 7) for fields in bundle.tolist()]
        for pair in zip(mixer, dryer, strict=True)
        for bundle in pair
    ]
    alarms, rejects = run(script, groups=2)
    assert (process(alarms), list(rejects)) == (expected(VALUES[:-STILL_OPEN]), [])
    assert every < 1000 or sum(bool(entry.monitors) for entry in entries) <= len(alarms) + 2


def test_a_large_group_is_stored_whole_only_once_its_journal_has_doubled(entries, monkeypatch):
    monkeypatch.setattr(monitor, "_JOURNAL_BYTES", 1)
    by_stage = np.array_split(np.array(bundles(range(90), size=1), object), 2)
    records = (Record(*bundle[0]) for pair in zip(*by_stage, strict=True) for bundle in pair)
    run([[record._replace(offset=record.offset - 7)] for record in records], groups=1)
    whole = [len(entry.to_bytes()) for entry in entries if not entry.depth]
    added = sum(len(entry.to_bytes()) for entry in entries if entry.depth and entry.steps)
    assert len(whole) > 1
    assert sum(whole[:-1]) < 1.2 * added


@pytest.mark.parametrize("groups", [0, 2])
def test_the_timer_flushes_an_idle_line_and_reports_its_silence(groups):
    raised = next(alarm for alarm in expected(VALUES) if alarm["event"] == "raised")
    rows = next(row for row in range(100, 140) if expected(VALUES[:row])[-1:] == [raised])
    assert raised not in expected(VALUES[: rows - STILL_OPEN])
    alarms, _ = run([*bundles(range(rows)), HOUR, 48 * HOUR], groups=groups)
    assert raised in alarms
    assert silent_stages(alarms) == set(STAGES)


def test_a_partition_takes_on_only_so_many_lines():
    extra = Record("mixer", 0, 9, None, json.dumps(messages(VALUES, "mixer", [0], "b")[0]).encode())
    _, (reject,) = run([*bundles(range(2)), [extra], HOUR], max_lines=1)
    assert (reject.kind, reject.line) == ("too_many_lines", "b")


@given(st.permutations(range(8)), st.booleans())
def test_a_line_takes_its_blocks_in_turn_and_keeps_the_waiting_ones_in_its_state(order, aligned):
    context, taken = Context(model(), Alignment(), evidence=True), []
    engine = Engine(context)
    for number in order:
        rows = np.arange(3 * number, 3 * number + 3)
        item = Steps("a", FIRST + rows, VALUES[rows]) if aligned else [block(VALUES, stage, rows) for stage in STAGES]
        outputs = list(monitor._call(engine, Numbered("a", "source", number, item), 0))
        taken += [scores.result for output in outputs for scores in output.scores]
        engine = Engine.restore(context, read_engine("a", engine.to_bytes()), 0)[0]
    closed = 24 if aligned else 24 - STILL_OPEN
    np.testing.assert_array_equal(np.vstack([result.evidence.values for result in taken]), VALUES[:closed])


def test_blocks_do_not_wait_for_ever_for_one_that_will_not_come():
    sequencer = Sequencer()
    taken = [sequencer.admit(Numbered("a", "s", 5 + number, [])) for number in range(sequence.MAX_WAITING + 1)]
    assert list(map(len, taken)) == [0] * sequence.MAX_WAITING + [sequence.MAX_WAITING + 1]
