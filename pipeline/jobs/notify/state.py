"""What `notify` keeps over a restart: how far it has read, and what it has yet to deliver. One file holds both."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import fasteners
import msgspec

from stagewatch.charts.core.errors import InputError
from stagewatch.pipeline.common.outputs import write_file
from stagewatch.pipeline.jobs.notify.alertmanager import AlertmanagerOutbox
from stagewatch.pipeline.jobs.notify.webhook import WebhookOutbox
from stagewatch.pipeline.jobs.operating.episodes import EpisodeLog
from stagewatch.pipeline.jobs.operating.follow import TopicPosition

VERSION = 1
_FILE = "notify.json"
Outbox = AlertmanagerOutbox | WebhookOutbox


class _Versioned(msgspec.Struct):
    schema: int


class NotifyState(msgspec.Struct, kw_only=True):
    """started: the topic's past has been read, of which only the episodes that the job holds open are sent.

    refusal: why the receiver refused the last record, until it takes another.
    """

    schema: int = VERSION
    started: bool = False
    positions: dict[str, TopicPosition] = {}
    episodes: EpisodeLog
    outbox: Outbox
    refusal: str | None = None

    def save(self, folder: Path) -> None:
        write_file(folder / _FILE, msgspec.json.encode(self))


@contextmanager
def held_state(folder: Path, plant: str, outbox: Outbox) -> Iterator[NotifyState]:
    """The folder's state, or a new one with this `outbox`. No other process can use the folder meanwhile."""
    lock = fasteners.InterProcessLock(folder / "notify.lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not lock.acquire(blocking=False):
            raise InputError(f"{folder}: another `notify` is running on this state folder; each needs its own")
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as the state folder: {error.strerror}") from None
    try:
        yield _load(folder / _FILE, plant, outbox)
    finally:
        lock.release()


def _load(path: Path, plant: str, outbox: Outbox) -> NotifyState:
    try:
        data = path.read_bytes()
        if (version := msgspec.json.decode(data, type=_Versioned).schema) > VERSION:
            raise InputError(f"{path}: a later release wrote this, in format version {version}")
        state = msgspec.json.decode(data, type=NotifyState)
    except FileNotFoundError:
        return NotifyState(episodes=EpisodeLog(plant), outbox=outbox)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}); move it away to start again from what is open") from None
    if state.episodes.plant != plant or type(state.outbox) is not type(outbox):
        raise InputError(f"{path}: this is the state for another plant or kind of receiver; each needs its own folder")
    if isinstance(state.outbox, AlertmanagerOutbox) and isinstance(outbox, AlertmanagerOutbox):
        state.outbox.hold_ms = outbox.hold_ms
    return state
