"""The elements that reach the stateful monitor, and the coders of elements and state."""

import pickle
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import apache_beam as beam
from apache_beam.runners.worker.statecache import CacheAware
from apache_beam.utils.timestamp import Timestamp

from stagewatch.charts.core.arrays import Steps
from stagewatch.transforms.core.records import MessageBatch, ReadingBlock, Reject
from stagewatch.transforms.engine.engine import Engine
from stagewatch.transforms.engine.outputs import LineScores
from stagewatch.transforms.engine.sequence import Numbered
from stagewatch.transforms.engine.summary import EngineSummary


class Call(NamedTuple):
    """A request to the embedded job's engine, whose answer is the `control` output."""

    request: Any


class Summarise:
    """Asks for the `EngineSummary`."""


class TakeSnapshot(NamedTuple):
    whole: bool


class KeySummary(NamedTuple):
    """On a cluster, for the job's state. changed: it follows an alarm or a command."""

    key: str
    summary: EngineSummary
    changed: bool


@dataclass
class HostedEngine(CacheAware):
    """head_only: its monitors are stored apart, in so many `entries` of a journal.

    room: the bytes that the journal may yet grow by, which at first are at least those of its first entry.
    """

    engine: Engine
    head_only: bool
    version: str = ""
    entries: int = 0
    room: int = 0

    def get_referents_for_cache(self) -> list[Any]:
        return []  # Beam would otherwise walk every object, at 20 ms a line


class Block:
    """The type hint for a collection that mixes kinds of block."""


def stamped(blocks: Iterable[Steps], period: int) -> Iterator[Any]:
    """Number the blocks of the one reader of these lines, so that a shuffle cannot change their order.

    Flink's batch mode sorts a line's elements by timestamp, so with their own times few have to wait their turn.
    """
    counts: Counter[str] = Counter()
    for block in blocks:
        first = Timestamp(micros=int(block.steps[0]) * period * 1000)
        yield beam.window.TimestampedValue(Numbered(block.line, "", counts[block.line], block), first)
        counts[block.line] += 1


def holds_blocks(element_type: Any) -> bool:
    """Whether a collection of this type is one of Stagewatch's own, and not somebody's rows."""
    kinds = getattr(element_type, "union_types", [element_type])
    return all(kind in (Block, Steps, ReadingBlock, Numbered, Reject) for kind in kinds)


class BlockCoder(beam.coders.Coder):
    """For blocks in flight. Beam samples elements' sizes, and would by default copy whole blocks to learn them."""

    def encode(self, value: Any) -> bytes:
        return pickle.dumps(value, protocol=5)

    def decode(self, encoded: bytes) -> Any:
        return pickle.loads(encoded)

    def estimate_size(self, value: Any) -> int:
        return _size(value)

    def is_deterministic(self) -> bool:
        return False


class StateCoder(beam.coders.Coder):
    """An engine's state in its versioned format. It decodes to bytes, since reviving them takes the model."""

    def encode(self, value: HostedEngine) -> bytes:
        return value.engine.head().to_bytes() if value.head_only else value.engine.to_bytes()

    def decode(self, encoded: bytes) -> bytes:
        return bytes(encoded)

    def is_deterministic(self) -> bool:
        return False


def _size(value: Any) -> int:
    """Roughly, and in a time that does not grow with the block."""
    if isinstance(value, tuple):
        return sum(map(_size, value))
    if isinstance(value, list):
        return len(value) * _size(value[0]) if value else 0
    return len(value) if isinstance(value, bytes | str) else getattr(value, "nbytes", 8)


for _type in (Block, Steps, ReadingBlock, MessageBatch, Numbered, LineScores):
    beam.coders.registry.register_coder(_type, BlockCoder)
