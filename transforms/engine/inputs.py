"""What an engine is given, besides closed steps. Instants are milliseconds, and `now` is the wall clock."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec

from stagewatch.charts.fitted.model import PlantModel
from stagewatch.transforms.alignment.aligner import Clock
from stagewatch.transforms.alignment.grid import FOREVER, Source
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.core.records import ReadingTable


class ReadingBatch(NamedTuple):
    """Readings that are all taken in before any step closes.

    watermark: the event time that every partition with a backlog has reached. No step closes beyond it.
    """

    tables: Sequence[ReadingTable]
    watermark: int = FOREVER


class Tick(NamedTuple):
    """Time has passed, so quiet streams may be idle."""

    clock: Clock
    watermark: int = FOREVER


class Order(NamedTuple):
    """A command. `promote` brings its `model`, which on a cluster travels as the part of the file that is needed."""

    command: Command
    model: PlantModel | None = None
    model_file: bytes = b""


class LineCheck(NamedTuple):
    """What the coordinator knows of the job as a whole.

    overdue: lines whose first message has been awaited for long enough.
    heard: some line has sent. busy: some line is sending now, so that a stray name which has ceased may lapse.
    """

    overdue: Sequence[str] = ()
    heard: bool = False
    busy: bool = False


class Hold(msgspec.Struct, frozen=True):
    """On a cluster: some of what was sent has not been read yet, so a quiet stream need not be silent.

    `drained` is as in `Clock`, and counts `until` that instant by the wall clock.
    """

    drained: list[tuple[Source | str | None, int]]
    until: int


class Addressed(NamedTuple):
    """An input for the engine that is kept under `key`."""

    key: str
    item: Order | LineCheck | Hold
