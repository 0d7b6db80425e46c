"""What a job keeps in Kafka's consumer groups: its offsets, for the usual lag tools, and a lease on the plant.

The lease is a note beside an offset of the group `GROUP.lease`, which its holder rewrites every second. A job that
starts looks whether another's note is still changing. That needs no topic, and no clocks that agree.
"""

import logging
import secrets
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import msgspec
from kafka import TopicPartition
from kafka.errors import KafkaError, NoError
from kafka.structs import OffsetAndMetadata

from stagewatch.charts.core.errors import InputError
from stagewatch.charts.core.times import format_instant
from stagewatch.transforms.alignment.grid import Source
from stagewatch.transforms.core.clock import wall_clock
from stagewatch.transforms.kafka import clients
from stagewatch.transforms.kafka.connection import Connection
from stagewatch.transforms.kafka.snapshots import BrokerSnapshot

log = logging.getLogger(__name__)
_EVERY = 2.0  # seconds
_EXPIRY = 10.0  # seconds that a note stays unchanged before its job is taken to have ended
_LONG_AGO_MS = 600_000  # a note this old is not watched at all
_PATIENCE = 20.0  # seconds without an answer, before the job goes on unguarded


class SecondJob(InputError):
    """Another job watches this plant."""


class Claim(msgspec.Struct, frozen=True):
    """`job` stays the same when a job starts again from its own state, and `run` does not. `at` is the last renewal."""

    job: str
    run: str
    place: str
    alarms_topic: str
    started: int
    at: int = 0

    @classmethod
    def new(cls, connection: Connection, place: str, job: str | None = None) -> "Claim":
        run = secrets.token_hex(8)
        return cls(job or run, run, place[:300], connection.alarms_topic, wall_clock())


def commit(admin: Any, group: str, offsets: Mapping[Source, int], note: str = "") -> None:
    wanted = {TopicPartition(*source): OffsetAndMetadata(offset, note, -1) for source, offset in offsets.items()}
    for error in admin.alter_group_offsets(group, wanted).values():
        if error is not NoError:
            raise error()


class Lease:
    """Call `attempt` until it returns True, and then now and again. It raises `SecondJob` if another has the plant."""

    def __init__(self, connection: Connection, claim: Claim) -> None:
        self._group, self._claim = f"{connection.group}.lease", claim
        self._watched: tuple[Claim, float] | None = None
        self.written = False

    def is_free(self, admin: Any, snapshot: BrokerSnapshot) -> bool:
        """False while another's note has to be watched."""
        other = self._other(admin, snapshot)
        if other is None:
            return True
        if self.written or (self._watched and self._watched[0] != other):
            raise SecondJob(
                f"another job watches this plant, {other.place}, since {format_instant(other.started // 1000 * 1000)}. "
                "Two would raise each fault twice: stop that one, or give this one its own `kafka.group` and topics"
            )
        if other.job == self._claim.job or wall_clock() - other.at > _LONG_AGO_MS:
            return True
        if self._watched is None:
            log.info("another job had this plant, %s; waiting up to %d s to see if it runs", other.place, _EXPIRY)
            self._watched = other, time.monotonic()
        return time.monotonic() - self._watched[1] > _EXPIRY

    def attempt(self, admin: Any, snapshot: BrokerSnapshot) -> bool:
        """True once our note has been read back: of two jobs that start together, the last to write goes on."""
        held = self.written
        if not _places(snapshot):  # with no topic to read, there is no work to keep to one job
            return True
        if self.is_free(admin, snapshot):
            note = msgspec.json.encode(msgspec.structs.replace(self._claim, at=wall_clock()))
            commit(admin, self._group, _places(snapshot), note.decode())
            self.written = True
        return held

    def release(self, admin: Any, snapshot: BrokerSnapshot) -> None:
        if self.written and self._other(admin, snapshot) is None:
            commit(admin, self._group, _places(snapshot))

    def _other(self, admin: Any, snapshot: BrokerSnapshot) -> Claim | None:
        """The newest note, unless it is ours, or that of a job whose alarms go elsewhere."""
        claims = []
        if places := [TopicPartition(*source) for source in _places(snapshot)]:
            for each in admin.list_group_offsets({self._group: places})[self._group].values():
                with suppress(ValueError):
                    claims.append(msgspec.json.decode(each.metadata or "", type=Claim))
        rivals = (claim for claim in claims if claim.alarms_topic == self._claim.alarms_topic)
        newest = max(rivals, key=lambda claim: claim.at, default=None)
        return newest if newest and newest.run != self._claim.run else None


