"""A step's readings as native messages, one for each line and topic."""

from collections.abc import Iterable, Sequence

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant, nearest_step
from stagewatch.pipeline.jobs.bridge.opcua.sampler import SampledStep
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag
from stagewatch.pipeline.jobs.bridge.spool import SpooledMessage
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.core.records import stage_columns
from stagewatch.transforms.messages.settings import Format


def check_formats(plant: Plant) -> None:
    for feed in plant.feeds:
        if feed.settings != Format():
            raise InputError(
                f"from OPC UA the bridge writes native messages, so leave out the `format` of the topic {feed.topic}; "
                "`opcua.tags` names the server's tags"
            )


def column_topics(plant: Plant) -> list[str]:
    """Inputs with no topic of their own travel with the first stage."""
    topics, parts = {feed.stage: feed.topic for feed in plant.feeds}, stage_columns(plant.layout)
    first = topics[plant.layout.stages[0].name]
    return [topics.get(stage, first) for stage, part in parts.items() for _ in range(part.start, part.stop)]


class StepEncoder:
    def __init__(self, plant: Plant, tags: Sequence[ServerTag]) -> None:
        self._period = plant.layout.period_ms
        self._messages: dict[tuple[str, str], list[tuple[int, str]]] = {}
        topics, columns = column_topics(plant), plant.layout.columns
        for index, tag in enumerate(tags):
            self._messages.setdefault((topics[tag.column], tag.line), []).append((index, columns[tag.column].name))

    def encode(self, steps: Iterable[SampledStep]) -> list[SpooledMessage]:
        """A message has the source time of its newest reading, or the step's own if nothing has changed in it."""
        messages = []
        for step, held in steps:
            for (topic, line), tags in self._messages.items():
                if readings := {name: held[index] for index, name in tags if index in held}:
                    time = max(reading.time for reading in readings.values())
                    time = time if nearest_step(time, self._period) == step else step * self._period
                    values = {name: reading.value for name, reading in readings.items()}
                    body = {"time": format_instant(time), "line": line, "values": values}
                    if statuses := {name: reading.status for name, reading in readings.items() if reading.status}:
                        body["status"] = statuses
                    messages.append(SpooledMessage(topic, line.encode(), msgspec.json.encode(body), wall_clock()))
        return messages
