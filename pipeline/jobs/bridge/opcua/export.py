"""The job behind `read --from`: a period of the server's history, as the steps that the bridge would have sent."""

import asyncio
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from stagewatch.charts.core.arrays import Floats, Ints, Steps
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.layout import Layout
from stagewatch.charts.core.times import Duration, format_instant, nearest_step, period_bound
from stagewatch.charts.core.wording import counted, listed
from stagewatch.pipeline.common import terminal
from stagewatch.pipeline.jobs.bridge.opcua.history import ServerHistory
from stagewatch.pipeline.jobs.bridge.opcua.sampler import SampledStep, Sampler
from stagewatch.pipeline.jobs.bridge.opcua.session import OpcUaAccess, server_time
from stagewatch.pipeline.jobs.bridge.opcua.tags import ServerTag, check_tags, describe_missing, find_tags
from stagewatch.pipeline.jobs.bridge.source import Disconnected
from stagewatch.pipeline.jobs.read.writer import StepsWriter, writing_steps
from stagewatch.pipeline.plant_file import Plant
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.messages.values import meanings


def read_history(plant: Plant, since: str, until: str | None, out: str) -> None:
    """Write the steps between these times, both included, into the folder `out`, and say what is lacking."""
    if not plant.opcua:
        raise InputError(f"{plant.path}: there is no `opcua` section, which names the server to read from")
    check_tags(plant.layout, plant.opcua)
    access, zone = OpcUaAccess(plant.opcua, plant.folder), plant.archive.timezone
    start, end = _instant(since, "--from", zone), _instant(until or "0s", "--to", zone)
    if end <= start:
        raise InputError("the period ends before it starts")
    with writing_steps(out, plant.layout) as writer, terminal.progress("Fetching") as advance:
        try:
            notes = asyncio.run(_fetch(plant, access, start, end, writer, advance))
        except Disconnected as error:
            raise InputError(str(error)) from None
    for note in notes:
        terminal.say(note)
    terminal.say(writer.sentence(out), "bold")


def _instant(text: str, option: str, zone: str) -> int:
    """A time, or a duration for that long ago."""
    with suppress(InputError):
        return max(0, wall_clock() - Duration.parse(text))
    try:
        return max(0, period_bound(text, zone, is_end=option == "--to"))
    except InputError as error:
        raise InputError(f"{option}: {error}, or as 7d for a week ago") from None


async def _fetch(
    plant: Plant, access: OpcUaAccess, start: int, end: int, writer: StepsWriter, advance: Callable[[float], None]
) -> list[str]:
    layout, period, url = plant.layout, plant.layout.period_ms, access.address.url
    async with access.session() as client:
        tags, missing = await find_tags(client, layout, access.settings)
        if missing:
            raise InputError(describe_missing(missing, url))
        first = -(-start // period)
        last = min(end // period, nearest_step(await server_time(client), period) - 1)
        sampler, history = Sampler(period, first), ServerHistory(client, tags)
        for index in range(len(tags)):  # what held when the period began
            for reading in await history.latest(index, sampler.start_of(first), 1):
                sampler.add(index, reading)
        if len(history.refused) == len(tags):
            raise InputError(f"{url} gives no history of these tags ({history.refused[0]}); fit on an export instead")
        longest_pause, steps = plant.alignment.silence_ms(period) // period, 0
        was_read = np.zeros(len(tags), bool)
        async for until in history.windows(sampler, last + 1):
            numbers, values = _table(sampler.recorded_steps(until, longest_pause), tags, layout)
            for block in _by_line(numbers, values, tags, layout):
                writer.add(block)
            was_read |= np.isfinite(values).any(axis=0)
            steps += len(numbers)
            advance((until - first) / (last + 1 - first))
    if not steps:
        raise InputError(f"{url} has no history of these tags from {format_instant(start)} to {format_instant(end)}")
    notes = []
    if left_out := last + 1 - first - steps:
        notes.append(f"Left out {counted(left_out, 'step')} in which the server recorded nothing.")
    if refused := [f"{tags[index].label} ({status})" for index, status in history.refused.items()]:
        notes.append(f"The server gives no history of {listed(refused)}.")
    if unread := [tags[index].label for index in np.flatnonzero(~was_read) if index not in history.refused]:
        notes.append(f"There was no good reading of {listed(unread)}.")
    return notes


def _table(steps: Iterable[SampledStep], tags: Sequence[ServerTag], layout: Layout) -> tuple[Ints, Floats]:
    """numbers: (steps,). values: (steps, tags), as the live job would read them from the bridge's messages."""
    by_column = meanings(layout)
    readers = [by_column[tag.column].reading for tag in tags]
    numbers, rows = [], []
    for number, held in steps:
        numbers.append(number)
        rows.append(
            np.array([read(held[index].value) if index in held else np.nan for index, read in enumerate(readers)])
        )
    return np.array(numbers, np.int64), np.reshape(rows, (len(rows), len(tags)))


def _by_line(numbers: Ints, values: Floats, tags: Sequence[ServerTag], layout: Layout) -> Iterator[Steps]:
    """No tag is missing, so each line has all the layout's columns, in order."""
    width = len(layout.columns)
    for first in range(0, len(tags), width):
        yield Steps(tags[first].line, numbers, np.ascontiguousarray(values[:, first : first + width]))
