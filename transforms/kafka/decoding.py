"""Decodes a live job's messages so that none of them can stop it, nor a schema registry that is away."""

import logging
import time
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple

from stagewatch.charts.core.layout import Layout
from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.records import MessageBatch, ReadingTable, Reject, excerpt
from stagewatch.transforms.kafka.clients import Trouble
from stagewatch.transforms.kafka.registry import RegistryAway
from stagewatch.transforms.messages.decoder import Decoder
from stagewatch.transforms.messages.envelopes.schemas import Fetch
from stagewatch.transforms.messages.fields import BadMessage
from stagewatch.transforms.messages.settings import Feed

log = logging.getLogger(__name__)
_WAIT, _RETRY_AFTER, _KEPT = 0.5, 1.0, 20.0  # seconds: for an answer, after a failure, and that an answer is reused
_PROBE = "schemas/ids/1"


class _BackgroundRegistry:
    """Asks on another thread, and raises `RegistryAway` rather than wait long.

    A request that has failed for `patience` seconds while the registry answers another is the message's own fault.
    """

    def __init__(self, fetch: Fetch, patience: float) -> None:
        self._fetch, self._patience, self._thread = fetch, patience, ThreadPoolExecutor(1, "registry")
        self._asked: dict[str, tuple[Future[bytes | None], float]] = {}
        self._failing: dict[str, float] = {}  # since when
        self._awaited: Future[bytes | None] | None = None
        self._retry_at, self._cause = 0.0, ""

    @property
    def worth_asking(self) -> bool:
        return time.monotonic() >= self._retry_at and (self._awaited is None or self._awaited.done())

    def __call__(self, path: str) -> bytes | None:
        now = time.monotonic()
        self._asked = {key: each for key, each in self._asked.items() if now - each[1] < _KEPT or key == path}
        if path not in self._asked or (
            self._asked[path][0] is not self._awaited and now - self._asked[path][1] >= _KEPT
        ):
            self._asked[path] = self._thread.submit(self._ask, path), now
            wait([self._asked[path][0]], _WAIT)
        answer = self._awaited = self._asked[path][0]
        if not answer.done():
            raise RegistryAway(self._cause if path in self._failing else "the schema registry has yet to answer")
        self._awaited = None
        if isinstance(answer.exception(), RegistryAway):
            del self._asked[path]
            self._retry_at = time.monotonic() + _RETRY_AFTER
        return answer.result()

    def _ask(self, path: str) -> bytes | None:
        try:
            answer = self._fetch(path)
        except RegistryAway as error:
            self._cause = str(error)
            if time.monotonic() - self._failing.setdefault(path, time.monotonic()) < self._patience:
                raise
            self._fetch(_PROBE)
            try:  # it may have come back just now
                answer = self._fetch(path)
            except RegistryAway:
                raise BadMessage(f"{error}, though it answers other requests") from None
        self._failing.pop(path, None)
        return answer


class DecodingSettings(NamedTuple):
    """They travel in a cluster's graph. `registry` raises `RegistryAway`. `silence_ms` bounds the wait for one id."""

    layout: Layout
    feeds: tuple[Feed, ...]
    registry: Fetch | None = None
    silence_ms: int = 60_000


class DecodedMessages(NamedTuple):
    messages: int
    tables: list[ReadingTable]
    rejects: list[Reject]


class LiveDecoder:
    """`take` batches, and then `collect` what they held. `trouble` says why the registry is being waited for."""

    def __init__(self, settings: DecodingSettings) -> None:
        self._registry = settings.registry and _BackgroundRegistry(settings.registry, settings.silence_ms / 1000)
        self.decoder = Decoder(settings.layout, settings.feeds, registry=self._registry)
        self._decoded = DecodedMessages(0, [], [])
        self._waiting: set[Source] = set()
        self.trouble = Trouble(log, "the schema registry answers again")

    @property
    def blocked(self) -> set[Source]:
        """The partitions that there is no use in reading now."""
        return self._waiting if self._registry and not self._registry.worth_asking else set()

    def take(self, batch: MessageBatch) -> bool:
        """False if the batch needs a schema that cannot be had yet. It has then changed nothing."""
        before = (self.decoder.state(), self.decoder.skipped.copy()) if self._registry else None
        try:
            tables, rejects = self._decode(batch)
        except RegistryAway as error:
            assert before
            self.decoder.restore(before[0])
            self.decoder.skipped = before[1]
            self._waiting.add((batch.topic, batch.partition))
            self.trouble.note(str(error))
            return False
        self.forget((batch.topic, batch.partition))
        so_far = self._decoded
        self._decoded = DecodedMessages(
            so_far.messages + len(batch.offsets), so_far.tables + tables, so_far.rejects + rejects
        )
        return True

    def forget(self, source: Source) -> None:
        """This partition waits no longer."""
        self._waiting.discard(source)
        if not self._waiting:
            self.trouble.clear()

    def collect(self) -> DecodedMessages:
        decoded, self._decoded = self._decoded, DecodedMessages(0, [], [])
        return decoded

    def _decode(self, batch: MessageBatch) -> tuple[list[ReadingTable], list[Reject]]:
        try:
            return self.decoder.decode_tables(batch)
        except (RegistryAway, MemoryError):
            raise
        except Exception as error:  # a fault of ours, which would come back at every restart
            if (count := len(batch.offsets)) > 1:
                first, second = (
                    self._decode(_part(batch, rows)) for rows in (slice(count // 2), slice(count // 2, None))
                )
                return first[0] + second[0], first[1] + second[1]
            reason = f"the message could not be decoded: {type(error).__name__}: {str(error)[:200]}"
            place = {"topic": batch.topic, "partition": batch.partition, "offset": batch.offsets[0]}
            return [], [Reject(kind="malformed", reason=reason, payload=excerpt(batch.values[0] or b""), **place)]  # type: ignore[arg-type]


def _part(batch: MessageBatch, rows: slice) -> MessageBatch:
    return MessageBatch._make([*batch[:2], *(column[rows] for column in batch[2:])])
