"""The two steps that a job on a cluster has only one of: the coordinator, and the publisher of its state."""

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import apache_beam as beam
import msgspec
from apache_beam.metrics import Metrics
from apache_beam.pvalue import TaggedOutput
from apache_beam.transforms.userstate import BagStateSpec, ReadModifyWriteStateSpec, TimerSpec, on_timer
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.cluster.access import Access, connection_of, publisher_of
from stagewatch.transforms.cluster.cursor import Progress
from stagewatch.transforms.cluster.partitions import PackedCoder
from stagewatch.transforms.cluster.turns import STATE_KIND, ClusterHealth, ClusterSettings, ClusterState, Turns
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.core.status import HEARTBEAT_SECONDS, Receipt
from stagewatch.transforms.engine.keys import GROUP_PREFIX
from stagewatch.transforms.engine.summary import job_state
from stagewatch.transforms.graph.elements import KeySummary
from stagewatch.transforms.kafka.commands_reader import CommandState
from stagewatch.transforms.kafka.status import publish_plots, publish_state, receipt_record

_TURN_MS = 1000
# The names of state, timers and steps are stored in savepoints.
_STATE = ReadModifyWriteStateSpec("oversight", PackedCoder(STATE_KIND, ClusterState))
_PROMOTED = ReadModifyWriteStateSpec("promoted", beam.coders.BytesCoder())
_TURN = TimerSpec("turn", beam.TimeDomain.REAL_TIME)
_SUMMARIES = BagStateSpec("summaries", PackedCoder("engine summary", KeySummary))
_COUNTS = BagStateSpec("counts", PackedCoder("counters", Counters))


class _ModelCell:
    def __init__(self, cell: Any) -> None:
        self._cell = cell

    def keep_model(self, model: PlantModel) -> None:
        self._cell.write(model.to_bytes())

    def model(self, model_id: str) -> PlantModel:
        return PlantModel.from_bytes(self._cell.read())


class Coordinate(beam.DoFn):
    """Takes the partitions' `Progress`, and any other element to start it. Its `status` is for `PublishState`."""

    def __init__(self, settings: ClusterSettings) -> None:
        self._settings = settings
        self._messages = Metrics.counter("stagewatch", "messages")
        self._skipped = Metrics.counter("stagewatch", "skipped_messages")
        self._turns: Turns | None = None

    def default_label(self) -> str:
        return "Overseer"

    def process(
        self,
        element: Any,
        stored: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        promoted: Any = beam.DoFn.StateParam(_PROMOTED),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_TURN),  # noqa: B008
    ) -> Iterable[Any]:
        claim, outputs = self._settings.claim, []
        state = stored.read() or ClusterState(job=claim.job, commands=CommandState(since=claim.started))
        if isinstance(element[1], Progress):
            outputs = list(self._open(state, promoted).note(element[1]))
        if not state.next_turn:
            self._arm(state, timer)
        stored.write(state)
        return outputs

    @on_timer(_TURN)
    def turn(
        self,
        stored: Any = beam.DoFn.StateParam(_STATE),  # noqa: B008
        promoted: Any = beam.DoFn.StateParam(_PROMOTED),  # noqa: B008
        timer: Any = beam.DoFn.TimerParam(_TURN),  # noqa: B008
    ) -> Iterator[Any]:
        state = stored.read()
        messages, skipped = state.messages, sum(state.skipped.values())
        for output in self._open(state, promoted).turn():
            yield TaggedOutput("status", output) if isinstance(output, ClusterHealth | Receipt) else output
        self._messages.inc(state.messages - messages)
        self._skipped.inc(sum(state.skipped.values()) - skipped)
        self._arm(state, timer)
        stored.write(state)

    def teardown(self) -> None:
        if self._turns:
            self._turns.close()

    def _open(self, state: ClusterState, promoted: Any) -> Turns:
        self._turns = self._turns or Turns(self._settings, state.job)
        self._turns.attach(state, _ModelCell(promoted))
        return self._turns

    def _arm(self, state: ClusterState, timer: Any) -> None:
        state.next_turn = wall_clock() + _TURN_MS
        timer.set(Timestamp(micros=state.next_turn * 1000))


_last_health: list[ClusterHealth] = []  # on this worker; any copy of the step may get the next bundle


class PublishState(beam.DoFn):
    """Publishes receipts and plots, and the job's state from the latest summary of every engine."""

    def __init__(self, access: Access) -> None:
        self._access = access

    def start_bundle(self) -> None:
        self._receipts = False

    def process(
        self,
        element: Any,
        summaries: Any = beam.DoFn.StateParam(_SUMMARIES),  # noqa: B008
        counts: Any = beam.DoFn.StateParam(_COUNTS),  # noqa: B008
    ) -> None:
        item, connection = element[1], connection_of(self._access)
        if isinstance(item, Counters):
            counts.add(item)
        elif isinstance(item, Receipt):
            publisher_of(self._access, connection.status_topic).publish([receipt_record(connection, item)])
            self._receipts = True
        elif isinstance(item, KeySummary):
            publish_plots(connection, partial(publisher_of, self._access), item.summary.plots)
            summaries.add(item._replace(summary=msgspec.structs.replace(item.summary, plots=[])))
            is_fresh = _last_health and wall_clock() - _last_health[0].at < 2000 * HEARTBEAT_SECONDS
            if item.changed and item.key.startswith(GROUP_PREFIX) and is_fresh:
                self._publish(_last_health[0], summaries, counts)
        else:
            _last_health[:] = [item]
            self._publish(item, summaries, counts)

    def finish_bundle(self) -> None:
        if self._receipts:
            publisher_of(self._access, connection_of(self._access).status_topic).flush()

    def _publish(self, health: ClusterHealth, summaries: Any, counts: Any) -> None:
        latest = {each.key: each for each in sorted(summaries.read(), key=lambda each: each.summary.at)}
        total = _added(list(counts.read()))
        for bag, kept in ((summaries, latest.values()), (counts, [total])):
            bag.clear()
            for each in kept:
                bag.add(each)
        if len(latest) < health.engines:  # a state that lacked some would say that their episodes had ended
            return
        status = publisher_of(self._access, connection_of(self._access).status_topic)
        own = {name: getattr(total, name) for name in ("readings", "steps", "rejects", "alarms")}
        job = health.job._replace(counters=msgspec.structs.replace(health.job.counters, **own))
        publish_state(status, job_state(job, [each.summary for each in latest.values()], wall_clock()))


def _added(counts: list[Counters]) -> Counters:
    total = Counters(readings=sum(each.readings for each in counts), steps=sum(each.steps for each in counts))
    for name in ("rejects", "alarms"):
        setattr(total, name, dict(sum((Counter(getattr(each, name)) for each in counts), Counter[str]())))
    return total
