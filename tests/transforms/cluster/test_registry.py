"""The cluster's decoder with a schema registry, and with the records' own timestamps."""

import json
from collections import namedtuple

import apache_beam as beam
from apache_beam.runners.portability.fn_api_runner import FnApiRunner
from apache_beam.testing.util import assert_that, equal_to

from stagewatch.charts.core.layout import Layout, Sensor, Stage
from stagewatch.transforms.cluster.cursor import Decoding
from stagewatch.transforms.cluster.partitions import DecodeRecords
from stagewatch.transforms.core.settings import SchemaRegistry
from stagewatch.transforms.kafka.decoding import DecodingSettings
from stagewatch.transforms.kafka.registry import RegistryClient
from stagewatch.transforms.messages.settings import Feed, Format
from support.messages import T
from support.registry import avro, serving

Row = namedtuple("Row", "topic partition offset key value timestamp")


def test_a_worker_waits_for_the_registry_and_reads_keys_and_timestamps():
    layout = Layout("p", 1000, (Stage("s", (Sensor("A"),)),))
    feeds = [Feed("s", "t", Format("json", tag_from_key=True, time_from="record"))]
    answers = [(503, b""), (200, json.dumps({"schema": '"double"'}).encode())]
    with serving(lambda *_: answers.pop(0)) as url, beam.Pipeline(FnApiRunner()) as pipeline:
        decode = DecodeRecords(Decoding(DecodingSettings(layout, feeds, RegistryClient(SchemaRegistry(url))), 10), 0)
        blocks = pipeline | beam.Create([Row("t", 0, 0, b"A", avro(1, "double", 1.5), T)]) | decode
        found = blocks | beam.Map(lambda numbered: [(*each.times.tolist(), *each.values[0]) for each in numbered[-1]])
        assert_that(found, equal_to([[(T, 1.5)]]))
