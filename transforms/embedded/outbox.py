"""All that the embedded job publishes. Alarms have a producer to themselves, and only they can make the job wait."""

import logging
from collections import Counter
from collections.abc import Iterable

from stagewatch.charts.core.alarms import Alarm
from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.core.plots import PlotRecord
from stagewatch.transforms.core.records import Reject
from stagewatch.transforms.core.runs import RejectRuns
from stagewatch.transforms.core.state import Counters, JobState
from stagewatch.transforms.engine.outputs import EngineOutput, LineScores, ManyScores
from stagewatch.transforms.engine.scores import keyed_score_records
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.publisher import OutgoingRecord, Publisher
from stagewatch.transforms.kafka.side import SidePublisher
from stagewatch.transforms.kafka.status import publish_plots, publish_state, receipt_record
from stagewatch.transforms.kafka.stop import Stop

log = logging.getLogger(__name__)
_MOST_UNCONFIRMED = 20_000


class Outbox:
    """Records are held from when they are added until they are released, so that a checkpoint can come between."""

    def __init__(self, connection: Connection, stop: Stop) -> None:
        self._connection, self._stop = connection, stop
        self._others: list[OutgoingRecord] = []
        self._runs = RejectRuns()
        self._rejects_logged: Counter[str] = Counter()
        self.held_alarms: dict[str, list[Alarm]] = {}  # by line
        self.publisher = Publisher(connection)
        self.sides: dict[str, SidePublisher] = {}
        self.counters = Counters()

    def __len__(self) -> int:
        return len(self.publisher) + sum(map(len, self._needed_sides()))

    def open(self) -> None:
        """Look for every topic now, and not when there is first something to say."""
        connection = self._connection
        for topic in filter(None, (connection.rejects_topic, connection.scores_topic, connection.status_topic)):
            self._side(topic)
        self.publisher.look_for(connection.alarms_topic)

    def add(self, output: EngineOutput) -> None:
        output.count(self.counters)
        for alarm in output.alarms:
            self.held_alarms.setdefault(alarm.line, []).append(alarm)
        self._others += map(self._reject_record, filter(self._runs.passes, output.rejects))
        self._others += (receipt_record(self._connection, receipt) for receipt in output.receipts)

    def add_scores(self, model: PlantModel, scores: Iterable[LineScores | ManyScores]) -> None:
        if topic := self._connection.scores_topic:
            self._others += (OutgoingRecord(topic, *each) for own in scores for each in keyed_score_records(model, own))

    def add_records(self, records: Iterable[OutgoingRecord]) -> None:
        self._others += records

    def publish_state(self, state: JobState) -> None:
        publish_state(self.sides[self._connection.status_topic], state)

    def publish_plots(self, plots: Iterable[PlotRecord]) -> None:
        publish_plots(self._connection, self._side, plots)

    def release(self) -> None:
        alarms = [alarm for own in self.held_alarms.values() for alarm in own]
        self.held_alarms = {}
        self.publisher.publish(map(self._alarm_record, alarms))
        for alarm in alarms:
            log.info("%s on line %s: %s", alarm.event, alarm.line, alarm.message, extra={"alarm": alarm})
        by_topic: dict[str, list[OutgoingRecord]] = {}
        for record in self._others:
            by_topic.setdefault(record.topic, []).append(record)
        self._others = []
        self.publisher.publish(by_topic.pop(self._connection.alarms_topic, ()))
        for topic, records in by_topic.items():
            self._side(topic).publish(records)
        self.publisher.flush(self._stop, leave=_MOST_UNCONFIRMED)

    def end_runs(self) -> None:
        """Give each run of rejects its record, and the log a line."""
        self._others += map(self._reject_record, self._runs.flush())
        if fresh := Counter(self.counters.rejects) - self._rejects_logged:
            counts = ", ".join(f"{count:,} {kind}" for kind, count in fresh.most_common())
            log.warning("rejected: %s; see the topic %s", counts, self._connection.rejects_topic)
            self._rejects_logged = Counter(self.counters.rejects)

    def unconfirmed(self) -> list[OutgoingRecord]:
        """All that a checkpoint has to keep."""
        held = (self._alarm_record(alarm) for own in self.held_alarms.values() for alarm in own)
        sides = (record for side in self._needed_sides() for record in side.unconfirmed())
        return [*self.publisher.unconfirmed(), *held, *sides, *self._others]

    def marks(self) -> dict[str, int]:
        """For `has_passed`."""
        return {side.topic: side.taken for side in self._needed_sides()}

    def has_passed(self, marks: dict[str, int]) -> bool:
        """Whether each topic that works has confirmed what it had been given."""
        sides = self.sides
        return all(sides[topic].confirmed >= mark or sides[topic].trouble.cause for topic, mark in marks.items())

    def flush_sides(self) -> None:
        for side in self._needed_sides():
            side.flush()

    def problems(self) -> list[str]:
        return list(
            filter(None, (self.publisher.trouble.cause, *(side.trouble.cause for side in self._needed_sides())))
        )

    def close(self) -> None:
        self.publisher.close()
        for side in self.sides.values():
            side.close()

    def _needed_sides(self) -> list[SidePublisher]:
        return [side for side in list(self.sides.values()) if side.topic != self._connection.plots_topic]

    def _side(self, topic: str) -> SidePublisher:
        if topic not in self.sides:
            self.sides[topic] = SidePublisher(self._connection, topic)
        return self.sides[topic]

    def _alarm_record(self, alarm: Alarm) -> OutgoingRecord:
        return OutgoingRecord(self._connection.alarms_topic, alarm.line.encode(), alarm.to_json())

    def _reject_record(self, reject: Reject) -> OutgoingRecord:
        return OutgoingRecord(self._connection.rejects_topic, reject.key, reject.to_json())
