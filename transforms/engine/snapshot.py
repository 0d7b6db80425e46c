"""An engine's stored form: a head, of which only the newest counts, and the entries of its journal."""

from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from stagewatch.charts.core.arrays import Arrays
from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.packing import pack, unnest, unpack
from stagewatch.charts.known.examples import KnownFaults
from stagewatch.transforms.alignment.stored import AlignerHeader, StoredAlignment, stored_lines
from stagewatch.transforms.core.commands import Command
from stagewatch.transforms.core.state import Counters
from stagewatch.transforms.engine.context import ModelChoice
from stagewatch.transforms.engine.episodes import EpisodeBook
from stagewatch.transforms.engine.inputs import Hold
from stagewatch.transforms.engine.journal import JournalEntry, StoredMonitor, read_journal
from stagewatch.transforms.engine.sequence import Sequencer, SequenceState

FORMAT = ("engine state", 1)


class EngineHeader(msgspec.Struct, omit_defaults=True):
    models: ModelChoice
    lines: list[str]
    episodes: EpisodeBook
    pauses: list[Command] = []
    aligner: AlignerHeader | None = None
    sequence: SequenceState | None = None
    hold: Hold | None = None
    known: KnownFaults = KnownFaults()
    unreported: Counters | None = None


class Head(NamedTuple):
    """All but the monitors. It shares nothing with the engine, so another thread may write it."""

    header: msgspec.Raw
    arrays: Arrays

    def to_bytes(self, entry: JournalEntry | None = None) -> bytes:
        """With an `entry`, that is stored in it as the journal's last."""
        own = {"entry": np.frombuffer(entry.to_bytes(), np.uint8)} if entry else {}
        return pack(*FORMAT, self.header, self.arrays | own)


class Snapshot(NamedTuple):
    """It builds on the `entry.depth` snapshots before it."""

    head: Head
    entry: JournalEntry

    def to_bytes(self) -> bytes:
        return self.head.to_bytes(self.entry)


class StoredEngine(NamedTuple):
    """What has been read, of this release or an earlier one. A line that has had no reading has no alignment."""

    header: EngineHeader
    monitors: dict[str, StoredMonitor]
    alignments: dict[str, StoredAlignment]
    sequencer: Sequencer


def read_engine(key: str, head: bytes, entries: Sequence[bytes] = ()) -> StoredEngine:
    header, arrays = unpack(head, *FORMAT, EngineHeader)
    monitors = read_journal([*entries, *_entry_in(arrays)])
    if not monitors.keys() >= set(header.lines):
        raise InputError("the state is damaged: its journal lacks some of its lines")
    return StoredEngine(
        header=header,
        monitors={line: monitors[line] for line in header.lines},
        alignments=stored_lines(header.aligner, unnest("aligner", arrays)) if header.aligner else {},
        sequencer=Sequencer.restore(key, header.sequence, unnest("sequence", arrays)),
    )


def read_snapshots(snapshots: Sequence[bytes]) -> StoredEngine:
    """They come oldest first."""
    earlier = (entry for each in snapshots[:-1] for entry in _entry_in(unpack(each, *FORMAT, msgspec.Raw)[1]))
    return read_engine("", snapshots[-1], list(earlier))


def _entry_in(arrays: Arrays) -> list[bytes]:
    return [arrays["entry"].tobytes()] if "entry" in arrays else []
