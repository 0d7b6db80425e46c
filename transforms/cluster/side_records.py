"""Publishes a cluster's rejects and scores. KafkaIO would fail the job, alarms too, if their topic took none."""

from collections.abc import Iterable, Iterator
from typing import Any

import apache_beam as beam
from apache_beam.metrics import Metrics

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.cluster.access import Access, connection_of, publisher_of
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.core.runs import RejectRuns
from stagewatch.transforms.engine.scores import keyed_score_records
from stagewatch.transforms.kafka.publisher import OutgoingRecord

KeyedRecord = tuple[bytes, bytes]


class _SideRecords(beam.DoFn):
    """Its output, for KafkaIO, is empty unless the Python workers lack Kafka's credentials."""

    def __init__(self, access: Access, topic: str) -> None:
        self._access, self._topic = access, topic
        self._dropped = Metrics.counter("stagewatch", "dropped_records")

    def setup(self) -> None:
        try:
            connection_of(self._access).client_settings()
        except InputError:
            self._able = False
        else:
            self._able = True

    def start_bundle(self) -> None:
        self._published = False

    def finish_bundle(self) -> None:
        if self._published:
            publisher_of(self._access, self._topic).flush()

    def _publish(self, records: Iterable[KeyedRecord]) -> Iterable[KeyedRecord]:
        if not self._able:
            return records
        if own := [OutgoingRecord(self._topic, *record) for record in records]:
            self._dropped.inc(publisher_of(self._access, self._topic).publish(own))
            self._published = True
        return ()


class RejectRecords(_SideRecords):
    def start_bundle(self) -> None:
        super().start_bundle()
        self._runs = RejectRuns()

    def process(self, reject: Reject) -> Iterator[KeyedRecord]:
        if not self._able or self._runs.passes(reject):
            yield from self._publish([(reject.key, reject.to_json())])

    def finish_bundle(self) -> None:
        self._publish((reject.key, reject.to_json()) for reject in self._runs.flush())
        super().finish_bundle()


class ScoreRecords(_SideRecords):
    def __init__(self, access: Access, topic: str, model: PlantModel) -> None:
        super().__init__(access, topic)
        self._model = model

    def process(self, scores: Any) -> Iterator[KeyedRecord]:
        yield from self._publish(keyed_score_records(self._model, scores))
