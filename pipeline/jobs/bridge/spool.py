"""The messages that Kafka has not yet confirmed, and how far the source has come. One SQLite file holds both."""

import logging
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from stagewatch.charts.core.errors import InputError

log = logging.getLogger(__name__)
VERSION = 1
LARGEST_MESSAGE = 1_000_000  # bytes; Kafka would refuse a larger one for ever, and so hold up all that follow
_FILE = "bridge.sqlite"
_OVERHEAD = 64  # bytes that a row takes beside its key and value
_SCHEMA = f"""
BEGIN;
CREATE TABLE messages (id INTEGER PRIMARY KEY, topic TEXT, key BLOB, value BLOB, time INTEGER);
CREATE TABLE notes (name TEXT PRIMARY KEY, value BLOB);
PRAGMA user_version = {VERSION};
COMMIT;
"""


class SpoolFull(Exception):
    """Nothing more is taken until Kafka has caught up."""


class SpooledMessage(NamedTuple):
    """`time` becomes the Kafka record's, however late that is published."""

    topic: str
    key: bytes
    value: bytes
    time: int

    @property
    def size(self) -> int:
        return len(self.key) + len(self.value) + _OVERHEAD


class Spool:
    """A queue for one thread that adds and one that removes. What `add` has taken survives a power cut."""

    def __init__(self, database: sqlite3.Connection, limit: float) -> None:
        self._database, self._lock, self.limit = database, threading.Lock(), limit
        totals = f"SELECT count(*), coalesce(sum(length(key) + length(value) + {_OVERHEAD}), 0) FROM messages"
        self.waiting, self.size = database.execute(totals).fetchone()
        self.oversized = 0
        self.added = threading.Event()

    def add(self, messages: Sequence[SpooledMessage], **notes: Any) -> None:
        """Store the messages and the source's notes together, or neither."""
        if messages and self.size >= self.limit:
            raise SpoolFull
        fitting = [message for message in messages if message.size <= LARGEST_MESSAGE]
        with self._lock, self._database as database:
            database.executemany("INSERT INTO messages VALUES (NULL, ?, ?, ?, ?)", fitting)
            encoded = [(name, msgspec.json.encode(value)) for name, value in notes.items()]
            database.executemany("REPLACE INTO notes VALUES (?, ?)", encoded)
            self.waiting += len(fitting)
            self.size += sum(message.size for message in fitting)
        self.added.set()
        for message in messages:
            if message.size > LARGEST_MESSAGE:
                self.oversized += 1
                name = message.key[:200].decode(errors="replace")
                log.error("dropped a message of %s: it is larger than %s bytes", name, f"{LARGEST_MESSAGE:,}")

    def note(self, name: str, default: Any = None) -> Any:
        with self._lock:
            row = self._database.execute("SELECT value FROM notes WHERE name = ?", (name,)).fetchone()
        return msgspec.json.decode(row[0]) if row else default

    def oldest(self, size: int) -> list[SpooledMessage]:
        """The first messages, until they come to `size` bytes."""
        messages, query = [], "SELECT topic, key, value, time FROM messages ORDER BY id"
        with self._lock, closing(self._database.execute(query)) as rows:
            for row in rows:
                messages.append(SpooledMessage(*row))
                if (size := size - messages[-1].size) <= 0:
                    break
        return messages

    def remove(self, messages: Sequence[SpooledMessage]) -> None:
        """Forget these, which are the oldest."""
        query = "DELETE FROM messages WHERE id IN (SELECT id FROM messages ORDER BY id LIMIT ?)"
        with self._lock, self._database as database:
            database.execute(query, (len(messages),))
            self.waiting -= len(messages)
            self.size -= sum(message.size for message in messages)


@contextmanager
def open_spool(folder: Path, plant: str, limit: float) -> Iterator[Spool]:
    """No other process can use the folder meanwhile."""
    path = folder / _FILE
    try:
        folder.mkdir(parents=True, exist_ok=True)
        database = sqlite3.connect(path, timeout=0, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{folder}: cannot be used as the state folder: {cause}") from None
    with closing(database):
        try:
            spool = _load(database, path, limit)
            if spool.note("plant", plant) != plant:
                raise InputError(f"{folder}: this is the state of another plant's bridge; each needs its own folder")
            spool.add([], plant=plant)
        except sqlite3.Error as error:
            if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                raise InputError(f"{folder}: another `bridge` is running on this state folder") from None
            raise InputError(f"{path}: cannot be used ({error}); if it is damaged, move it away") from None
        yield spool


def _load(database: sqlite3.Connection, path: Path, limit: float) -> Spool:
    for setting in ("locking_mode = EXCLUSIVE", "auto_vacuum = FULL", "journal_mode = WAL", "synchronous = FULL"):
        database.execute(f"PRAGMA {setting}")
    version = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise InputError(f"{path}: a later release wrote this, in format version {version}")
    if not version:
        database.executescript(_SCHEMA)
    return Spool(database, limit)
