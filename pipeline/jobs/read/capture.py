"""The job behind `read --capture`: Kafka records through the live job's decoder and aligner, with no broker."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from stagewatch.charts.core.arrays import Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.wording import counted, quoted
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.read.kcat import captured_batches
from stagewatch.pipeline.jobs.read.writer import writing_steps
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.alignment.aligner import Aligner
from stagewatch.transforms.alignment.grid import StepGrid
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.credentials import resolved
from stagewatch.transforms.core.records import MessageBatch, ReadingBlock, Reject
from stagewatch.transforms.engine.refusals import refuse
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.envelopes.schemas import Fetch

_SKIPPED = {"tombstone": "with no value", "unknown_tags": "about other tags", "no_readings": "with no readings"}


def read_capture(plant: Plant, capture: str, out: str) -> None:
    """Write the steps of the records in `capture` into the folder `out`, and say what was not used."""
    if not plant.feeds:
        raise InputError(f"{plant.path}: no stage has a `topic`, so no record of a capture belongs to one")
    replay = _Capture(plant)
    examples: dict[str, str] = {}
    rejected: Counter[str] = Counter()
    was_read = np.zeros(len(plant.layout.columns), bool)
    with writing_steps(out, plant.layout) as writer:
        for item in replay.outputs(capture):
            if isinstance(item, Reject):
                writer.reject([item])
                rejected[item.kind] += 1
                examples.setdefault(item.kind, item.reason)
            else:
                writer.add(item)
                was_read |= np.isfinite(item.values).any(axis=0)
        if not replay.messages:
            found = f"its topics are {quoted(list(replay.other_topics))}" if replay.other_topics else "it is empty"
            topics = quoted(list(dict.fromkeys(feed.topic for feed in plant.feeds)))
            raise InputError(f"{capture}: no record is of the plant file's {topics}; {found}")
    terminal.say(f"Read {counted(replay.messages, 'message')}.")
    if others := replay.other_topics:
        terminal.say(f"Passed over {counted(others.total(), 'message')} of other topics: {quoted(list(others))}.")
    for kind, count in replay.decoder.skipped.items():
        terminal.say(f"Passed over {counted(count, 'message')} {_SKIPPED[kind]}.")
    for kind, count in rejected.most_common():
        terminal.say(f"Rejected {count:,} as {kind}. The first: {examples[kind]}.")
    unread = [column.name for column, read in zip(plant.layout.columns, was_read, strict=True) if not read]
    if unread and writer.steps:
        terminal.say(f"There was no good reading of {quoted(unread)}.")
    terminal.say(writer.sentence(out), "bold")


class _Capture:
    """No step closes before the end, since a capture may hold one partition after another."""

    def __init__(self, plant: Plant) -> None:
        self.decoder = Decoder(plant.layout, plant.feeds, registry=_registry(plant))
        self.messages = 0
        self.other_topics: Counter[str] = Counter()
        self._topics = {feed.topic for feed in plant.feeds}
        self._max_lines = plant.alignment.max_lines
        self._aligner = Aligner(StepGrid(plant.layout, plant.alignment))
        self._now = wall_clock()

    def outputs(self, path: str) -> Iterator[Steps | Reject]:
        for batch in captured_batches(path):
            if batch.topic in self._topics:
                yield from self._take(batch)
            else:
                self.other_topics[batch.topic] += len(batch.offsets)
        yield from self._aligner.finish(self._now)
        closed = self._aligner.close(self._now)
        yield from map(closed.of, range(len(closed.lines)))

    def _take(self, batch: MessageBatch) -> Iterator[Reject]:
        self.messages += len(batch.offsets)
        tables, rejects = self.decoder.decode_tables(batch)

        def has_room(block: ReadingBlock) -> bool:
            if block.line in self._aligner or len(self._aligner.lines.by_name) < self._max_lines:
                return True
            reason = f"there are already {self._max_lines:,} lines, which is `alignment.max_lines`"
            rejects.extend(refuse([block], "too_many_lines", reason))
            return False

        for table in tables:
            rejects.extend(self._aligner.add(table, self._now, has_room))
        yield from rejects


def _registry(plant: Plant) -> Fetch | None:
    if plant.kafka.schema_registry is None:
        return None
    from stagewatch.transforms.kafka.registry import RegistryClient

    try:
        return RegistryClient(resolved(plant.kafka.schema_registry, "kafka.schema_registry", plant.folder))
    except InputError as error:
        raise InputError(f"{plant.path}: {error}") from None
