"""Puts a line's blocks back in order after a shuffle, which on a cluster may deliver them in any. No Beam in it."""

from typing import NamedTuple

import msgspec

from stagewatch.charts.core.arrays import Arrays, Steps
from stagewatch.charts.core.packing import nest
from stagewatch.transforms.core.records import ReadingBlock

# Runners deliver every block, so a gap this wide means that the state of an earlier step was discarded.
MAX_WAITING = 1000

_ARRAYS = ("offsets", "times", "values")  # of `ReadingBlock`

Item = Steps | list[ReadingBlock] | bytes  # the last is `pack_tables` of a group of lines


class Numbered(NamedTuple):
    """The `number`th item, counting from 0, that one `source` has sent for a line, or for the key of a group."""

    line: str
    source: str
    number: int
    item: Item


class _Waiting(msgspec.Struct, array_like=True):
    source: str
    number: int
    streams: list[tuple[str | None, str, int]] | None  # None for steps
    tables: bytes | None = None


class SequenceState(msgspec.Struct, array_like=True):
    expected: dict[str, int]
    waiting: list[_Waiting]


class Sequencer:
    """One key's. Nothing waits while blocks come in order."""

    def __init__(self) -> None:
        self._expected: dict[str, int] = {}
        self._waiting: dict[tuple[str, int], Item] = {}

    def admit(self, block: Numbered) -> list[Item]:
        """The items whose turn has now come."""
        source, number = block.source, self._expected.get(block.source, 0)
        if block.number < number:
            return [block.item]
        self._waiting[source, block.number] = block.item
        if len(self._waiting) > MAX_WAITING and not isinstance(block.item, Steps):
            number = min(waiting for origin, waiting in self._waiting if origin == source)
        due = []
        while (source, number) in self._waiting:
            due.append(self._waiting.pop((source, number)))
            number += 1
        self._expected[source] = number
        return due

    def state(self) -> tuple[SequenceState | None, Arrays]:
        if not self._expected:
            return None, {}
        waiting, arrays = [], Arrays()
        for index, ((source, number), item) in enumerate(self._waiting.items()):
            if isinstance(item, bytes):
                waiting.append(_Waiting(source, number, None, item))
                continue
            if isinstance(item, Steps):
                waiting.append(_Waiting(source, number, None))
                arrays |= nest(f"{index}", {"steps": item.steps, "values": item.values})
                continue
            waiting.append(_Waiting(source, number, [(block.stage, block.topic, block.partition) for block in item]))
            for part, block in enumerate(item):
                arrays |= nest(f"{index}.{part}", dict(zip(_ARRAYS, block[4:], strict=True)))
        return SequenceState(self._expected, waiting), arrays

    @classmethod
    def restore(cls, line: str, state: SequenceState | None, arrays: Arrays) -> "Sequencer":
        self = cls()
        if state is None:
            return self
        self._expected = state.expected
        for index, waiting in enumerate(state.waiting):
            self._waiting[waiting.source, waiting.number] = waiting.tables or (
                Steps(line, arrays[f"{index}/steps"], arrays[f"{index}/values"])
                if waiting.streams is None
                else [
                    ReadingBlock._make([line, *stream, *(arrays[f"{index}.{part}/{name}"] for name in _ARRAYS)])
                    for part, stream in enumerate(waiting.streams)
                ]
            )
        return self