def _places(snapshot: BrokerSnapshot) -> dict[Source, int]:
    """The first partition of each sensor topic, at no offset, so that lag tools pass over it."""
    return {(topic, 0): -1 for topic, identity in snapshot.topics.items() if identity}


class GroupKeeper:
    """Holds the lease and commits offsets, on a thread of its own.

    cleared: the job may work, since it has the lease or the broker cannot give one. rival: why it must stop.
    """

    def __init__(self, connection: Connection, claim: Claim, snapshot: Callable[[], BrokerSnapshot | None]) -> None:
        self._connection, self._snapshot = connection, snapshot
        self._lease = Lease(connection, claim)
        self._admin: Any = None
        self._to_commit: Mapping[Source, int] = {}
        self._committed: Mapping[Source, int] = {}
        self._failing_since: float | None = None
        self._closing, self._wake = False, threading.Event()
        self._thread = threading.Thread(target=self._run, name="group", daemon=True)
        self._committing = clients.Trouble(log, "the consumer group takes offsets again")
        self._leasing = clients.Trouble(log, "a second job would be noticed again", every=3600)
        self.cleared = False
        self.rival: SecondJob | None = None

    def __enter__(self) -> "GroupKeeper":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(5 if self._admin else 0)

    def commit(self, offsets: Mapping[Source, int]) -> None:
        self._to_commit = dict(offsets)
        self._wake.set()

    def _run(self) -> None:
        last = False
        while not last and not self.rival:
            last = self._closing
            self._wake.clear()
            if snapshot := self._snapshot():
                self._keep_lease(snapshot, last)
                if not self.rival:
                    self._commit()
            self._wake.wait(0 if last else _EVERY if self.cleared else 0.2)
        self._disconnect()

    def _keep_lease(self, snapshot: BrokerSnapshot, last: bool) -> None:
        try:
            self._admin = self._admin or clients.admin(self._connection)
            if last:
                self._lease.release(self._admin, snapshot)
            else:
                self.cleared |= self._lease.attempt(self._admin, snapshot)
        except SecondJob as rival:
            self.rival = rival
        except Exception as error:  # whatever the client raises, the next attempt starts with a new one
            self._failing_since = self._failing_since or time.monotonic()
            final = isinstance(error, KafkaError) and hasattr(error, "errno") and not error.retriable
            if final or time.monotonic() - self._failing_since > _PATIENCE:
                cause = f"the group {self._connection.group}.lease cannot be used: {clients.describe(error)}"
                self._leasing.note(f"a second job would go unnoticed, since {cause}")
                self.cleared = True
            if not final:
                self._disconnect()
        else:
            self._failing_since = None
            self._leasing.clear()

    def _commit(self) -> None:
        offsets, group = self._to_commit, self._connection.group
        if offsets == self._committed or not self._admin:
            return
        try:
            commit(self._admin, group, offsets)
        except Exception as error:
            if getattr(error, "retriable", True):  # a new broker takes a moment to set its groups up
                self._disconnect()
            else:
                self._committing.note(f"the consumer group {group} takes no offsets: {clients.describe(error)}")
        else:
            self._committed = offsets
            self._committing.clear()

    def _disconnect(self) -> None:
        if self._admin:
            self._admin.close()
        self._admin = None
