"""Decodes a partition's batches into numbered blocks, and remembers how far it has come. No Beam in it."""

from typing import NamedTuple

import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.transforms.core.records import Reject, blocks_by_line
from stagewatch.transforms.core.runs import with_runs_folded
from stagewatch.transforms.core.tables import pack_tables
from stagewatch.transforms.engine.keys import by_group
from stagewatch.transforms.engine.refusals import refuse
from stagewatch.transforms.engine.sequence import Item, Numbered
from stagewatch.transforms.kafka.decoding import DecodingSettings, LiveDecoder


class Cursor(msgspec.Struct):
    """A partition's state: the offset that is expected, the blocks sent for each key, and the decoder's memory.

    groups: the job's `--line_groups`. announced: how many of the keys in `sent` the coordinator has been told of.
    """

    offset: int | None = None
    sent: dict[str, int] = {}
    decoder: bytes | None = None
    waiting: list[tuple[int, int]] = []  # the first offset and the length of each batch in the bag
    groups: int = 0
    announced: int = 0

    def new_keys(self) -> list[str]:
        """Those that have been sent to since the last call."""
        keys, self.announced = list(self.sent)[self.announced :], len(self.sent)
        return keys


class Progress(NamedTuple):
    """For the coordinator: a partition's next offset, the keys that it has sent to for the first time, and counts."""

    topic: str
    partition: int
    offset: int
    keys: list[str]
    has_readings: bool
    messages: int
    skipped: dict[str, int]


class Decoding(NamedTuple):
    """The settings of a `CursorDecoder`, which travel in the job's graph."""

    messages: DecodingSettings
    max_lines: int
    groups: int = 0


class Blocks(NamedTuple):
    items: list[Numbered | Reject]
    has_readings: bool
    messages: int
    skipped: dict[str, int]


class CursorDecoder:
    """`begin` with a cursor, have `live` take batches, and `finish` to get one block for each key."""

    def __init__(self, decoding: Decoding) -> None:
        self.live = LiveDecoder(decoding.messages)
        self._max_lines, self._groups = decoding.max_lines, decoding.groups

    def begin(self, cursor: Cursor) -> None:
        if cursor.sent and cursor.groups != self._groups:
            raise InputError(
                f"the job's state was written with --line_groups={cursor.groups}, which decides where each line's "
                "state is kept; start the job with that again, or without its state"
            )
        cursor.groups = self._groups
        self.live.decoder.restore(cursor.decoder)
        self.live.collect()

    def finish(self, cursor: Cursor, source: str) -> Blocks:
        """Blocks are numbered for each `source`."""
        (messages, tables, rejects), decoder = self.live.collect(), self.live.decoder
        cursor.decoder, skipped = decoder.state(), dict(decoder.skipped)
        decoder.skipped.clear()
        outputs: list[Numbered | Reject] = [*with_runs_folded(rejects)]
        items: dict[str, Item] = {}
        if self._groups:
            items = {key: pack_tables(part) for key, part in by_group(tables, self._groups).items()}
        else:
            room = self._max_lines - len(cursor.sent)
            for line, blocks in blocks_by_line(block for table in tables for block in table.by_line()).items():
                room -= line not in cursor.sent
                if line in cursor.sent or room >= 0:
                    items[line] = blocks
                else:
                    outputs += refuse(
                        blocks, "too_many_lines", f"its partition has had {self._max_lines:,} other lines"
                    )
        for key, item in items.items():
            number = cursor.sent.get(key, 0)
            cursor.sent[key] = number + 1
            outputs.append(Numbered(key, source, number, item))
        return Blocks(outputs, bool(items), messages, skipped)
